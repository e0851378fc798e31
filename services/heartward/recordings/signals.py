"""What every reader hands over, and what the names and units of signals mean."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from heartward.errors import UserError

Samples = NDArray[np.float32]

MAX_DAYS = 31
MAX_SIGNALS = 512


class BadRecording(UserError):
    """A file that cannot be used. The text names the file and the cause."""


class Unreadable(Exception):
    """A reader's refusal. `Recording` puts the file's name before it."""


class Kind(StrEnum):
    """The values are the pipeline's names for the same signals."""

    ECG = "ecg"
    PLETH = "pleth"
    SPO2 = "spo2"
    PULSE = "pulse"
    HEART_RATE = "heart_rate"
    OTHER = "other"


@dataclass(frozen=True)
class Signal:
    index: int
    name: str
    kind: Kind
    fs: float
    samples: int
    unit: str


@dataclass(frozen=True)
class Channel:
    """A signal as its file has it. `read(first, last)` is only asked for samples that exist."""

    name: str
    unit: str
    fs: float
    samples: int
    read: Callable[[int, int], Samples]


@dataclass
class Contents:
    channels: list[Channel]
    start: datetime | None = None
    notes: list[str] = field(default_factory=list)
    close: Callable[[], None] = lambda: None


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W\d_])(?:{pattern})(?![^\W\d_])", re.VERBOSE)


# The first match decides, so that "ECG resp" and "ECG quality" are no leads.
_KINDS = (
    (Kind.SPO2, _words(r"s[ap]?o2|sp02|osat|o2\ ?sat|saturation|sättigung|saturación|oxygen")),
    (Kind.PLETH, _words(r"pleth\w*|ppg|bvp|photopleth\w*|pulse\ ?wave\w*|фпг")),
    (Kind.HEART_RATE, _words(r"hr|hf|bpm|heart\ ?rate|herzfrequenz|чсс|心率|心拍数")),
    (Kind.PULSE, _words(r"pulse?|pulso|pouls|pr|pulse\ ?rate|пульс")),
    (
        Kind.OTHER,
        _words(r"""resp\w*|atmung|abp|art|bp|nibp|nbp|cvp|pap|icp|press\w*|co2|eeg|emg|eog|eda|gsr|pcg|temp\w*|acc\w*|
        gyr\w*|mag|flow|airflow|thora?x?|abdo?(?:men)?|snore|position|marker|event|status|quality|label|annotations?|
        beat|rr|battery|humidity|id|(?:fp[12z]|fpz|[cfpo]z|[cfpo][34]|o[12])(?!\d)"""),
    ),
    (
        Kind.ECG,
        re.compile(
            r"e[ck]g|экг|екг|ηκγ|心电|心電|심전|ele[ckt]+ro[ck]ardio|lead|ableitung|d[eé]riva|afleiding|отведение|导联|誘導|"
            r"^(?:mod\.? ?)?(?:(?:ml|d)?i{1,3}|av[rlf]|m?v\d?r?|v[xyz]|mcl\d?|(?:cm|cc|cs|ml|d)\d|[ae] [is])\+?$"
        ),
    ),
)
_LEAD_RANKS = (_words(r"(?:ml|d)?ii|ml2"), _words(r"v1?(?!\d)|mcl1?"), _words(r"v5"))
_VOLTAGE = re.compile(r"(?:(\d+(?:\.\d+)?)/)?(m|milli|u|μ|micro|mikro|mc|n|nano|м|мк|)(?:v|volts?|в)")
_MILLIVOLTS = {"": 1e3, "m": 1.0, "milli": 1.0, "м": 1.0, "n": 1e-6, "nano": 1e-6}


def plain(text: str) -> str:
    """For comparing names: one case, one form of each letter, and spaces between words."""
    return " ".join(re.split(r"[\s_-]+", unicodedata.normalize("NFKC", text).casefold())).strip()


def kind_of(name: str) -> Kind | None:
    """None if the name says nothing, as in "Channel 1"."""
    return next((kind for kind, pattern in _KINDS if pattern.search(plain(name))), None)


def lead_rank(name: str) -> int:
    """Rhythm is read best from II, then V1, then V5."""
    return next((rank for rank, lead in enumerate(_LEAD_RANKS) if lead.search(plain(name))), len(_LEAD_RANKS))


def millivolts_in(unit: str) -> float | None:
    """How many millivolts one `unit` is, or None if it is no voltage. "200/mV" is 200 counts to the millivolt."""
    match = _VOLTAGE.fullmatch(plain(unit).replace(" ", ""))
    if not match or not (counts := float(match[1] or 1)):
        return None
    return _MILLIVOLTS.get(match[2], 1e-3) / counts
