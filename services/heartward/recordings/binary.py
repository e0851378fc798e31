"""What the binary formats share."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from heartward.recordings.signals import Unreadable

Counts = NDArray[np.signedinteger[Any]]


def read_bytes(path: Path, position: int, size: int) -> NDArray[np.uint8]:
    """Read and not mapped, since the pages of a mapped file count as the process's memory."""
    with path.open("rb") as file:
        file.seek(position)
        data = file.read(size)
    if len(data) < size:
        raise Unreadable(f"{path.name} was cut short while it was being read")
    return np.frombuffer(data, np.uint8)


def unpack_24(data: NDArray[np.uint8]) -> Counts:
    words = np.zeros((data.size // 3, 4), np.uint8)
    words[:, 1:] = data.reshape(-1, 3)
    return np.asarray(words.view("<i4").ravel() >> 8)
