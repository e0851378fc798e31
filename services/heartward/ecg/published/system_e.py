"""System E's detector: a mains notch, a low-pass, sym5 detrending and denoising, then one threshold with search-back.

The filters are designed for 250 Hz, since the printed coefficients fit 500 Hz. Assumed: the depth of the transform,
soft denoising of each level at its universal threshold, the window's length, and that a peak may point either way.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from heartward.ecg.published import wavelets
from heartward.ecg.published.beats import Beats, as_beats
from heartward.ecg.published.filters import Signal, filtered, low_pass, notch, resampled

FS = 250
# A recording does not say where it was made, so both are removed.
MAINS_HZ = (50.0, 60.0)
NOTCH_WIDTH_HZ = 10.0
LOW_PASS_HZ = 100.0
TREND_LEVEL = 5
MEDIAN_PER_SIGMA = 0.6745
WINDOW_S = 2.0
SKIP_S = 0.36
SEARCH_BACK_INTERVALS = 1.16
SEARCH_BACK_SHARE = 1 / 8
MEAN_INTERVALS = 8
# Rounding leaves peaks far smaller than this in a flat line.
SMALLEST_PEAK_MV = 1e-6
VALLEY_S = 0.1


def cleaned(signal: Signal) -> Signal:
    """Takes a signal at 250 Hz."""
    notches = (notch(mains_hz, NOTCH_WIDTH_HZ, FS) for mains_hz in MAINS_HZ)
    trend, details = wavelets.decompose(filtered(signal, *notches, low_pass(LOW_PASS_HZ, FS)), TREND_LEVEL)
    for detail in details:
        noise = np.median(np.abs(detail)) / MEDIAN_PER_SIGMA * math.sqrt(2 * math.log(len(signal)))
        detail -= np.clip(detail, -noise, noise)
    return wavelets.reconstruct(np.zeros_like(trend), details, len(signal))


def detect(signal: Signal, fs: float, search_back: float = SEARCH_BACK_INTERVALS) -> Beats:
    clean = cleaned(resampled(signal, fs, FS))
    size = np.abs(clean)
    tops = 1 + np.flatnonzero((size[1:-1] > size[:-2]) & (size[1:-1] >= size[2:]) & (size[1:-1] > SMALLEST_PEAK_MV))
    peaks = _choose(tops, size[tops], _thresholds(tops, size[tops]), search_back)
    beats = as_beats(peaks / FS)
    beats["q_s"], beats["s_s"] = _valleys(clean, peaks, -1) / FS, _valleys(clean, peaks, 1) / FS
    beats["qrs_s"] = beats["q_s"] + beats["s_s"]
    return beats


@njit(cache=True)
def _thresholds(tops: NDArray[np.int64], heights: Signal) -> Signal:
    """For each local peak, the threshold of its window."""
    thresholds = np.empty(len(tops))
    signal_peak = 0.0
    first = 0
    while first < len(tops):
        last = int(np.searchsorted(tops, tops[first] + WINDOW_S * FS))
        largest, noise_peak = heights[first:last].max(), heights[first:last].min()
        signal_peak = 0.125 * largest + 0.875 * signal_peak if first else largest
        thresholds[first:last] = noise_peak + 0.25 * (signal_peak - noise_peak)
        first = last
    return thresholds


@njit(cache=True)
def _choose(tops: NDArray[np.int64], heights: Signal, thresholds: Signal, search_back: float) -> NDArray[np.int64]:
    peaks: list[int] = [0] * 0
    first = index = 0
    while index < len(tops):
        chosen = -1
        if heights[index] > thresholds[index]:
            # The first peak over the threshold may be the Q wave or a notch.
            chosen = index + int(heights[index : np.searchsorted(tops, tops[index] + VALLEY_S * FS)].argmax())
        elif len(peaks) > MEAN_INTERVALS and index > first:
            usual = (peaks[-1] - peaks[-1 - MEAN_INTERVALS]) / MEAN_INTERVALS
            if tops[index] - peaks[-1] > search_back * usual:
                best = first + int(heights[first:index].argmax())
                if heights[best] > SEARCH_BACK_SHARE * thresholds[best]:
                    chosen = best
                else:
                    first = index
        index += 1
        if chosen >= 0:
            peaks.append(tops[chosen])
            first = index = int(np.searchsorted(tops, tops[chosen] + SKIP_S * FS))
    return np.array(peaks, np.int64)


@njit(cache=True)
def _valleys(clean: Signal, peaks: NDArray[np.int64], step: int) -> NDArray[np.int64]:
    """How many samples lie between each peak and the first valley on one side of it."""
    distances = np.zeros(len(peaks), np.int64)
    for number, peak in enumerate(peaks):
        at = peak
        while 0 < at < len(clean) - 1 and abs(at - peak) < VALLEY_S * FS:
            if (clean[at + step] - clean[at]) * clean[peak] >= 0:
                break
            at += step
        distances[number] = abs(at - peak)
    return distances
