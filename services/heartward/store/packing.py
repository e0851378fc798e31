"""Lossless packing of samples, simple enough for the SQL function `unpack_counts` to undo.

Each count becomes its difference from the one before, modulo 2^16, zigzagged so that small is small. Eight at a time
are stored in the fewest bits that hold them all, so a group of width w takes exactly w bytes, low bits first.

    1 byte      the format, 1
    nibbles     each group's width, low nibble first; 15 stands for 16
    bytes       the groups
    3 bytes     zeros, so that SQL can always read three bytes at once
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

FORMAT = 1
GROUP = 8
PADDING = 3


def pack(counts: NDArray[np.int16]) -> bytes:
    """`counts` has one column a lead. The leads are packed one after another."""
    series = np.array(counts.T, order="C").ravel()
    out = np.zeros(2 * series.size + series.size // GROUP + 4 * GROUP, np.uint8)
    return out[: _pack(series, out)].tobytes()


def unpack(packed: bytes, samples: int, leads: int) -> NDArray[np.int16]:
    series = np.empty(samples * leads, np.int16)
    if packed[:1] != bytes([FORMAT]) or not _unpack(np.frombuffer(packed, np.uint8), series):
        raise ValueError("a stored waveform block is damaged, or was written by a newer Heartward")
    return series.reshape(leads, samples).T


@njit(cache=True, nogil=True)
def _pack(series: NDArray[np.int16], out: NDArray[np.uint8]) -> int:
    groups = (series.size + GROUP - 1) // GROUP
    out[0] = FORMAT
    at = 1 + (groups + 1) // 2
    zigzags = np.zeros(GROUP, np.int64)
    previous = np.int64(0)
    for group in range(groups):
        used_bits = 0
        for i in range(GROUP):
            count = np.int64(series[min(group * GROUP + i, series.size - 1)])
            step = ((count - previous + 32768) & 65535) - 32768
            previous = count
            zigzags[i] = (step << 1) ^ (step >> 63)
            used_bits |= zigzags[i]
        code = 0
        while code < 15 and used_bits >> code:
            code += 1
        out[1 + group // 2] |= code << (group % 2 * 4)
        width = code + (code == 15)
        bits = held = 0
        for i in range(GROUP):
            bits |= zigzags[i] << held
            held += width
            while held >= 8:
                out[at] = bits & 255
                at, bits, held = at + 1, bits >> 8, held - 8
    return at + PADDING


@njit(cache=True, nogil=True)
def _unpack(packed: NDArray[np.uint8], series: NDArray[np.int16]) -> bool:
    groups = (series.size + GROUP - 1) // GROUP
    at = np.int64(1 + (groups + 1) // 2)
    count = np.int64(0)
    for group in range(groups):
        if at > packed.size:
            return False
        code = (np.int64(packed[1 + group // 2]) >> (group % 2 * 4)) & 15
        width = code + (code == 15)
        if at + width + PADDING > packed.size:
            return False
        for i in range(min(GROUP, series.size - group * GROUP)):
            first = at + i * width // 8
            bits = np.int64(packed[first]) | np.int64(packed[first + 1]) << 8 | np.int64(packed[first + 2]) << 16
            zigzag = (bits >> (i * width % 8)) & ((1 << width) - 1)
            count += (zigzag >> 1) ^ -(zigzag & 1)
            series[group * GROUP + i] = ((count + 32768) & 65535) - 32768
        at += width
    return True
