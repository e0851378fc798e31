"""System D's pulsometer (2013): three low-pass sections, a derivative, and a threshold that decays after each beat.

Assumed: the slope counts in either direction; how fast the threshold decays, its floor, and how far noise raises it.
"""

import math
from collections import deque
from statistics import fmean

import numpy as np
from numba import njit
from numpy.typing import NDArray

from heartward.ecg.published.beats import Beats, as_beats
from heartward.ecg.published.filters import Signal, filtered, resampled
from heartward.ecg.results import BRADY, CHANGE, TACHY

FS = 120
LOW_PASS = (0.0625, 0.125, 0.0625, -0.75, 0.25)
DERIVATIVE = (0.5, -0.5, 0.0, -0.015625, 0.0)
# What a slope of 1 mV/s becomes: each of the four sections halves it.
GAIN = 0.5**4 / FS
PEAK_S = 0.2
NOISE_UNTIL_S = 0.24
PEAK_SHARE = 0.75
DECAY_S = 1.0
FLOOR_MV_PER_S = 8.0
NOISE_RISE = 1.25
DELAY_S = 0.064
RATE_INTERVALS = 5
BRADY_BPM, TACHY_BPM = 60.0, 90.0


def detect(signal: Signal, fs: float) -> Beats:
    slope = filtered(resampled(signal, fs, FS), LOW_PASS, LOW_PASS, LOW_PASS, DERIVATIVE)
    peaks, after_noise = _peaks(np.abs(slope) / GAIN)
    beats = as_beats(peaks / FS - DELAY_S)
    beats["rr_s"][after_noise] = 0
    return beats


@njit(cache=True)
def _peaks(slope: Signal) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The samples of the beats, and the numbers of those beats whose interval held noise."""
    peaks: list[int] = [0] * 0
    after_noise = []
    decay = math.exp(-1 / (DECAY_S * FS))
    threshold = FLOOR_MV_PER_S
    noisy = False
    crossed = -FS
    for index in range(len(slope)):
        since_s = (index - crossed) / FS
        if since_s < PEAK_S:
            continue
        threshold = max(FLOOR_MV_PER_S, threshold * decay)
        if slope[index] <= threshold:
            continue
        if since_s < NOISE_UNTIL_S:
            threshold *= NOISE_RISE
            noisy = True
            continue
        if noisy:
            after_noise.append(len(peaks))
        crossed, noisy = index, False
        peaks.append(index + int(slope[index : index + round(PEAK_S * FS)].argmax()))
        threshold = PEAK_SHARE * slope[peaks[-1]]
    return np.array(peaks, np.int64), np.array(after_noise, np.int64)


class Pulsometer:
    """The node's rate, which is the mean of five intervals averaged with the rate before, and its two alarms."""

    def __init__(self) -> None:
        self.bpm = math.nan
        self._intervals_s: deque[float] = deque(maxlen=RATE_INTERVALS)
        self._since_s: dict[int, float] = {}

    def take(self, beats: Beats) -> NDArray[np.void]:
        """Gives rows of `results.CHANGE`."""
        changes = []
        for t, rr_s in beats[["t", "rr_s"]][beats["rr_s"] > 0].tolist():
            self._intervals_s.append(rr_s)
            if len(self._intervals_s) < RATE_INTERVALS:
                continue
            bpm = 60 / fmean(self._intervals_s)
            self.bpm = bpm if math.isnan(self.bpm) else (bpm + self.bpm) / 2
            for kind, holds in ((BRADY, self.bpm < BRADY_BPM), (TACHY, self.bpm > TACHY_BPM)):
                if holds != (kind in self._since_s):
                    start = self._since_s.setdefault(kind, t) if holds else self._since_s.pop(kind)
                    changes.append((0, kind, start, start, math.nan if holds else t))
        return np.array(changes, CHANGE)
