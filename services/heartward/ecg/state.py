"""The records that kernels work on. Each module declares the fields that it writes."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from heartward.ecg import (
    atrial,
    classification,
    conditioning,
    detection,
    episodes,
    lethal,
    network,
    perceptron,
    pleth,
    quality,
    rhythm,
    shapes,
    trends,
)

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
CACHE_LINE = 64

_STREAM_FIELDS = [
    ("slot", "i8"),
    ("first_lead", "i8"),
    ("leads", "i8"),  # 0 while the slot is closed
    ("fs", "f8"),
    ("count", "i8"),  # samples of each lead so far, missing ones included
    ("step", "i8"),
    ("now", "f8"),  # how much signal had come when this step was complete
    ("finishing", "u1"),
]


def _record(*groups: list[Any]) -> np.dtype[np.void]:
    """Arrays come first, those of whole cache lines before the others, so that vector loads are aligned."""
    fields = [field for group in groups for field in group]
    fields.sort(key=lambda field: np.dtype([field]).itemsize % CACHE_LINE != 0)
    spare = -np.dtype(fields, align=True).itemsize % CACHE_LINE
    return np.dtype([*fields, ("padding", "u1", (spare + CACHE_LINE,))], align=True)


LEAD = _record(network.FIELDS, conditioning.FIELDS, quality.LEAD_FIELDS, detection.LEAD_FIELDS, shapes.FIELDS)
PATIENT = _record(
    _STREAM_FIELDS, quality.FIELDS, detection.FIELDS, lethal.FIELDS, classification.FIELDS, rhythm.FIELDS,
    atrial.FIELDS, episodes.FIELDS, trends.FIELDS, pleth.FIELDS,
)  # fmt: skip
SCRATCH = _record(
    network.SCRATCH, perceptron.SCRATCH, shapes.SCRATCH, classification.SCRATCH, atrial.SCRATCH,
    [("beats", "i8"), ("changes_used", "i8")],
)  # fmt: skip
_PERCEPTRON = _record(perceptron.WEIGHTS)
MODEL = np.dtype([("waveform", _record(network.WEIGHTS)), ("beats", _PERCEPTRON), ("af", _PERCEPTRON)], align=True)


def zeros(count: int, dtype: np.dtype[np.void]) -> NDArray[np.void]:
    """Starts on a cache line, which numpy does not promise."""
    raw = np.zeros(count * dtype.itemsize + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    return raw[skip : skip + count * dtype.itemsize].view(dtype)


def model_from(weights: dict[str, NDArray[np.float32]]) -> NDArray[np.void]:
    """The weights are named like "waveform.stem"."""
    model = zeros(1, MODEL)
    for name, values in weights.items():
        part, field = name.split(".")
        model[part][field][0] = values
    return model


def read_model(path: Path) -> NDArray[np.void]:
    with np.load(path, allow_pickle=False) as weights:
        return model_from(dict(weights))


@cache
def released_model() -> NDArray[np.void]:
    return read_model(WEIGHTS_FILE)
