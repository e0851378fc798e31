"""The filters that the published methods share. Each is designed from the sampling rate."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

Signal = NDArray[np.float64]
# b0, b1, b2, a1, a2 of a second-order section whose a0 is 1.
Section = tuple[float, float, float, float, float]

SINC_LOBES = 8
SINC_STEPS = 512


def _butterworth(cutoff_hz: float, fs: float, high: bool) -> Section:
    k = math.tan(math.pi * cutoff_hz / fs)
    a0 = 1 + math.sqrt(2) * k + k * k
    gain = (1 if high else k * k) / a0
    return gain, (-2 if high else 2) * gain, gain, 2 * (k * k - 1) / a0, (1 - math.sqrt(2) * k + k * k) / a0


def low_pass(cutoff_hz: float, fs: float) -> Section:
    return _butterworth(cutoff_hz, fs, high=False)


def high_pass(cutoff_hz: float, fs: float) -> Section:
    return _butterworth(cutoff_hz, fs, high=True)


def notch(centre_hz: float, width_hz: float, fs: float) -> Section:
    gain = 1 / (1 + math.tan(math.pi * width_hz / fs))
    middle = -2 * gain * math.cos(2 * math.pi * centre_hz / fs)
    return gain, middle, gain, middle, 2 * gain - 1


def filtered(signal: Signal, *sections: Section) -> Signal:
    """Measures from the first sample, so that an offset does not ring like a step."""
    signal = signal - signal[0]
    for section in sections:
        _run_section(signal, *section)
    return np.asarray(signal)


@njit(cache=True)
def _run_section(signal: Signal, b0: float, b1: float, b2: float, a1: float, a2: float) -> None:
    first = second = 0.0
    for index, sample in enumerate(signal):
        out = b0 * sample + first
        first = b1 * sample - a1 * out + second
        second = b2 * sample - a2 * out
        signal[index] = out


def resampled(signal: Signal, fs: float, to_fs: float) -> Signal:
    """Lanczos interpolation, which also removes what the new rate cannot hold."""
    if fs == to_fs:
        return signal
    offsets = np.arange(SINC_LOBES * SINC_STEPS + 2) / SINC_STEPS
    return np.asarray(_interpolate(signal, fs / to_fs, np.sinc(offsets) * np.sinc(offsets / SINC_LOBES)))


@njit(cache=True)
def _interpolate(signal: Signal, step: float, kernel: Signal) -> Signal:
    stretch = max(1.0, step)
    out = np.empty(max(1, round(len(signal) / step)))
    for index in range(len(out)):
        centre = index * step
        total = weights = 0.0
        for near in range(math.ceil(centre - SINC_LOBES * stretch), int(centre + SINC_LOBES * stretch) + 1):
            weight = kernel[int(abs(near - centre) / stretch * SINC_STEPS + 0.5)]
            total += weight * signal[min(max(near, 0), len(signal) - 1)]
            weights += weight
        out[index] = total / weights
    return out
