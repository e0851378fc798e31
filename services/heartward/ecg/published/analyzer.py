"""A published method behind the interface of `heartward.ecg.Analyzer`."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from heartward.ecg.analyzer import Analyzer, Results, _columns
from heartward.ecg.published import system_b, system_c, system_d, system_e
from heartward.ecg.published.beats import Beats
from heartward.ecg.published.filters import Signal
from heartward.ecg.results import BEAT, CHANGE

OWN = "heartward"
PUBLISHED: dict[str, Callable[[Signal, float], Beats]] = {
    "b-distance": system_b.by_distance,
    "b-glm": system_b.by_tree,
    "c": system_c.detect,
    "d": system_d.detect,
    "e": system_e.detect,
}
METHODS = (OWN, *PUBLISHED)

# The wavelet transform needs a stretch of signal. So each method runs on blocks at fixed places, with enough on
# either side for its filters and thresholds to settle. Memory is bounded, and the cut of the stream does not matter.
BLOCK_S = 300
LEAD_IN_S = 30
LEAD_OUT_S = 5


class PublishedAnalyzer:
    """Uses the first lead alone, and gives its beats a block at a time. Only system D defines episodes."""

    def __init__(self, method: str, fs: float, leads: int = 1) -> None:
        if not 100 <= fs <= 1000:
            raise ValueError(f"the ECG's rate must be 100 to 1000 Hz, not {fs:g}")
        self._detect = PUBLISHED[method]
        self._pulsometer = system_d.Pulsometer() if method == "d" else None
        self._fs, self._leads = float(fs), leads
        self._held: list[Signal] = []
        self._held_from = self._count = self._done_s = 0
        self._finished = False

    def push(self, samples: ArrayLike, pleth: ArrayLike | None = None) -> Results:
        if self._finished:
            raise ValueError("this analysis is finished; make a new analyser for more signal")
        self._held.append(_columns("ECG", samples, self._leads)[:, 0].astype(np.float64))
        self._count += len(self._held[-1])
        found = []
        while self._count >= self._sample(self._done_s + BLOCK_S + LEAD_OUT_S):
            found.append(self._next_block())
        return self._results(found)

    def finish(self) -> Results:
        if self._count < self._fs:
            raise ValueError(f"the signal is too short to analyse: {self._count} samples, which is under 1 s")
        self._finished = True
        found = []
        while self._count > self._sample(self._done_s):
            found.append(self._next_block())
        return self._results(found)

    def _sample(self, seconds: float) -> int:
        return math.ceil(seconds * self._fs)

    def _next_block(self) -> Beats:
        held = self._held[0] if len(self._held) == 1 else np.concatenate(self._held)
        start_s, self._done_s = self._done_s, self._done_s + BLOCK_S
        beats = self._between_gaps(held[: self._sample(self._done_s + LEAD_OUT_S) - self._held_from])
        beats["t"] += self._held_from / self._fs
        keep_from = self._sample(self._done_s - LEAD_IN_S)
        self._held, self._held_from = [held[keep_from - self._held_from :]], keep_from
        return beats[(beats["t"] >= start_s) & (beats["t"] < self._done_s)]

    def _between_gaps(self, signal: Signal) -> Beats:
        """No method says what to do with missing samples. They are bridged, and no beat or interval lies on them."""
        missing = np.isnan(signal)
        if missing.all():
            return np.empty(0, BEAT)
        present = np.flatnonzero(~missing)
        beats = self._detect(np.interp(np.arange(len(signal)), present, signal[present]), self._fs)
        at = np.clip(np.round(beats["t"] * self._fs).astype(np.int64), 0, len(signal) - 1)
        beats["rr_s"][1:][np.diff(np.cumsum(missing)[at]) > 0] = 0
        return np.asarray(beats[~missing[at]])

    def _results(self, found: list[Beats]) -> Results:
        beats = np.concatenate(found) if found else np.empty(0, BEAT)
        return Results(beats, self._pulsometer.take(beats) if self._pulsometer else np.empty(0, CHANGE))


def make_analyzer(
    method: str, fs: float, leads: int = 1, pleth_fs: float | None = None
) -> Analyzer | PublishedAnalyzer:
    """`method` is one of METHODS."""
    if method not in METHODS:
        raise ValueError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    return Analyzer(fs, leads, pleth_fs) if method == OWN else PublishedAnalyzer(method, fs, leads)
