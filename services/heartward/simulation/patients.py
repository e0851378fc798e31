"""What a simulated patient's body does: either computed, or read from a recording."""

import bisect
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from heartward.recordings import Recording, Signal

Series = NDArray[np.float64]


class Body(Protocol):
    """Signals at any rising times, in seconds from the start. NaN is a value that is not there."""

    duration_s: float

    def ecg(self, times_s: Series, lead: int = 0) -> Series:
        """In millivolts."""

    def pleth(self, times_s: Series) -> Series:
        """From 0 to 1."""

    def pulse(self, time_s: float) -> float: ...

    def spo2(self, time_s: float) -> float: ...


class Wave(NamedTuple):
    at_s: float  # from the R peak
    width_s: float
    millivolts: tuple[float, float, float]  # in each of three leads


WAVES = (
    Wave(-0.170, 0.022, (0.14, 0.09, 0.06)),  # P
    Wave(-0.028, 0.008, (-0.10, -0.06, 0.15)),  # Q
    Wave(0.000, 0.010, (1.20, 0.75, -0.80)),  # R
    Wave(0.028, 0.010, (-0.26, -0.14, -0.20)),  # S
    Wave(0.230, 0.052, (0.17, 0.12, -0.05)),  # the T wave rises more slowly
    Wave(0.275, 0.034, (0.19, 0.13, -0.06)),  # than it falls
)
BREATHS_A_SECOND = 0.25
PULSE_DELAY_S = 0.22
PULSE_LOST_AFTER_S = 4.0


@dataclass(frozen=True)
class Arrest:
    kind: Literal["vf", "asystole"]
    start_s: float
    end_s: float


class SyntheticBody:
    """Sinus rhythm that varies with breathing, with wander and noise. The same seed gives the same signal."""

    duration_s = math.inf

    def __init__(self, bpm: float = 72.0, seed: int = 0, arrest: Arrest | None = None) -> None:
        self._bpm, self._arrest = bpm, arrest
        self._random = np.random.default_rng(seed)
        self._phases = self._random.uniform(0, 2 * np.pi, 8)
        self._gain = self._random.uniform(0.85, 1.15)
        self._noise = self._random.normal(0, 0.008, 8191)
        self._beats = [self._random.uniform(0.3, 0.6)]

    def ecg(self, times_s: Series, lead: int = 0) -> Series:
        since_s = times_s[:, None] - self._beats_around(times_s)
        stretch = math.sqrt(60 / self._bpm)  # the QT interval follows the rate
        beats = np.zeros(len(times_s))
        for at_s, width_s, millivolts in WAVES:
            scale = stretch if at_s > 0.1 else 1.0
            beats += millivolts[lead] * _bump(since_s, at_s * scale, width_s * scale).sum(axis=1)
        breath = self._sine(BREATHS_A_SECOND, times_s, 0)
        noise = self._noise[(np.rint(times_s * 1000).astype(int) + 1000 * lead) % len(self._noise)]
        wander = 0.04 * breath + 0.03 * self._sine(0.07, times_s, 1 + lead)
        heart = beats * (1 + 0.04 * breath) + self._fibrillation(times_s, lead)
        return np.asarray(self._gain * heart + wander + noise)

    def pleth(self, times_s: Series) -> Series:
        since_s = times_s[:, None] - self._beats_around(times_s) - PULSE_DELAY_S
        pulses: Series = (0.55 * _bump(since_s, 0.12, 0.07) + 0.25 * _bump(since_s, 0.34, 0.11)).sum(axis=1)
        return 0.2 + pulses + 0.02 * self._sine(BREATHS_A_SECOND, times_s, 0)

    def pulse(self, time_s: float) -> float:
        beats = self._beats_around(np.array([max(0.0, time_s - 6), max(time_s, 3.0)]))
        beats = beats[beats <= max(time_s, 3.0)][-5:]
        if len(beats) < 2 or time_s - beats[-1] > PULSE_LOST_AFTER_S:
            return math.nan
        return float(60 / np.diff(beats).mean())

    def spo2(self, time_s: float) -> float:
        return math.nan if math.isnan(self.pulse(time_s)) else 97 + math.sin(time_s / 17 + self._phases[7])

    def _beats_around(self, times_s: Series) -> Series:
        beats, arrest = self._beats, self._arrest
        while beats[-1] < times_s[-1] + 1:
            sway = 0.025 * math.sin(2 * math.pi * BREATHS_A_SECOND * beats[-1] + self._phases[0])
            sway += 0.03 * math.sin(beats[-1] / 9 + self._phases[4]) + self._random.normal(0, 0.006)
            following = beats[-1] + 60 / self._bpm * (1 + sway)
            beats.append(arrest.end_s + 0.9 if arrest and arrest.start_s <= following < arrest.end_s else following)
        if len(beats) > 20_000:
            del beats[:10_000]
        return np.array(beats[bisect.bisect(beats, times_s[0] - 1.5) : bisect.bisect(beats, times_s[-1] + 0.5)])

    def _fibrillation(self, times_s: Series, lead: int) -> Series:
        """Waves of about 5 Hz whose rate, shape and size keep changing."""
        arrest = self._arrest
        if not arrest or arrest.kind != "vf" or times_s[-1] < arrest.start_s or times_s[0] > arrest.end_s:
            return np.zeros(len(times_s))
        present = np.clip(np.minimum(times_s - arrest.start_s, arrest.end_s - times_s) / 0.2, 0, 1)
        phase = 2 * np.pi * 5.1 * times_s + 1.3 * self._sine(0.43, times_s, 5) + 0.6 * self._sine(1.13, times_s, 6)
        size = 0.5 + 0.14 * self._sine(0.31, times_s, 4) + 0.1 * self._sine(0.83, times_s, 3)
        waves = np.sin(phase + lead) + 0.18 * np.sin(2 * phase + times_s) + 0.25 * self._sine(3.9, times_s, 2)
        return np.asarray(present * size * waves)

    def _sine(self, hertz: float, times_s: Series, phase: int) -> Series:
        return np.asarray(np.sin(2 * np.pi * hertz * times_s + self._phases[phase]))


def _bump(since_s: Series, at_s: float, width_s: float) -> Series:
    return np.exp(-0.5 * ((since_s - at_s) / width_s) ** 2)


class RecordedBody:
    """At the recording's own rate it gives the recorded samples, and between them it interpolates."""

    def __init__(self, recording: "Recording") -> None:
        from heartward.recordings import Kind

        self._recording, self._leads = recording, recording.leads()
        self._pleth, self._spo2 = recording.first(Kind.PLETH), recording.first(Kind.SPO2)
        self._pulse = recording.first(Kind.PULSE) or recording.first(Kind.HEART_RATE)
        self.fs = self._leads[0].fs
        self.duration_s = self._leads[0].samples / self.fs
        self.has_oximeter = bool(self._pleth and self._spo2)
        self._pleth_range = self._range(self._pleth) if self._pleth and self._spo2 else (0.0, 0.5, 1.0)

    def ecg_range(self) -> tuple[float, float, float]:
        return self._range(self._leads[0])

    def ecg(self, times_s: Series, lead: int = 0) -> Series:
        return self._at(self._leads[lead % len(self._leads)], times_s)

    def pleth(self, times_s: Series) -> Series:
        low, _, high = self._pleth_range
        return (self._at(self._pleth, times_s) - low) / max(high - low, 1e-9)

    def pulse(self, time_s: float) -> float:
        return float(self._at(self._pulse, np.array([time_s]))[0])

    def spo2(self, time_s: float) -> float:
        return float(self._at(self._spo2, np.array([time_s]))[0])

    def _at(self, signal: "Signal | None", times_s: Series) -> Series:
        if signal is None:
            return np.full(len(times_s), np.nan)
        places = np.minimum(np.round(times_s * signal.fs, 5), signal.samples - 1)
        first = int(places[0])
        values = self._recording.read(signal, first, math.ceil(places[-1]) + 1)
        return np.asarray(np.interp(places - first, np.arange(len(values)), values))

    def _range(self, signal: "Signal") -> tuple[float, float, float]:
        """The lowest, median and highest value of the first hour."""
        values = self._recording.read(signal, 0, int(3600 * signal.fs))
        values = values[np.isfinite(values)]
        return (float(values.min()), float(np.median(values)), float(values.max())) if len(values) else (0.0, 0.5, 1.0)
