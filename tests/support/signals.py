"""Small waveforms and uplinks for the pipeline's tests."""

import numpy as np

from heartward.messages.readings import COUNT, Waveform

START_US = 1_780_000_000_000_000
SECOND_US = 1_000_000


def waveform(counts, start_us=START_US, fs=250.0, device="d1", patient="p1", signal="ecg"):
    counts = np.asarray(counts, COUNT)
    counts = counts.reshape(len(counts), -1)
    end_us = start_us + round(len(counts) / fs * SECOND_US)
    return Waveform(device, signal, start_us, end_us, fs, counts.shape[1], 0.005, 0, counts.tobytes(), patient=patient)


def in_pieces(counts, samples, start_us=START_US, fs=250.0, **fields):
    return [
        waveform(counts[first : first + samples], start_us + round(first / fs * SECOND_US), fs, **fields)
        for first in range(0, len(counts), samples)
    ]


def ecg_counts(seconds, bpm=72.0, arrest_at_s=None, fs=250.0):
    """P, Q, R, S and T with faint noise, at 200 counts to the millivolt."""
    t = np.arange(round(seconds * fs)) / fs
    phase = t % (60 / bpm) - 0.3
    waves = [(0.15, -0.16, 0.025), (-0.1, -0.03, 0.008), (1.1, 0, 0.011), (-0.25, 0.03, 0.01), (0.3, 0.25, 0.045)]
    phases = [phase + beat * 60 / bpm for beat in (-1, 0, 1)]
    mv = sum(height * np.exp(-0.5 * ((each - at) / width) ** 2) for height, at, width in waves for each in phases)
    if arrest_at_s is not None:
        mv[t >= arrest_at_s] = 0
    return np.rint(200 * (mv + np.random.default_rng(1).normal(0, 0.008, len(t)))).astype(COUNT)
