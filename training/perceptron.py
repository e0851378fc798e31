"""Fits the dense network of `heartward.ecg.perceptron`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import NDArray

from heartward.ecg.compiled import Floats
from heartward.ecg.perceptron import INPUTS, NARROW, OUTPUTS, WIDE

BATCH = 512
DROPOUT = 0.25
LAYERS = {"first": (INPUTS, WIDE), "second": (WIDE, NARROW), "last": (NARROW, OUTPUTS)}


def fit(
    features: Floats,
    classes: NDArray[np.integer],
    importance: NDArray[np.floating],
    given: Floats,
    rng: np.random.Generator,
    steps: int,
    blur: float | Floats,
) -> dict[str, Floats]:
    """The network's logits are added to `given`, which has a column for each class.

    `blur` is noise added to the features, in standard deviations. There are few patients, and it keeps the network
    from telling them apart.
    """
    mean, spread = features.mean(axis=0), features.std(axis=0)
    scale = np.where(spread > 1e-6, 1 / np.maximum(spread, 1e-6), 0).astype(np.float32)
    weights = {}
    for name, (inputs, outputs) in LAYERS.items():
        weights[name] = jnp.asarray(rng.normal(size=(inputs, outputs)) / np.sqrt(inputs), jnp.float32)
        weights[f"{name}_bias"] = jnp.zeros(outputs)
    optimiser = optax.adamw(optax.cosine_decay_schedule(5e-3, steps), weight_decay=0.25)

    def loss(weights: dict[str, Any], x: Any, kept: Any, base: Any, truth: Any) -> Any:
        x = jax.nn.relu(x @ weights["first"] + weights["first_bias"]) * kept
        x = jax.nn.relu(x @ weights["second"] + weights["second_bias"])
        logits = base + (x @ weights["last"] + weights["last_bias"])[:, : base.shape[1]]
        return optax.softmax_cross_entropy_with_integer_labels(logits, truth).mean()

    def step(weights: dict[str, Any], state: Any, *batch: Any) -> tuple[Any, Any]:
        updates, state = optimiser.update(jax.grad(loss)(weights, *batch), state, weights)
        return optax.apply_updates(weights, updates), state

    learn, state = jax.jit(step), optimiser.init(weights)
    noise = (rng.standard_normal((64 * BATCH, INPUTS)) * blur).astype(np.float32)
    kept = ((rng.random((64 * BATCH, WIDE)) > DROPOUT) / (1 - DROPOUT)).astype(np.float32)
    for rows in rng.choice(len(features), (steps, BATCH), p=importance / importance.sum()):
        x = (features[rows] - mean) * scale + noise[rng.integers(63 * BATCH) :][:BATCH]
        weights, state = learn(weights, state, x, kept[rng.integers(63 * BATCH) :][:BATCH], given[rows], classes[rows])
    fitted = {name: np.array(value) for name, value in weights.items()}
    fitted["first"] *= scale[:, None]
    fitted["first_bias"] -= mean @ fitted["first"]
    return fitted
