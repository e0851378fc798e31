"""Writes json/, which is committed: `python -m dashboards.generate`."""

import json
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from dashboards import alarms, devices, patient, pipeline, ward

FOLDER = Path(__file__).with_name("json")
# The SDK adds these unasked. Grafana's types no longer have the first, and the second would hide links in a menu.
UNWANTED = {"auto", "auto_count", "auto_min", "footer"}
IN_A_MENU = "inControlsMenu"


def generate() -> dict[str, str]:
    """The text of each file."""
    files = {}
    for module in (ward, patient, alarms, devices, pipeline):
        board = json.loads(json.dumps(module.dashboard().build(), cls=JSONEncoder), object_hook=_without_unwanted)
        files[f"{board['title'].lower()}.json"] = json.dumps(board, indent=1, sort_keys=True) + "\n"
    return files


def _without_unwanted(part: dict[str, object]) -> dict[str, object]:
    return {key: value for key, value in part.items() if key not in UNWANTED and value != IN_A_MENU}


if __name__ == "__main__":
    for name, text in generate().items():
        (FOLDER / name).write_text(text, "utf-8")
