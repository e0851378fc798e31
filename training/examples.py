"""Draws augmented examples for the waveform network."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage, signal

from heartward.ecg import conditioning, network
from heartward.ecg.compiled import Floats, entry
from heartward.ecg.conditioning import FILTER_DELAY_S, GRID_HZ, GRID_STEP, STEP_S, WAVE_HZ, WAVE_RING, WAVE_STEP
from heartward.ecg.results import FUSION, NORMAL, SUPRAVENTRICULAR, UNKNOWN, VENTRICULAR
from training import corpus, synthesis
from training.strips import Array, Strip, from_recording
from training.synthesis import log_uniform, sign, swings

STEPS = 64
SAMPLES = STEPS * GRID_STEP
SECONDS = STEPS * STEP_S
FRAME_S = network.FRAME / WAVE_HZ
HALF_NOISY = 0.17  # noise whose swings have this RMS, against a beat's, is called noisy half of the time
SHARES = {"beats": 0.43, "spliced": 0.15, "vf": 0.11, "drawn_vf": 0.03, "vfdb": 0.05, "icu": 0.2, "noise": 0.03}


def frame_times(steps: int) -> Array:
    return (np.arange(steps * network.FRAMES) * network.FRAME - network.DELAY) / WAVE_HZ - FILTER_DELAY_S


@entry
def _condition(leads: NDArray[np.void], grid: Floats, wave: Floats, scales: Floats) -> None:
    lead = leads[0]
    lead.hole = GRID_HZ
    for step in range(len(scales)):
        for i in range(GRID_STEP):
            lead.grid[i] = grid[step * GRID_STEP + i]
        conditioning.condition(lead, step)
        scales[step] = lead.scale_mv
        for i in range(WAVE_STEP):
            wave[step * WAVE_STEP + i] = lead.wave[step * WAVE_STEP % WAVE_RING + i]


_LEAD = np.dtype(conditioning.FIELDS, align=True)


def conditioned(grid: Array | Floats) -> tuple[Floats, Floats]:
    """The wave, and each step's scale, from the analyser's own kernel."""
    steps = len(grid) // GRID_STEP
    wave, scales = np.empty(steps * WAVE_STEP, np.float32), np.empty(steps, np.float32)
    _condition(np.zeros(1, _LEAD), grid.astype(np.float32), wave, scales)
    return wave, scales


class Examples:
    def __init__(self, fold: int | None, rng: Generator) -> None:
        def strips(*databases: str) -> list[Strip]:
            return [from_recording(corpus.load(name)) for each in databases for name in corpus.fitted_on(each, fold)]

        self._rng = rng
        self._noise = synthesis.Noise(rng)
        self._annotated = strips("mitdb", "svdb")
        self.vfdb = strips("vfdb")
        self.icu = strips("alarms2015")
        self._times = frame_times(STEPS)

    def batch(self, size: int) -> tuple[Floats, ...]:
        """Waves, scales, targets (NaN where unknown), and whether each holds VT at some unknown time."""
        rows = [self._example(kind) for kind in self._rng.choice(list(SHARES), size, p=list(SHARES.values()))]
        return tuple(np.array(column, np.float32) for column in zip(*rows, strict=True))

    def _example(self, kind: str) -> tuple[Floats, Floats, Array, bool]:
        rng = self._rng
        strip = self._strip(kind)
        ecg = strip.ecg[0].astype(np.float64)
        size = strip.size_mv or max(float(np.median(swings(ecg)[: 8 * 500].reshape(8, -1).max(axis=1))), 0.02)
        if kind in ("beats", "spliced"):
            self._reshape_beats(ecg, strip.times, size)
        gain = self._gain_change()
        gentle = kind in ("vf", "drawn_vf", "icu") or len(strip.silent) > 0
        noise = self._draw_noise(0.15 if gentle else 0.7, 0.35 if gentle else 0.55) * size
        if kind == "noise":
            noise = self._noise.draw(rng, SAMPLES) * size
        level = np.sqrt(np.abs(ndimage.uniform_filter1d(swings(noise)[::4] ** 2, 64))) / size + 1e-3
        noisy = 1 / (1 + (HALF_NOISY / np.interp(self._times, np.arange(len(level)) * 4 / GRID_HZ, level)) ** 3)
        ecg = ((ecg - ecg[0]) * (kind != "noise") + noise) * gain
        ecg += rng.standard_normal(SAMPLES, np.float32) * size * log_uniform(rng, 0.001, 0.02)
        ecg = self._recorded(ecg / size * log_uniform(rng, 0.25, 3))
        lost = np.isnan(ecg[np.clip((strip.times * GRID_HZ).astype(int), 0, SAMPLES - 1)])
        strip.maybe_beats = np.r_[strip.maybe_beats, strip.times[lost, None] + np.array([-0.15, 0.15])]
        return *conditioned(ecg), self._targets(strip, np.maximum(noisy, kind == "noise")), strip.run_at_end

    def _strip(self, kind: str) -> Strip:
        rng = self._rng
        if kind == "noise":
            return Strip(np.zeros((1, SAMPLES), np.float32), size_mv=1)
        if kind == "icu":
            source = self._pick(self.icu)
            return self._cut(
                source, np.inf if (source.run_at_end and rng.random() < 0.8) or rng.random() < 0.5 else None
            )
        if kind == "vfdb":
            return self._cut(self._pick(self.vfdb), None)
        if kind == "vf":
            part = "vf" if rng.random() < 0.5 else "run"
            source = self._pick([strip for strip in self.vfdb + self._annotated if len(getattr(strip, part))])
            episodes = getattr(source, part)
            weights = np.sqrt(episodes[:, 1] - episodes[:, 0])
            return self._cut(source, rng.uniform(*episodes[rng.choice(len(episodes), p=weights / weights.sum())]))
        source = self._pick(self._annotated)
        if kind == "spliced":
            mix, drawn = self._mix(), rng.random() < 0.35
            beats = [None if drawn else synthesis.recorded_beat(rng, source, k, mix) for k in (NORMAL, VENTRICULAR)]
            normal = synthesis.drawn_beat(rng, wide=False) if beats[0] is None else beats[0]
            wide = synthesis.drawn_beat(rng, wide=True) * np.abs(normal).max() if beats[1] is None else beats[1]
            return synthesis.spliced(rng, normal, wide, SAMPLES)
        ectopic = source.times[source.labels == rng.choice([VENTRICULAR, VENTRICULAR, SUPRAVENTRICULAR])]
        strip = self._cut(source, rng.choice(ectopic) if len(ectopic) and rng.random() < 0.55 else None)
        return synthesis.fibrillation(rng, strip) if kind == "drawn_vf" else strip

    def _pick(self, strips: list[Strip]) -> Strip:
        return strips[self._rng.integers(len(strips))]

    def _mix(self, blended: float = 0.4) -> Array:
        """One of the two leads, or a new one that lies between them."""
        rng = self._rng
        angle = rng.uniform(0, np.pi) if rng.random() < blended else np.pi / 2 * (rng.random() < 0.35)
        return np.array([np.cos(angle), np.sin(angle)])

    def _cut(self, source: Strip, around: float | None) -> Strip:
        rng = self._rng
        speed = log_uniform(rng, 0.8, 1.3) if source.annotated or len(source.run) else log_uniform(rng, 0.9, 1.12)
        last = source.seconds - SECONDS * speed - 0.02
        start = rng.uniform(0, last) if around is None else np.clip(around - rng.uniform(3, 14) * speed, 0, last)
        strip = source.cut(start, speed, SAMPLES, self._mix())
        return replace(strip, run_at_end=source.run_at_end and around == np.inf)

    def _reshape_beats(self, ecg: Array, times: Array, size: float) -> None:
        """Taller T and P waves, and pacing spikes."""
        rng = self._rng
        if rng.random() < 0.15:
            t_wave = synthesis.bump(rng.uniform(0.2, 0.34), rng.uniform(0.035, 0.07))
            synthesis.stamp(ecg, t_wave * size * rng.uniform(0.3, 1.3) * sign(rng), times)
        if rng.random() < 0.06:
            p_wave = synthesis.bump(-rng.uniform(0.14, 0.24), rng.uniform(0.018, 0.03))
            synthesis.stamp(ecg, p_wave * size * rng.uniform(0.15, 0.5) * sign(rng), times)
        for ahead_s in (rng.uniform(0.03, 0.09), rng.uniform(0.15, 0.28)):
            if rng.random() < 0.05:
                synthesis.stamp(ecg, synthesis.pacing_spike(rng, size), times - ahead_s)

    def _gain_change(self) -> Array | float:
        rng = self._rng
        if rng.random() > 0.12:
            return 1.0
        ramp = np.clip((np.arange(SAMPLES) - rng.integers(SAMPLES)) / log_uniform(rng, 10, 500), 0, 1)
        return np.asarray(log_uniform(rng, 0.15, 4) ** ramp)

    def _draw_noise(self, most: float, chance: float) -> Array:
        rng = self._rng
        noise = self._noise.draw(rng, SAMPLES) * log_uniform(rng, 0.002, 0.02)
        if rng.random() < chance:
            loud = self._noise.draw(rng, SAMPLES) * log_uniform(rng, 0.035, most)
            if rng.random() < 0.4:
                from_middle = np.abs(np.arange(SAMPLES) - rng.integers(SAMPLES))
                loud *= np.clip((log_uniform(rng, 60, 1500) - from_middle) / 30, 0, 1) * log_uniform(rng, 1, 4)
            noise += loud
        return noise

    def _recorded(self, ecg: Array) -> Array:
        """What a cheap sensor and its link do: a narrower band, hum that aliases, clipping and lost packets."""
        rng = self._rng
        if rng.random() < 0.15:
            ecg = signal.lfilter([1, -1], [1, -np.exp(-2 * np.pi * log_uniform(rng, 0.5, 4) / GRID_HZ)], ecg)
        if rng.random() < 0.15:
            ecg = ndimage.gaussian_filter1d(ecg, rng.uniform(0.7, 2.2))
        if rng.random() < 0.04:
            ecg += log_uniform(rng, 0.02, 0.4) * np.sin(2 * np.pi * rng.uniform(28, 48) / GRID_HZ * np.arange(SAMPLES))
        if rng.random() < 0.04:
            ecg = np.clip(ecg, *np.quantile(ecg, [rng.uniform(0, 0.02), rng.uniform(0.98, 1)]))
        if rng.random() < 0.12:
            packet = rng.choice([3, 3, 8, 25])
            ecg[np.repeat(rng.random(SAMPLES // packet + 1) < rng.uniform(0.02, 0.12), packet)[:SAMPLES]] = np.nan
        return ecg

    def _targets(self, strip: Strip, noisy: Array) -> Array:
        t = self._times

        def inside(pairs: Array) -> NDArray[np.bool_]:
            pairs = pairs[(pairs[:, 1] > t[0]) & (pairs[:, 0] < t[-1])]
            return np.asarray(((t >= pairs[:, :1]) & (t < pairs[:, 1:])).any(axis=0))

        targets = np.full((network.HEADS, len(t)), np.nan)
        targets[network.IS_BEAT] = 0
        if len(strip.times):
            distance = np.abs(t[:, None] - strip.times) / FRAME_S
            labels, distance = strip.labels[distance.argmin(axis=1)], distance.min(axis=1)
            targets[network.IS_BEAT] = np.clip(1.5 - distance, 0, 1)
            known = (distance < 1.2) & (labels != UNKNOWN) & ~inside(strip.maybe_beats)
            targets[network.IS_VENTRICULAR, known] = ((labels == VENTRICULAR) + 0.5 * (labels == FUSION))[known]
            targets[network.IS_EARLY, known] = (labels == SUPRAVENTRICULAR)[known]
        targets[network.IS_BEAT, inside(strip.maybe_beats)] = np.nan
        for head, sure, maybe in (
            (network.IS_FIBRILLATION, strip.vf, strip.maybe_vf),
            (network.IS_VENTRICULAR_RUN, strip.run, strip.maybe_run),
        ):
            targets[head] = np.where(inside(sure), 1, np.where(inside(maybe), np.nan, 0))
        in_run = inside(strip.run)
        if not strip.annotated:
            targets[network.IS_VENTRICULAR, in_run & (np.arange(len(t)) % 3 == 0)] = 1
        unrated = inside(strip.silent) | (~in_run & (noisy < 0.5) & (not strip.annotated))
        targets[network.IS_NOISE] = np.where(unrated, np.nan, noisy)
        targets[:, t < 0.05] = np.nan
        return targets.T
