"""System C's detector (Tu, 2002): band-pass, derivative, square, moving mean, and ten times the last second's mean.

Assumed: second-order Butterworth filters, and the length of the moving mean.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from heartward.ecg.published.beats import Beats, as_beats
from heartward.ecg.published.filters import Signal, filtered, high_pass, low_pass, resampled

FS = 250
BAND_HZ = (5.0, 40.0)
MEAN_S = 0.012
THRESHOLD_MEANS = 10.0
SEEK_S = 0.03
SKIP_S = 0.12
DELAY_S = 0.023


def detect(signal: Signal, fs: float) -> Beats:
    band = filtered(resampled(signal, fs, FS), high_pass(BAND_HZ[0], FS), low_pass(BAND_HZ[1], FS))
    width = round(MEAN_S * FS)
    energy = np.convolve(np.diff(band, prepend=0.0) ** 2, np.ones(width) / width)[: len(band)]
    return as_beats(_peaks(energy) / FS - DELAY_S)


@njit(cache=True)
def _peaks(energy: NDArray[np.floating]) -> NDArray[np.int64]:
    peaks = []
    resume = 0
    for second in range(0, len(energy), FS):
        before = max(0, second - FS)
        threshold = THRESHOLD_MEANS * energy[before : before + FS].mean()
        for index in range(second, min(second + FS, len(energy))):
            if index >= resume and energy[index] > threshold:
                peak = index + int(energy[index : index + round(SEEK_S * FS)].argmax())
                peaks.append(peak)
                resume = peak + round(SKIP_S * FS)
    return np.array(peaks, np.int64)
