"""Compares an analysis with reference annotations, by the rules of ANSI/AAMI EC57.

Beats are paired one to one within 150 ms. The first five minutes and reference VF are left out. A missed beat counts
against its class. Calling a fusion or unclassifiable beat V is no false V, but calling noise V is. AF is scored by
duration, with flutter left out.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from numpy.typing import NDArray

from heartward.ecg.results import FUSION, KINDS, LABELS, NORMAL, SUPRAVENTRICULAR, UNKNOWN, VENTRICULAR
from heartward.errors import UserError

MATCH_S = 0.15
LEARNING_S = 300.0
LONG_VF_S = 10.0
NO_BEAT = len(LABELS)  # the last row and column of the table of beats
SYMBOLS = {NORMAL: "NLRBej", SUPRAVENTRICULAR: "AaJSn", VENTRICULAR: "VEr", FUSION: "F", UNKNOWN: "/fQ?"}
LABEL_OF = {symbol: label for label, symbols in SYMBOLS.items() for symbol in symbols}
FIBRILLATION = ("VF", "VFIB", "VFL")

Span = tuple[float, float]


class Episode(NamedTuple):
    kind: str
    start: float
    raised: float
    end: float  # infinite if it outlasts the record


@dataclass(frozen=True)
class Reference:
    times: NDArray[np.float64]
    labels: NDArray[np.uint8]
    rhythms: list[tuple[str, float, float]]  # name, start and end; the last one ends at infinity
    bracketed: list[Span]  # VF or flutter that is marked with "[" and "]"
    paced: bool

    def spans(self, names: Collection[str]) -> list[Span]:
        return merged((start, end) for name, start, end in self.rhythms if name in names)

    @property
    def fibrillation(self) -> list[Span]:
        return merged(self.bracketed or self.spans(FIBRILLATION))


@dataclass(frozen=True)
class Tally:
    """Counts of beats or seconds. A percentage of nothing is None."""

    hit: float = 0
    missed: float = 0
    false: float = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.hit + other.hit, self.missed + other.missed, self.false + other.false)

    @property
    def sensitivity(self) -> float | None:
        return _percent(self.hit, self.missed)

    @property
    def predictivity(self) -> float | None:
        return _percent(self.hit, self.false)

    @property
    def f1(self) -> float | None:
        return _percent(2 * self.hit, self.missed + self.false)


@dataclass(frozen=True)
class Score:
    qrs: Tally = field(default_factory=Tally)
    v: Tally = field(default_factory=Tally)
    s: Tally = field(default_factory=Tally)
    af: Tally = field(default_factory=Tally)
    vf_delays_s: tuple[float | None, ...] = ()

    def __add__(self, other: "Score") -> "Score":
        return Score(**{name: value + getattr(other, name) for name, value in vars(self).items()})


def read_reference(record: Path, annotator: str = "atr") -> Reference:
    """`record` is the path without a suffix."""
    try:
        notes = wfdb.rdann(str(record.absolute()), annotator)
        seconds = notes.sample / notes.fs
    except Exception as error:  # wfdb raises whatever its parser trips over
        raise UserError(f"{record}.{annotator} cannot be read as WFDB annotations: {error}") from error
    marks = list(zip(seconds, notes.symbol, notes.aux_note, strict=True))
    beats = [(t, LABEL_OF[symbol]) for t, symbol, _ in marks if symbol in LABEL_OF]
    onsets = [(t, text.strip("(\0 ")) for t, _, text in marks if text.startswith("(")]
    ends = [t for t, _ in onsets[1:]] + [np.inf]
    closings = [t for t, symbol, _ in marks if symbol == "]"] + [np.inf]
    return Reference(
        times=np.array([t for t, _ in beats], np.float64),
        labels=np.array([label for _, label in beats], np.uint8),
        rhythms=[(name, start, end) for (start, name), end in zip(onsets, ends, strict=False)],
        bracketed=[(t, min(end for end in closings if end >= t)) for t, symbol, _ in marks if symbol == "["],
        paced="/" in notes.symbol,
    )


def episodes(changes: NDArray[np.void], *kinds: str) -> list[Episode]:
    """The episodes of these kinds, or of all, that an analyser's changes tell of."""
    rows = changes[["kind", "start", "raised", "end"]].tolist()
    ends = {(KINDS[kind], start, raised): np.inf if np.isnan(end) else end for kind, start, raised, end in rows}
    return [Episode(*opening, end) for opening, end in ends.items() if not kinds or opening[0] in kinds]


def score(
    reference: Reference,
    times: NDArray[np.float64],
    labels: NDArray[np.uint8],
    found: list[Episode],
    seconds: float,
    learning_s: float = LEARNING_S,
) -> Score:
    """Beats are not counted for a record that has only rhythm labels."""
    table = beat_table(reference, times, labels, learning_s) * bool(len(reference.times))
    return Score(
        qrs=Tally(int(table[:NO_BEAT, :NO_BEAT].sum()), int(table[:, NO_BEAT].sum()), int(table[NO_BEAT].sum())),
        v=_class_tally(table, VENTRICULAR, excused=[FUSION, UNKNOWN]),
        s=_class_tally(table, SUPRAVENTRICULAR, excused=[UNKNOWN]),
        af=af_tally(reference, [(each.start, each.end) for each in found if each.kind == "af"], learning_s, seconds),
        vf_delays_s=vf_delays(reference, found, seconds),
    )


def vf_delays(reference: Reference, found: list[Episode], seconds: float) -> tuple[float | None, ...]:
    """For each long VF, the time until a VF or VT alarm held: 0 if one did already, and None if none did."""
    alarms = [each for each in found if each.kind in ("vf", "vt")]
    delays = []
    for onset, end in reference.fibrillation:
        if min(end, seconds) - onset >= LONG_VF_S:
            waits = [max(alarm.raised - onset, 0.0) for alarm in alarms if alarm.raised <= end and alarm.end >= onset]
            delays.append(min(waits, default=None))
    return tuple(delays)


def beat_table(
    reference: Reference, times: NDArray[np.float64], labels: NDArray[np.uint8], learning_s: float = LEARNING_S
) -> NDArray[np.int64]:
    """Counts by reference label (rows) and given label (columns)."""
    partner = pair(reference.times, times)
    left_out = [(-np.inf, learning_s), *reference.fibrillation]
    counted = ~within(reference.times, left_out)
    extra = ~within(times, left_out)
    extra[partner[partner >= 0]] = False
    table = np.zeros((NO_BEAT + 1, NO_BEAT + 1), np.int64)
    np.add.at(table, (reference.labels[counted], np.append(labels, NO_BEAT)[partner[counted]]), 1)
    np.add.at(table[NO_BEAT], labels[extra], 1)
    return table


def pair(expected: NDArray[np.float64], found: NDArray[np.float64]) -> NDArray[np.int64]:
    """For each expected time, the index of the found time that answers it, or -1. The closest pairs are made first."""
    first = np.searchsorted(found, expected - MATCH_S - 1e-9)
    counts = np.searchsorted(found, expected + MATCH_S + 1e-9) - first
    rows = np.repeat(np.arange(len(expected)), counts)
    columns = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts - first, counts)
    order = np.argsort(np.abs(expected[rows] - found[columns]), kind="stable")
    partner, taken = [-1] * len(expected), set()
    for row, column in zip(rows[order].tolist(), columns[order].tolist(), strict=True):
        if partner[row] < 0 and column not in taken:
            partner[row] = column
            taken.add(column)
    return np.array(partner, np.int64)


def af_tally(reference: Reference, found: Iterable[Span], start: float, end: float) -> Tally:
    """Nothing is counted for a record that has no rhythm labels."""
    if not reference.rhythms or end <= start:
        return Tally()
    given, expected, flutter = merged(found), reference.spans(["AFIB"]), reference.spans(["AFL"])
    edges = np.unique(np.clip([start, end, *np.ravel(given + expected + flutter)], start, end))
    middles = (edges[:-1] + edges[1:]) / 2
    seconds = np.diff(edges) * ~within(middles, flutter)
    truth, said = within(middles, expected), within(middles, given)
    return Tally(*(float(seconds[part].sum()) for part in (truth & said, truth & ~said, ~truth & said)))


def merged(spans: Iterable[Span]) -> list[Span]:
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((start, end))
    return joined


def within(times: NDArray[np.float64], spans: Iterable[Span]) -> NDArray[np.bool_]:
    inside: NDArray[np.bool_] = np.searchsorted(np.ravel(merged(spans)), times, side="right") % 2 == 1
    return inside


def _class_tally(table: NDArray[np.int64], label: int, excused: list[int]) -> Tally:
    hit = int(table[label, label])
    return Tally(hit, int(table[label].sum()) - hit, int(table[:, label].sum() - table[excused, label].sum()) - hit)


def _percent(right: float, wrong: float) -> float | None:
    return 100 * right / (right + wrong) if right + wrong else None
