"""Lays stored pieces of a signal out in time, with NaN between them."""

import bisect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from heartward.recordings.signals import Samples


class Piece(NamedTuple):
    """`samples` samples that belong at `position`, and that `read` has from `offset` on."""

    position: int
    samples: int
    read: Callable[[int, int], Samples]
    offset: int = 0


def read_pieces(pieces: Sequence[Piece], first: int, last: int) -> Samples:
    values = np.full(last - first, np.nan, np.float32)
    lowest = max(0, bisect.bisect_right(pieces, first, key=lambda piece: piece.position) - 1)
    for piece in pieces[lowest : bisect.bisect_left(pieces, last, key=lambda piece: piece.position)]:
        start, stop = max(first, piece.position), min(last, piece.position + piece.samples)
        if start < stop:
            shift = piece.offset - piece.position
            values[start - first : stop - first] = piece.read(start + shift, stop + shift)
    return values
