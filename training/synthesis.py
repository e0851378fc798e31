"""Rhythms and noise that the recordings hold too little of: VT, VF, pacing, standstill and moving electrodes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import signal

from heartward.ecg.conditioning import GRID_HZ
from heartward.ecg.results import NORMAL, SUPRAVENTRICULAR, UNKNOWN, VENTRICULAR
from training import corpus
from training.strips import Array, Strip, mark_runs, on_grid, spans

BEFORE, AFTER = 75, 125  # grid samples of one beat, around its R
BEAT_S = np.arange(-BEFORE, AFTER) / GRID_HZ
NOISE_SAMPLES = 60 * GRID_HZ


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def sign(rng: Generator) -> int:
    return 1 if rng.random() < 0.5 else -1


def bump(centre_s: float, width_s: float) -> Array:
    return np.exp(-0.5 * ((BEAT_S - centre_s) / width_s) ** 2)


def swings(ecg: Array) -> Array:
    """The change over 32 ms, which is how the analyser measures size."""
    return np.abs(ecg[8:] - ecg[:-8])


def stamp(ecg: Array, shape: Array, times: Array) -> None:
    for at in np.round(times * GRID_HZ).astype(int) - BEFORE:
        first, last = max(at, 0), min(at + len(shape), len(ecg))
        if first < last:
            ecg[first:last] += shape[first - at : last - at]


def pacing_spike(rng: Generator, size: float) -> Array:
    shape = np.zeros(BEFORE + AFTER)
    shape[BEFORE:] = -rng.uniform(0, 0.12) * np.exp(-np.arange(AFTER) / rng.uniform(2, 12))
    shape[BEFORE : BEFORE + 2] = 1, rng.uniform(-0.8, 0.6)
    return shape * size * log_uniform(rng, 0.4, 6) * sign(rng)


def drawn_beat(rng: Generator, wide: bool) -> Array:
    """A sum of bell curves."""
    width = rng.uniform(0.02, 0.042) if wide else rng.uniform(0.008, 0.017)
    qrs = bump(0, width) - rng.uniform(0, 0.3) * bump(-2.4 * width, width)
    qrs -= rng.random() ** 2 * bump(2.4 * width, width * rng.uniform(0.8, 1.4))
    t_wave = bump(rng.uniform(0.2, 0.33), rng.uniform(0.04, 0.07))
    if wide:
        return (qrs - rng.uniform(0.2, 0.7) * t_wave) * rng.uniform(0.7, 2) * sign(rng)
    p_wave = rng.uniform(0, 0.22) * bump(-rng.uniform(0.13, 0.22), rng.uniform(0.018, 0.03))
    return qrs + p_wave + rng.uniform(-0.3, 0.6) * t_wave


def recorded_beat(rng: Generator, strip: Strip, label: int, mix: Array) -> Array | None:
    room = np.diff(strip.times, append=0) > 0.55
    choices = strip.times[(strip.labels == label) & room & (strip.times > 1) & (strip.times < strip.seconds - 1)]
    if not len(choices):
        return None
    at = round(rng.choice(choices) * GRID_HZ)
    beat = mix @ strip.ecg[:, at - BEFORE : at + AFTER]
    beat -= np.linspace(beat[:50].mean(), beat[-8:].mean(), len(beat))
    onset_s = -0.15 if label == VENTRICULAR else -0.3  # an early beat starts on the T wave of another
    return np.asarray(beat * np.clip((BEAT_S - onset_s) / 0.05, 0, 1) * np.clip((BEAT_S[-1] - BEAT_S) / 0.06, 0, 1))


def spliced(rng: Generator, normal: Array, wide: Array, samples: int) -> Strip:
    """A steady rhythm of `normal` beats that turns for a while into another."""
    seconds = samples / GRID_HZ
    start = rng.uniform(-4, seconds - 5)
    end = start + log_uniform(rng, 1.6, 25)
    kind = rng.choice(["vt", "svt", "slow", "standstill", "paced", "irregular"], p=[0.3, 0.1, 0.09, 0.33, 0.11, 0.07])
    usual = rng.uniform(0.55, 1.2)
    rr_range = {"vt": (0.21, 0.58), "svt": (0.26, 0.5), "slow": (1.3, 3.2), "paced": (0.55, 1.1)}.get(kind, (0.45, 0.9))
    rr = rng.uniform(*rr_range)
    if kind == "paced":
        start, end = -4, seconds + 4
    elif kind == "standstill":
        end += 3
    if kind in ("standstill", "slow") and rng.random() < 0.4:  # the patient's usual beat is wide
        normal = wide + normal * np.clip((-0.1 - BEAT_S) / 0.03, 0, 1)
        usual = max(usual, 0.7)
    before = np.arange(start - rng.uniform(0.55, 0.8) * usual, -1, -usual)[::-1]
    jitter = 0.22 if kind == "irregular" else rng.uniform(0, 0.04)
    during = start + np.cumsum(np.r_[0, np.maximum(rr * np.exp(jitter * rng.normal(size=150)), 0.21)])
    during = during[during < min(end, seconds + 1)]
    after = np.arange(during[-1] + rng.uniform(1, 1.5) * usual, seconds + 1, usual)
    ecg = np.zeros(samples)
    size = float(swings(normal).max())
    stamp(ecg, normal, np.r_[before, after])
    silent = []
    if kind == "standstill":
        silent.append((start, during[-1] + usual))
        _standstill(rng, ecg, normal, during, size)
        during = during[:0]
    elif kind == "paced":
        stamp(ecg, wide, during)
        stamp(ecg, pacing_spike(rng, float(swings(wide).max())), during - rng.uniform(0.04, 0.11))
    else:
        shape = wide if kind == "vt" else normal * np.clip((BEAT_S + 0.1) / 0.03, kind == "slow", 1)
        hurry = max(1, np.sqrt(0.7 / rr))  # the T wave comes sooner at a fast rate
        stamp(ecg, np.interp(np.where(BEAT_S > 0.06, 0.06 + (BEAT_S - 0.06) * hurry, BEAT_S), BEAT_S, shape), during)
    label = {"vt": VENTRICULAR, "svt": SUPRAVENTRICULAR, "paced": UNKNOWN}.get(kind, NORMAL)
    labels = np.repeat(np.array([NORMAL, label, NORMAL], np.uint8), [len(before), len(during), len(after)])
    if kind in ("standstill", "slow"):
        labels[:] = UNKNOWN
    strip = Strip(
        ecg[None].astype(np.float32), np.r_[before, during, after], labels, silent=spans(silent), size_mv=size
    )
    return mark_runs(strip)


def _standstill(rng: Generator, ecg: Array, normal: Array, times: Array, size: float) -> None:
    """What is left when the ventricles stop: P waves, a pacemaker that does not capture, or nothing."""
    left = rng.random()
    if left < 0.35:
        stamp(ecg, normal * np.clip((-0.08 - BEAT_S) / 0.03, 0, 1), times)
    elif left < 0.65:
        width = rng.uniform(0.016, 0.03)
        p_wave = bump(0, width) + rng.uniform(-1, 0.8) * rng.random() * bump(2 * width, width)
        stamp(ecg, size * log_uniform(rng, 0.04, 0.25) * p_wave, times)
    elif left < 0.8:
        stamp(ecg, pacing_spike(rng, size), times)


def atrial_rhythms(rng: Generator, source: Strip, mix: Array, samples: int) -> Strip | None:
    """The patient's own N and S beats in a new order: sinus rhythm with runs of S beats, and with blocked beats."""
    pools = [[recorded_beat(rng, source, label, mix) for _ in range(12)] for label in (NORMAL, SUPRAVENTRICULAR)]
    normal, early = ([beat for beat in pool if beat is not None] for pool in pools)
    if not normal or not early:
        return None
    sinus_s, unrest = log_uniform(rng, 0.75, 2.2), log_uniform(rng, 0.01, 0.08)
    run_s = np.clip(sinus_s * rng.uniform(0.35, 0.75), 0.36, 0.9)
    run_chance, mean_run = log_uniform(rng, 0.05, 0.9), log_uniform(rng, 1.2, 10)
    block_chance = 0.0
    if rng.random() < 0.25:
        run_chance, block_chance, sinus_s = 0.01, log_uniform(rng, 0.03, 0.5), rng.uniform(0.6, 1.1)
    times, labels, blocked = [0.5], [NORMAL], False
    while times[-1] < samples / GRID_HZ:
        for _ in range(rng.geometric(1 / mean_run) * (rng.random() < run_chance)):
            times.append(times[-1] + run_s * np.exp(0.04 * rng.normal()))
            labels.append(SUPRAVENTRICULAR)
        blocked = rng.random() < (0.6 if blocked else block_chance)
        stretch = 2 if blocked else rng.uniform(1, 1.25) if labels[-1] == SUPRAVENTRICULAR else 1
        times.append(times[-1] + stretch * sinus_s * np.exp(unrest * rng.normal()))
        labels.append(NORMAL)
    ecg = rng.normal(0, 0.005, samples)
    for t, label in zip(times, labels, strict=True):
        pool = normal if label == NORMAL else early
        stamp(ecg, pool[rng.integers(len(pool))], np.array([t]))
    return Strip(ecg[None].astype(np.float32), np.array(times), np.array(labels, np.uint8), spans([(0, 12)]))


def fibrillation(rng: Generator, lead_in: Strip) -> Strip:
    """An oscillation of wandering rate and size that takes over from a real rhythm."""
    samples = lead_in.ecg.shape[1]
    t = np.arange(samples) / GRID_HZ

    def wander(hz: float) -> Array:
        knots = np.arange(0, t[-1] + 1, 1 / hz)
        return np.interp(t, knots, rng.normal(size=len(knots)))

    hz, disorder = rng.uniform(3.3, 7.5), rng.random()
    phase = 2 * np.pi * np.cumsum(hz * (1 + 0.2 * disorder * wander(5))) / GRID_HZ
    wave = np.sin(phase) + rng.uniform(0, 0.35) * np.sin(2 * phase + rng.uniform(0, 6) + disorder * wander(2))
    wave *= np.exp(0.45 * disorder * wander(rng.uniform(0.7, 3)))
    wave += rng.uniform(0, 0.6) * disorder * np.sin(phase * rng.uniform(0.7, 1.4) + wander(2))
    onset = rng.uniform(-6, 10)
    share = np.clip((t - onset) / 0.15, 0, 1)
    before = lead_in.ecg[0] - np.median(lead_in.ecg[0])
    ecg = (1 - share) * before + share * wave * swings(before).max() * log_uniform(rng, 0.12, 0.8)
    sure, about = spans([(onset + 0.8, np.inf)]), spans([(onset - 0.3, np.inf)])
    return replace(
        lead_in,
        ecg=ecg[None].astype(np.float32),
        maybe_beats=np.r_[lead_in.maybe_beats, about],
        vf=sure,
        run=sure,
        maybe_vf=np.r_[lead_in.maybe_vf, about],
        maybe_run=np.r_[lead_in.maybe_run, about],
    )


class Noise:
    """Muscle noise and wander from `nstdb`, and made-up electrode motion. The test noise, `em`, is never used."""

    def __init__(self, rng: Generator) -> None:
        muscle, wander = (on_grid(corpus.load(f"nstdb/{name}").ecg, 360) for name in ("ma", "bw"))
        makers: list[Callable[[], Array]] = [
            lambda: _excerpt(rng, muscle, log_uniform(rng, 0.7, 1.4)),
            lambda: _excerpt(rng, muscle, log_uniform(rng, 0.15, 0.8)),
            lambda: _excerpt(rng, wander, log_uniform(rng, 1, 8)),
            lambda: _motion(rng),
            lambda: _motion(rng),
            lambda: _motion(rng) + _excerpt(rng, wander, 3) + 0.4 * _excerpt(rng, muscle, 1),
            lambda: _hiss(rng),
        ]
        self._clips = np.array([_unit(make()) for _ in range(120) for make in makers], np.float32)

    def draw(self, rng: Generator, samples: int) -> Array:
        """Its swings have an RMS of about 1."""
        first = rng.integers(NOISE_SAMPLES - samples)
        return self._clips[rng.integers(len(self._clips)), first : first + samples].astype(np.float64) * sign(rng)


def _unit(noise: Array) -> Array:
    return np.asarray((noise - noise.mean()) / np.sqrt(np.mean(swings(noise) ** 2)))


def _excerpt(rng: Generator, source: np.typing.NDArray[np.float32], speed: float) -> Array:
    length = int(NOISE_SAMPLES * speed) + 2
    first = rng.integers(source.shape[1] - length)
    piece = source[rng.integers(2), first : first + length]
    return _unit(np.interp(np.arange(NOISE_SAMPLES) * speed, np.arange(length), piece))


def _motion(rng: Generator) -> Array:
    """Jolts of an electrode: steps and blips of very uneven size, which fade."""
    jolts = rng.normal(size=NOISE_SAMPLES) * (rng.random(NOISE_SAMPLES) < log_uniform(rng, 1, 30) / GRID_HZ)
    jolts += rng.uniform(0, 0.08) * rng.normal(size=NOISE_SAMPLES)
    faded = signal.lfilter([1], [1, -np.exp(-1 / (GRID_HZ * log_uniform(rng, 0.03, 0.8)))], jolts)
    return _unit(signal.lfilter(*signal.butter(2, log_uniform(rng, 3, 25), fs=GRID_HZ), faded))


def _hiss(rng: Generator) -> Array:
    colour = signal.butter(1, log_uniform(rng, 4, 110), fs=GRID_HZ)
    return np.asarray(signal.lfilter(*colour, rng.normal(size=NOISE_SAMPLES)))
