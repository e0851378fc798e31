"""Fits the beat classifier. Its features depend on its own earlier labels, so it is fitted in rounds."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from heartward.ecg import state
from heartward.ecg.bank import BLOCK, Bank
from heartward.ecg.classification import CLASSES, NOT_A_BEAT, TIMING, TRACE
from heartward.ecg.compiled import Floats
from heartward.ecg.conditioning import GRID_HZ
from heartward.ecg.network import HEADS, IS_EARLY, IS_VENTRICULAR
from heartward.ecg.perceptron import INPUTS
from heartward.ecg.results import FUSION, SUPRAVENTRICULAR, UNKNOWN, VENTRICULAR
from heartward.recordings.scoring import pair, within
from training import corpus, perceptron
from training.strips import Strip, from_recording
from training.synthesis import Noise, atrial_rhythms, log_uniform, swings

ROUNDS = (1500, 6000)  # steps of fitting
PIECE_S = 300


def fit(weights: dict[str, Floats], fold: int | None, seed: int) -> dict[str, Floats]:
    """`weights` are those of the other models."""
    rng = np.random.default_rng(seed)
    names = corpus.fitted_on("mitdb", fold) + corpus.fitted_on("svdb", fold)
    strips, noise = [from_recording(corpus.load(name)) for name in names], Noise(rng)
    fitted = {"last_bias": np.array([0, -1, 0, -9, 0, 0, 0, 0], np.float32)}
    blur = np.full(INPUTS, 0.25, np.float32)
    blur[:HEADS] = 0.35  # the waveform network has seen these records, and is surer of them than it will be of others
    seen: list[tuple[Floats, NDArray[np.int64], NDArray[np.float64]]] = []
    for steps in ROUNDS:
        model = state.model_from(weights | {f"beats.{name}": values for name, values in fitted.items()})
        earlier, seen = seen, []
        for strip in strips:
            parts = [_candidates(model, variant) for variant in _variants(strip, noise, rng)]
            features, classes = (np.concatenate(column) for column in zip(*parts, strict=True))
            seen.append((features, classes, _importance(classes)))
        features, classes, importance = (np.concatenate(column) for column in zip(*earlier, *seen, strict=True))
        given = np.zeros((len(classes), CLASSES), np.float32)
        given[:, SUPRAVENTRICULAR] = 0.5 * features[:, IS_EARLY]
        given[:, VENTRICULAR] = 0.5 * features[:, IS_VENTRICULAR]
        given[:, NOT_A_BEAT] = -features[:, TIMING]
        fitted = perceptron.fit(features, classes, importance, given, rng, steps, blur)
    return fitted


def _importance(classes: NDArray[np.int64]) -> NDArray[np.float64]:
    """No one patient's many ectopic beats may decide what such a beat looks like."""
    weights = np.ones(CLASSES)
    counts = np.bincount(classes, minlength=CLASSES) + 1
    for label in (SUPRAVENTRICULAR, VENTRICULAR, FUSION):
        weights[label] = np.clip(np.sqrt(600 / counts[label]), 0.5, 2) * (0.5 if label == FUSION else 1)
    return weights[classes]


def _variants(strip: Strip, noise: Noise, rng: np.random.Generator) -> Iterator[Strip]:
    """The first lead as it is; then pieces of other leads, at other speeds, some noisy or with a change of lead."""
    yield strip.cut(0, 1, strip.ecg.shape[1] - 2, np.array([1.0, 0.0]))
    samples = PIECE_S * GRID_HZ
    if rearranged := atrial_rhythms(rng, strip, np.array([1.0, 0.0]), samples):
        yield rearranged
    for _ in range(6):
        speed, angle = log_uniform(rng, 0.75, 1.3), rng.uniform(0, np.pi)
        start = rng.uniform(0, strip.seconds - PIECE_S * speed - 1)
        piece = strip.cut(start, speed, samples, np.array([np.cos(angle), np.sin(angle)]))
        ecg = piece.ecg[0]
        if rng.random() < 0.25:
            change = rng.integers(samples)
            ecg[change:] = strip.cut(start, speed, samples, np.array([-np.sin(angle), np.cos(angle)])).ecg[0, change:]
        if rng.random() < 0.5:
            size = np.median(swings(ecg[: samples // 500 * 500 + 8 - 500]).reshape(-1, 500).max(axis=1))
            for burst in ecg.reshape(-1, 30 * GRID_HZ):
                added = noise.draw(rng, len(burst)) * size * log_uniform(rng, 0.03, 0.5) * (rng.random() < 0.6)
                burst += added - np.linspace(added[0], added[-1], len(added))
        yield piece


def _candidates(model: NDArray[np.void], strip: Strip) -> tuple[Floats, NDArray[np.int64]]:
    trace = np.zeros(round(6 * strip.seconds), TRACE)
    bank = Bank(model, trace)
    bank.push(np.array([(bank.open(GRID_HZ), 0, 0, strip.ecg.shape[1], 0)], BLOCK), strip.ecg[0])
    trace = trace[trace["trust"] > 0]
    partner = pair(strip.times, trace["t"])
    classes = np.full(len(trace), NOT_A_BEAT)
    classes[partner[partner >= 0]] = np.where(strip.labels == UNKNOWN, -1, strip.labels.astype(int))[partner >= 0]
    kept = (classes >= 0) & ~within(trace["t"], map(tuple, strip.maybe_beats))
    return trace["features"][kept], classes[kept]
