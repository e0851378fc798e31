"""The report's numbers, worked out from beats, episodes and oximetry."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from heartward.recordings.timeline import UNREADABLE, Span, between, merged, spans_of
from heartward.reports.source import Source

Floats = NDArray[np.float64]

RATE_BEATS = 8
SAME_PAUSE_S = 0.5
NN_RANGE_S = (0.3, 2.0)
FEWEST_NN = 20
SDANN_SEGMENT_S = 300
# A reading stands for the time up to the next one, but a spot check does not stand for hours.
SPO2_HOLDS_S = 10.0


@dataclass(frozen=True)
class Runs:
    """Unbroken runs of beats with one label."""

    starts: Floats
    lengths: NDArray[np.int64]
    rates: Floats  # NaN for a single beat


@dataclass(frozen=True)
class Variability:
    intervals: int
    sdnn_ms: float
    sdann_ms: float
    rmssd_ms: float
    pnn50: float


def total(spans: list[Span]) -> float:
    return sum(end - start for start, end in spans)


def within(spans: list[Span], times: Floats) -> NDArray[np.bool_]:
    return np.asarray(np.searchsorted(np.ravel(spans), times, "right") % 2 == 1)


def seconds_by_bin(spans: list[Span], edges: Floats) -> Floats:
    if not spans:
        return np.zeros(len(edges) - 1)
    steps = np.diff(np.ravel(spans), prepend=0.0)
    steps[::2] = 0
    return np.asarray(np.diff(np.interp(edges, np.ravel(spans), np.cumsum(steps))))


def by_bin(reduce: np.ufunc, times: Floats, values: ArrayLike, edges: Floats) -> Floats:
    """NaN for a bin that holds nothing. `times` are in order."""
    cuts = np.searchsorted(times, edges)
    filled = np.diff(cuts) > 0
    result = np.full(len(filled), np.nan)
    if filled.any():
        result[filled] = reduce.reduceat(np.asarray(values, float)[: cuts[-1]], cuts[:-1][filled])
    return result


def count_by_bin(times: ArrayLike, edges: Floats) -> NDArray[np.intp]:
    return np.diff(np.searchsorted(np.asarray(times), edges))


def _without(spans: list[Span], holes: list[Span], until: float) -> list[Span]:
    return list(between(merged([*between(spans, until), *holes]), until))


class Figures:
    """Beats in noise or in ventricular fibrillation count towards nothing."""

    def __init__(self, source: Source) -> None:
        self.source, self.duration_s = source, source.clock.duration_s
        self.unreadable = self.spans(*UNREADABLE)
        self.analysed = _without(source.recorded, self.unreadable, self.duration_s)
        self.af = _without(self.spans("af"), list(between(self.analysed, self.duration_s)), self.duration_s)
        self.pauses = self.spans("pause", "asystole")

        left_out = self.spans(*UNREADABLE, "vf")
        beats = source.beats[~within(left_out, source.beats["t"])]
        self.t: Floats = np.ascontiguousarray(beats["t"])
        self.labels = beats["label"]
        self.rr_s: Floats = beats["rr_s"].astype(float)
        # An interval counts only if it leads back to the beat before it in this list, with nothing left out between.
        self.rr_s[np.abs(np.diff(self.t, prepend=-np.inf) - self.rr_s) > 0.05] = 0
        self.rr_s[np.diff(np.searchsorted(np.ravel(left_out), self.t), prepend=0) > 0] = 0
        self.timed = self.rr_s > 0

        unbroken = np.cumsum(self.timed)
        whole: NDArray[np.bool_] = unbroken[RATE_BEATS:] - unbroken[:-RATE_BEATS] == RATE_BEATS
        firsts, lasts = self.t[:-RATE_BEATS][whole], self.t[RATE_BEATS:][whole]
        self.rate_t: Floats = (firsts + lasts) / 2
        self.rates: Floats = 60 * RATE_BEATS / (lasts - firsts)

        readings = source.spo2[(source.spo2[:, 1] > 0) & (source.spo2[:, 1] <= 100)]
        self.spo2_t, self.spo2 = readings[:, 0], readings[:, 1]
        steps = np.diff(self.spo2_t)
        usual_s = min(float(np.median(steps)), SPO2_HOLDS_S) if len(steps) else 1.0
        self.spo2_s = np.append(np.where(steps > 2 * usual_s, usual_s, steps), usual_s)[: len(readings)]

    def spans(self, *kinds: str) -> list[Span]:
        # Two pauses with one beat between them touch, and are still two.
        return spans_of(self.source.episodes, kinds, self.duration_s, SAME_PAUSE_S if "pause" in kinds else 0.0)

    def mean_rate(self, spans: list[Span] | None = None) -> float:
        intervals = self.rr_s[self.timed if spans is None else self.timed & within(spans, self.t)]
        return 60 / float(intervals.mean()) if len(intervals) else np.nan

    def rates_by_bin(self, edges: Floats) -> tuple[Floats, Floats, Floats]:
        """The lowest, the mean and the highest."""
        times = self.t[self.timed]
        mean = 60 * count_by_bin(times, edges) / by_bin(np.add, times, self.rr_s[self.timed], edges)
        low, high = (by_bin(reduce, self.rate_t, self.rates, edges) for reduce in (np.minimum, np.maximum))
        return low, mean, high

    def spo2_by_bin(self, edges: Floats) -> tuple[Floats, Floats, Floats]:
        low, sums, high = (by_bin(f, self.spo2_t, self.spo2, edges) for f in (np.minimum, np.add, np.maximum))
        return low, sums / count_by_bin(self.spo2_t, edges), high

    def times_of(self, label: bytes) -> Floats:
        return np.asarray(self.t[self.labels == label])

    def runs(self, label: bytes) -> Runs:
        own = self.labels == label
        continues = own & np.append(False, own[:-1]) & self.timed
        firsts = np.flatnonzero(own & ~continues)
        lasts = np.flatnonzero(own & ~np.append(continues[1:], False))
        with np.errstate(invalid="ignore"):
            return Runs(self.t[firsts], lasts - firsts + 1, 60 * (lasts - firsts) / (self.t[lasts] - self.t[firsts]))

    def variability(self) -> Variability | None:
        normal = (self.labels == b"N") & ~within(self.spans("af"), self.t)
        nn = normal & np.append(False, normal[:-1]) & (self.rr_s >= NN_RANGE_S[0]) & (self.rr_s <= NN_RANGE_S[1])
        changes_ms = 1000 * np.diff(self.rr_s)[nn[1:] & nn[:-1]]
        if len(changes_ms) < FEWEST_NN:
            return None
        times, intervals_ms = self.t[nn], 1000 * self.rr_s[nn]
        edges = np.arange(0.0, self.duration_s + 1, SDANN_SEGMENT_S)
        sums_ms = by_bin(np.add, times, intervals_ms, edges)
        means_ms = (sums_ms / count_by_bin(times, edges))[sums_ms > 1000 * SDANN_SEGMENT_S / 2]
        return Variability(
            intervals=len(intervals_ms),
            sdnn_ms=float(intervals_ms.std(ddof=1)),
            sdann_ms=float(means_ms.std(ddof=1)) if len(means_ms) > 2 else np.nan,
            rmssd_ms=float(np.sqrt(np.mean(changes_ms**2))),
            pnn50=float(np.mean(np.abs(changes_ms).round(1) > 50)),
        )
