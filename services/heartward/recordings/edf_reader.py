"""Reads EDF, EDF+ and BDF piece by piece. The breaks of a discontinuous EDF+ file become gaps."""

import functools
import itertools
import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from heartward.recordings.binary import read_bytes, unpack_24
from heartward.recordings.gaps import Piece, read_pieces
from heartward.recordings.signals import MAX_SIGNALS, Channel, Contents, Samples, Unreadable
from heartward.recordings.text import decode

EDF_MARK, BDF_MARK = b"0       ", b"\xffBIOSEMI"
BLOCK = 256
SIGNAL_FIELDS = {
    "label": 16, "transducer": 80, "unit": 8, "physical minimum": 8, "physical maximum": 8, "digital minimum": 8,
    "digital maximum": 8, "filter": 80, "samples in a record": 8, "reserved": 32,
}  # fmt: skip
# EDF has no mark for a missing sample. Heartward writes the digital minimum, and says so in the transducer field.
MISSING_NOTE = "digital minimum = no signal"
READ_BYTES = 8_000_000

_ONSET = re.compile(rb"[-+]\d+(?:\.\d*)?(?=\x14)")


@dataclass(frozen=True)
class _Records:
    path: Path
    origin: int
    size: int
    count: int
    width: int


def read_edf(path: Path) -> Contents:
    size = path.stat().st_size
    if size < BLOCK:
        raise Unreadable("it is truncated within its EDF header")
    head = read_bytes(path, 0, BLOCK).tobytes()
    if not head.startswith((EDF_MARK, BDF_MARK)):
        raise Unreadable("it does not start as an EDF file does")
    signals = int(_number(decode(head[252:256]), "number of signals"))
    if not 0 < signals <= MAX_SIGNALS:
        raise Unreadable(f"it announces {signals} signals; the limit is 1 to {MAX_SIGNALS}")
    origin = BLOCK * (1 + signals)
    if size < origin:
        raise Unreadable("it is truncated within its EDF header")
    fields = _signal_fields(read_bytes(path, BLOCK, origin - BLOCK).tobytes(), signals)
    lengths = [int(_number(field["samples in a record"], "number of samples in a record")) for field in fields]
    seconds = _number(decode(head[244:252]), "duration of a record")
    if min(lengths) < 1 or seconds <= 0:
        raise Unreadable("its data records hold no signal")

    width = 3 if head.startswith(BDF_MARK) else 2
    held = (size - origin) // (width * sum(lengths))
    announced = int(_number(decode(head[236:244]), "number of records"))
    if held < announced:
        raise Unreadable(f"it is truncated: it holds {held:,} of the {announced:,} data records in its header")
    # A recorder that was not stopped properly leaves the count at -1.
    records = _Records(path, origin, width * sum(lengths), announced if announced > 0 else held, width)
    if not records.count:
        raise Unreadable("it holds no samples")
    columns = [0, *itertools.accumulate(lengths)]
    notes = [n for n, field in enumerate(fields) if field["label"] in ("EDF Annotations", "BDF Annotations")]
    broken = head[195:197] == b"+D"
    onsets = _onsets(records, columns[notes[0]], records.count if broken else 1) if notes else [0.0]

    channels = []
    for index, (field, length) in enumerate(zip(fields, lengths, strict=True)):
        if index not in notes:
            read = functools.partial(_read, records, field, columns[index], length)
            runs = _runs(onsets, seconds, length, records.count)
            pieces = [Piece(position, samples, read, offset) for position, samples, offset in runs]
            total = pieces[-1].position + pieces[-1].samples
            name = field["label"] or f"signal {index}"
            channels.append(
                Channel(name, field["unit"], length / seconds, total, functools.partial(read_pieces, pieces))
            )
    return Contents(channels, _start(head, onsets[0]))


def _number(text: str, what: str) -> float:
    try:
        if math.isfinite(value := float(text.strip("\0 ").replace(",", "."))):
            return value
    except ValueError:
        pass
    raise Unreadable(f"the {what} in its EDF header is {text.strip()!r}, which is no number")


def _signal_fields(block: bytes, signals: int) -> list[dict[str, str]]:
    starts = dict(zip(SIGNAL_FIELDS, itertools.accumulate(SIGNAL_FIELDS.values(), initial=0), strict=False))
    return [
        {
            name: decode(block[starts[name] * signals + index * width :][:width].rstrip(b"\0")).strip()
            for name, width in SIGNAL_FIELDS.items()
        }
        for index in range(signals)
    ]


def _start(head: bytes, onset: float) -> datetime | None:
    if head[88:100] == b"Startdate X ":
        return None
    try:
        day, month, year, hour, minute, second = (int(head[at : at + 2]) for at in (168, 171, 174, 176, 179, 182))
        year += 1900 if year >= 85 else 2000
        return datetime(year, month, day, hour, minute, second) + timedelta(seconds=onset)  # noqa: DTZ001  (no zones)
    except (ValueError, OverflowError):
        return None


def _onsets(records: _Records, column: int, count: int) -> list[float]:
    onsets = []
    with records.path.open("rb", buffering=0) as file:
        for number in range(count):
            file.seek(records.origin + number * records.size + column * records.width)
            onset = _ONSET.match(file.read(32))
            if not onset and count > 1:
                raise Unreadable(f"data record {number + 1} does not say when it starts")
            onsets.append(float(onset[0]) if onset else 0.0)
    return onsets


def _runs(onsets: list[float], seconds: float, length: int, count: int) -> list[tuple[int, int, int]]:
    """Position, samples and offset of each unbroken run of records."""
    slips = (np.diff(onsets) - seconds) * length / seconds
    if (slips < -1).any():
        raise Unreadable(f"data record {np.argmax(slips < -1) + 2} starts before the one before it ends")
    edges = [0, *(np.flatnonzero(slips > 1) + 1).tolist(), count]
    return [
        (round((onsets[first] - onsets[0]) * length / seconds), (last - first) * length, first * length)
        for first, last in itertools.pairwise(edges)
    ]


def _read(records: _Records, field: dict[str, str], column: int, length: int, first: int, last: int) -> Samples:
    low, high, lowest, highest = (
        _number(field[f"{side} {end}"], f"{side} {end} of {field['label']!r}")
        for side in ("physical", "digital")
        for end in ("minimum", "maximum")
    )
    if lowest == highest or low == high:
        raise Unreadable(f"the minimum and maximum of {field['label']!r} are equal, so it has no scale")
    start, stop, step = first // length, -(-last // length), max(1, READ_BYTES // records.size)
    parts = []
    for number in range(start, stop, step):
        size = min(step, stop - number) * records.size
        data = read_bytes(records.path, records.origin + number * records.size, size).reshape(-1, records.size)
        own = data[:, column * records.width : (column + length) * records.width].flatten()
        parts.append(own.view("<i2") if records.width == 2 else unpack_24(own))
    counts = np.concatenate(parts)[first - start * length : last - start * length]
    values = (low + (counts - lowest) * ((high - low) / (highest - lowest))).astype(np.float32)
    if field["transducer"] == MISSING_NOTE:
        values[counts == lowest] = np.nan
    return values
