"""A report as both renderings take it: plain text, tables, and drawings in millimetres from the top left."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

# Fits both A4 and Letter, and holds 7.2 s of ECG at 25 mm/s.
WIDTH_MM = 180.0

INK, MUTED, RULE, SHADE = "#16202a", "#5a6673", "#d5dbe1", "#f1f4f6"
BLUE, PALE_BLUE, RED, AMBER, PURPLE, TEAL = "#1b5e9b", "#c3d9ee", "#b3261e", "#a86400", "#6b3fa0", "#0b7a75"

CAUTION = "Automatic analysis, not reviewed by a clinician. Heartward is not a certified medical device."

Points = NDArray[np.float64]


@dataclass(frozen=True)
class Lines:
    """Separate runs of points: stroked, or filled if `width` is 0."""

    runs: list[Points]
    colour: str
    width: float = 0.0


@dataclass(frozen=True)
class Label:
    x: float
    y: float
    text: str
    anchor: Literal["start", "middle", "end"] = "start"
    colour: str = MUTED
    size: float = 2.5
    bold: bool = False


@dataclass
class Drawing:
    title: str
    caption: str
    height: float
    lines: list[Lines] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)


@dataclass(frozen=True)
class Finding:
    text: str
    grave: bool = False


@dataclass(frozen=True)
class Panel:
    title: str
    rows: list[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """`widths` are shares of the page's. The first `text_columns` are aligned left, and the others right."""

    headings: list[str]
    widths: list[float]
    rows: list[list[str]]
    text_columns: int = 1


@dataclass(frozen=True)
class Section:
    title: str
    findings: list[Finding] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    drawings: list[Drawing] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Report:
    subject: str
    details: list[tuple[str, str]]
    sections: list[Section]
