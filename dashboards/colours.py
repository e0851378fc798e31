"""Colours follow words, so nothing is ever said by colour alone."""

from collections.abc import Mapping

from grafana_foundation_sdk.models.dashboard import (
    DashboardRegexMapOptions,
    RegexMap,
    ValueMapping,
    ValueMappingResult,
)

# Red, yellow and cyan are the usual colours of the three priorities on a monitor.
HIGH, MEDIUM, LOW = "dark-red", "yellow", "#4dd0e1"
UNWATCHED, GREY, WELL = "purple", "#808080", "green"


def by_words(colours: Mapping[str, str]) -> list[ValueMapping]:
    """The first pattern that is found in a cell's text gives its colour."""
    return [
        RegexMap(DashboardRegexMapOptions(f"/{pattern}/", ValueMappingResult(color=colour)))
        for pattern, colour in colours.items()
    ]


STALE = r"\(stale, "
_LETHAL = "^(Asystole|Ventricular (fibrillation|tachycardia)|Extreme )"

AGED = by_words({STALE: GREY})
STATUS = by_words(
    {
        "resolved$": "transparent",
        "^(HIGH|CHECK RHYTHM)$": HIGH,
        "^MEDIUM$": MEDIUM,
        "^LOW$": LOW,
        "^HIGH": "#7a3b41",
        "^MEDIUM": "#77702f",
        "^LOW": "#35666d",
        "^NOT WATCHED": UNWATCHED,
    }
)
RHYTHM = by_words({STALE: GREY, _LETHAL: "red"})
TIMELINE = by_words(
    {
        _LETHAL: HIGH,
        "^(No finding|Analysed)$": "dark-green",
        "^(Not analysed|Partly analysed)$": GREY,
        "^(Lead off|Noise|Gap)$": UNWATCHED,
        "^(Bigeminy|Trigeminy|Couplet)$": LOW,
        ".": MEDIUM,
    }
)
EQUIPMENT = by_words(
    {
        "^(Offline|Radio dead|Silent|Never heard|NOT RUNNING)": HIGH,
        "^(Low battery|Losing packets|Wrong clock|Catching up|Stopped)": MEDIUM,
        "^Running": WELL,
    }
)
