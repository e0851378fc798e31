"""Reads WFDB records piece by piece: one segment or many, at one rate or several."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from heartward.recordings.binary import Counts, read_bytes, unpack_24
from heartward.recordings.gaps import Piece, read_pieces
from heartward.recordings.signals import Channel, Contents, Samples, Unreadable, millivolts_in
from heartward.recordings.wfdb_header import ABSENT, Header, SignalLine, read_header


def _unpack_212(data: NDArray[np.uint8]) -> Counts:
    triples = np.append(data, np.zeros(-len(data) % 3, np.uint8)).reshape(-1, 3).astype(np.int16)
    pairs = np.empty((len(triples), 2), np.int16)
    pairs[:, 0] = (triples[:, 1] << 12 | triples[:, 0] << 4) >> 4
    pairs[:, 1] = (triples[:, 1] >> 4 << 12 | triples[:, 2] << 4) >> 4
    return pairs.ravel()


# Format: bits in a sample, and how to unpack them. The lowest count of each marks a missing sample.
_PLAIN: dict[int, tuple[int, Callable[[NDArray[np.uint8]], Counts]]] = {
    16: (16, lambda data: data.view("<i2")),
    24: (24, unpack_24),
    32: (32, lambda data: data.view("<i4")),
    61: (16, lambda data: data.view(">i2")),
    80: (8, lambda data: data.astype(np.int16) - 128),
    160: (16, lambda data: data.view("<u2").astype(np.int32) - 32768),
    212: (12, _unpack_212),
}
# These are left to the wfdb package, which takes seconds to import.
_PACKED_BITS = {310: 10, 311: 10, 508: 8, 516: 16, 524: 24}


def read_wfdb(path: Path) -> Contents:
    header = read_header(path)
    return Contents(_joined(header) if header.segments else _channels(header), header.start)


def _channels(header: Header) -> list[Channel]:
    lines = header.signals
    for line in lines:
        if line.format not in _PLAIN and line.format not in _PACKED_BITS:
            raise Unreadable(f"{line.name!r} is stored in format {line.format}, which is not supported")
    held = {line.file: _frames_held(header, line) for line in lines if line.format in _PLAIN}
    frames = header.frames or min(held.values(), default=0)
    for file, count in held.items():
        if count < frames:
            raise Unreadable(f"{file} is truncated: it holds {count:,} of the {frames:,} samples in the header")
    return [
        Channel(
            line.name,
            line.unit,
            header.fs * line.per_frame,
            frames * line.per_frame,
            functools.partial(_read, header, index, held.get(line.file, frames)),
        )
        for index, line in enumerate(lines)
    ]


def _frame_width(lines: list[SignalLine], file: str) -> int:
    return sum(line.per_frame for line in lines if line.file == file)


def _frames_held(header: Header, line: SignalLine) -> int:
    size = max(0, (header.path.parent / line.file).stat().st_size - line.offset)
    return size * 8 // _PLAIN[line.format][0] // _frame_width(header.signals, line.file)


def _read(header: Header, index: int, held: int, first: int, last: int) -> Samples:
    line = header.signals[index]
    start, stop = first // line.per_frame, -(-last // line.per_frame)
    if line.format in _PLAIN:
        bits = _PLAIN[line.format][0]
        counts = _plain_counts(header, index, min(start + line.skew, held), min(stop + line.skew, held))
    else:
        bits = _PACKED_BITS[line.format]
        counts = _packed_counts(header, index, start, stop)
    counts = counts[first - start * line.per_frame :][: last - first]
    values = np.full(last - first, np.nan, np.float32)
    values[: len(counts)] = np.where(counts == -(1 << bits - 1), np.nan, (counts - float(line.baseline)) / line.gain)
    return values


def _plain_counts(header: Header, index: int, start: int, stop: int) -> Counts:
    line = header.signals[index]
    bits, unpack = _PLAIN[line.format]
    width, column = _frame_width(header.signals, line.file), _frame_width(header.signals[:index], line.file)
    lead_in = start * width % 2  # format 212 packs samples in pairs
    wanted = (stop - start) * width
    position = line.offset + (start * width - lead_in) * bits // 8
    data = read_bytes(header.path.parent / line.file, position, -(-(lead_in + wanted) * bits // 8))
    return unpack(data)[lead_in : lead_in + wanted].reshape(-1, width)[:, column : column + line.per_frame].ravel()


def _packed_counts(header: Header, index: int, start: int, stop: int) -> Counts:
    import wfdb

    name = str(header.path.absolute().with_suffix(""))
    try:
        record = wfdb.rdrecord(name, start, stop, [index], physical=False, smooth_frames=False)
    except (ValueError, RuntimeError, TypeError, IndexError) as error:
        raise Unreadable(f"{header.signals[index].file} is truncated or damaged: {error}") from error
    return np.asarray(record.e_d_signal[0])


def _joined(header: Header) -> list[Channel]:
    """The signals of a multi-segment record. A first segment of no length lists them, and then they go by name."""
    folder = header.path.parent
    layout = read_header(folder / f"{header.segments[0][0]}.hea").signals if header.segments[0][1] == 0 else None
    starts = [0, *itertools.accumulate(frames for _, frames in header.segments)]
    names = dict.fromkeys(name for name, frames in header.segments if frames and name != ABSENT)
    opened = {name: _channels(read_header(folder / f"{name}.hea")) for name in names}
    segments = [opened.get(name, []) for name, _ in header.segments]
    if layout is None:
        models = [(c.name, c.unit, round(c.fs / header.fs) or 1) for c in next(filter(None, segments), [])]
    else:
        models = [(line.name, line.unit, line.per_frame) for line in layout]
    channels = []
    for index, (name, unit, per_frame) in enumerate(models):
        pieces = []
        for start, (_, frames), segment in zip(starts, header.segments, segments, strict=False):
            same = segment[index : index + 1] if layout is None else [c for c in segment if c.name == name]
            if same:
                read = _converted(same[0], unit)
                pieces.append(Piece(start * per_frame, min(frames * per_frame, same[0].samples), read))
        joined = functools.partial(read_pieces, pieces)
        channels.append(Channel(name, unit, header.fs * per_frame, starts[-1] * per_frame, joined))
    return channels


def _converted(channel: Channel, unit: str) -> Callable[[int, int], Samples]:
    factor = np.float32((millivolts_in(channel.unit) or 1) / (millivolts_in(unit) or 1))
    return lambda first, last: channel.read(first, last) * factor
