"""Fits the waveform network of `heartward.ecg.network`."""

import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage, signal, special

from heartward.ecg import network
from heartward.ecg.compiled import Floats
from heartward.ecg.conditioning import GRID_HZ
from heartward.ecg.network import CHANNELS, DILATIONS, HEADS, STEM_SPAN, STEM_STRIDE, STEM_TAPS
from training.examples import FRAME_S, Examples, conditioned, frame_times
from training.strips import Strip, with_beats

Weights = dict[str, Any]
BATCH = 16
STEPS = 18_000
LEARNING_RATE = 0.012
# Recordings without beat annotations get their beats from the network at these points of its training.
TEACH_AT = (0.2, 0.45, 0.7)
HEAD_WEIGHTS = np.array([3.0, 2.5, 0.7, 0.6, 0.7, 0.25], np.float32)
SOMEWHERE_WEIGHT = 0.15
log = logging.getLogger(__name__)


def forward(weights: Weights, wave: Any, scales: Any) -> Any:
    """Logits by example, frame and head."""
    count = len(wave)
    pieces = jnp.pad(wave, ((0, 0), (STEM_TAPS - STEM_STRIDE, 0))).reshape(count, -1, STEM_STRIDE)
    rows = wave.shape[1] // STEM_STRIDE
    windows = jnp.concatenate([pieces[:, k : k + rows] for k in range(STEM_TAPS // STEM_STRIDE)], axis=2)
    windows /= jnp.repeat(scales, network.STEM_ROWS, axis=1)[..., None]
    sizes = jnp.sqrt(jnp.minimum(jnp.abs(windows @ weights["stem"]), network.STEM_CEILING) + network.STEM_FLOOR)
    pairs = sizes.reshape(count, -1, 2 * CHANNELS)
    hidden = jnp.concatenate([_delayed(pairs, 1), pairs], axis=2) @ weights["merge"] + weights["merge_bias"]
    for layer, dilation in enumerate(DILATIONS):
        active = jax.nn.relu(hidden)
        taps = jnp.concatenate([_delayed(active, 2 * dilation), _delayed(active, dilation), active], axis=2)
        kept = _delayed(hidden, dilation) if layer < network.CENTRED else hidden
        hidden = kept + taps @ weights[f"layer{layer}"] + weights[f"bias{layer}"]
    return jax.nn.relu(hidden) @ weights["head"] + weights["head_bias"]


def _delayed(frames: Any, by: int) -> Any:
    return jnp.pad(frames[:, :-by], ((0, 0), (by, 0), (0, 0)))


def _loss(weights: Weights, wave: Any, scales: Any, targets: Any, run_somewhere: Any) -> tuple[Any, Any]:
    logits = forward(weights, wave, scales)
    known = ~jnp.isnan(targets)
    truth = jnp.where(known, targets, 0)
    entropy = -jax.scipy.special.xlogy(truth, truth) - jax.scipy.special.xlog1py(1 - truth, -truth)
    by_head = ((optax.sigmoid_binary_cross_entropy(logits, truth) - entropy) * known).mean(axis=(0, 1))
    half_seconds = logits[:, 32:, network.IS_VENTRICULAR_RUN].reshape(len(logits), -1, 8).mean(axis=2)
    somewhere = (jax.nn.softplus(-half_seconds.max(axis=1)) * run_somewhere).mean()
    return by_head @ HEAD_WEIGHTS + SOMEWHERE_WEIGHT * somewhere, by_head


def _initial(rng: np.random.Generator) -> Weights:
    def drawn(inputs: int, outputs: int, gain: float) -> Any:
        return rng.normal(size=(inputs, outputs)) * gain / np.sqrt(inputs)

    t = np.arange(STEM_TAPS)[:, None] - rng.uniform(12, 19, CHANNELS)
    period = np.geomspace(4, 40, CHANNELS)
    stem = np.exp(-0.5 * (t / (0.4 * period)) ** 2) * np.cos(2 * np.pi * t / period + rng.uniform(0, 6, CHANNELS))
    stem -= stem.mean(axis=0)
    weights = {
        "stem": stem / np.linalg.norm(stem, axis=0),
        "merge": drawn(STEM_SPAN * CHANNELS, CHANNELS, 1.5),
        "merge_bias": np.zeros(CHANNELS),
        "head": drawn(CHANNELS, HEADS, 0.3),
        "head_bias": np.full(HEADS, -2.0),
    }
    weights["merge"] -= weights["merge"].mean(axis=0)
    for layer in range(len(DILATIONS)):
        weights |= {f"layer{layer}": drawn(3 * CHANNELS, CHANNELS, 0.6), f"bias{layer}": np.zeros(CHANNELS)}
    return {name: jnp.asarray(value, jnp.float32) for name, value in weights.items()}


def _taught(strip: Strip, weights: Weights) -> Strip:
    """Beats on which the two leads agree, the cleaner one counting for more. So a clean lead teaches a noisy one."""
    waves, scales = (np.array(part) for part in zip(*map(conditioned, strip.ecg), strict=True))
    chances = special.expit(np.asarray(_read(weights, waves, scales)))
    alive = signal.fftconvolve(chances[..., network.IS_BEAT] ** 4, np.ones((1, 95)), "same", axes=1).clip(0.02, 3)
    trust = (1.02 - chances[..., network.IS_NOISE]) ** 3 * alive
    beat = (chances[..., network.IS_BEAT] * trust).sum(axis=0) / trust.sum(axis=0)
    peaks = signal.find_peaks(beat, height=0.2, distance=3)[0]
    shift = (beat[peaks + 1] - beat[peaks - 1]) / (beat[peaks - 1] + beat[peaks] + beat[peaks + 1])
    times = frame_times(scales.shape[1])[peaks] + shift * FRAME_S
    # Far smaller beats than the rest may be P waves in a standstill, and must not be taught as beats.
    steep = ndimage.maximum_filter1d(np.abs(strip.ecg[:, 8:] - strip.ecg[:, :-8]), 40)
    sizes = steep[:, np.clip(times * GRID_HZ, 0, steep.shape[1] - 1).astype(int)]
    sure = beat[peaks] >= 0.7
    if sure.any():
        sure &= (sizes > 0.25 * np.median(sizes[:, sure], axis=1, keepdims=True)).any(axis=0)
    return with_beats(strip, times[sure], times[~sure])


_read = jax.jit(forward)


def fit(fold: int | None, seed: int, steps: int = STEPS) -> dict[str, Floats]:
    rng = np.random.default_rng(seed)
    examples = Examples(fold, rng)
    weights = _initial(rng)
    rate = optax.join_schedules(
        [optax.linear_schedule(0, LEARNING_RATE, 100), optax.linear_schedule(LEARNING_RATE, 1e-4, steps - 100)], [100]
    )
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.contrib.muon(rate, weight_decay=0.02, adam_learning_rate=lambda step: 0.3 * rate(step)),
    )
    state = optimiser.init(weights)

    def descend(weights: Weights, state: Any, batch: tuple[Any, ...]) -> tuple[Weights, Any, Any]:
        gradient, losses = jax.grad(_loss, has_aux=True)(weights, *batch)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, losses

    learn, recent = jax.jit(descend), []
    for step in range(1, steps + 1):
        weights, state, losses = learn(weights, state, examples.batch(BATCH))
        recent.append(np.asarray(losses))
        if step in [int(share * steps) for share in TEACH_AT]:
            examples.icu = [_taught(strip, weights) for strip in examples.icu]
            examples.vfdb = [_taught(strip, weights) for strip in examples.vfdb]
        if step % 500 == 0:
            log.info("waveform step %d of %d: losses %s", step, steps, np.mean(recent, axis=0).round(4))
            recent = []
    return _exported({name: np.asarray(value) for name, value in weights.items()})


def _exported(weights: dict[str, Floats]) -> dict[str, Floats]:
    layers, unused = range(len(DILATIONS)), network.OUTPUTS - HEADS
    return {name: weights[name] for name in ("stem", "merge", "merge_bias")} | {
        "layers": np.array([weights[f"layer{layer}"] for layer in layers]),
        "layer_biases": np.array([weights[f"bias{layer}"] for layer in layers]),
        "head": np.pad(weights["head"], ((0, 0), (0, unused))),
        "head_bias": np.pad(weights["head_bias"], (0, unused)),
    }
