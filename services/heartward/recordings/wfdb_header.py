"""The `.hea` file of a WFDB record.

The wfdb package's parser is not used, since it drops every letter outside ASCII and so reads microvolts as volts.
"""

import math
import re
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from heartward.recordings.signals import MAX_SIGNALS, Unreadable
from heartward.recordings.text import decode

MAX_HEADER_BYTES = 4_000_000
DEFAULT_FS = 250.0
DEFAULT_GAIN = 200.0
ABSENT = "~"

_FORMAT = re.compile(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?")
_GAIN = re.compile(r"([^(/]+)(?:\((-?\d+)\))?(?:/(.*))?")


@dataclass(frozen=True)
class SignalLine:
    file: str
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    name: str


@dataclass
class Header:
    path: Path
    fs: float
    frames: int | None
    start: datetime | None
    signals: list[SignalLine] = field(default_factory=list)
    segments: list[tuple[str, int]] = field(default_factory=list)


def read_header(path: Path) -> Header:
    if path.stat().st_size > MAX_HEADER_BYTES:
        raise Unreadable(f"{path.name} is over {MAX_HEADER_BYTES // 1_000_000} MB, too large for a WFDB header")
    numbered = enumerate((line.strip() for line in decode(path.read_bytes()).splitlines()), 1)
    lines = [(number, line) for number, line in numbered if line.strip("\x1a") and not line.startswith("#")]
    if not lines:
        raise Unreadable(f"{path.name} has no record line, so it is no WFDB header")
    number, line = lines[0]
    try:
        name, count, *rest = line.split()
        header = _record(path, rest)
        segmented = "/" in name
        expected = int(name.partition("/")[2] if segmented else count)
        if not 0 <= int(count) <= MAX_SIGNALS:
            raise Unreadable(f"it announces {count} signals; the limit is {MAX_SIGNALS}")
        if len(lines) - 1 < expected:
            things = "segments" if segmented else "signals"
            raise Unreadable(f"{path.name} announces {expected} {things} and describes {len(lines) - 1}")
        for index in range(expected):
            number, line = lines[index + 1]
            if segmented:
                segment, frames = line.split()[:2]
                header.segments.append((_beside(segment), _count(frames)))
            else:
                header.signals.append(_signal(line, index))
    except (ValueError, OverflowError) as error:
        raise Unreadable(f"line {number} of {path.name} is not valid in a WFDB header: {line[:60]!r}") from error
    return header


def _count(text: str) -> int:
    if not 0 <= (count := int(text)) < 2**48:
        raise ValueError(text)
    return count


def _beside(name: str) -> str:
    """A header may come from anyone, and must not lead to files outside its own folder."""
    if Path(name).is_absolute() or ".." in Path(name).parts or "\0" in name:
        raise Unreadable(f"it names {name!r}, which is outside its folder")
    return name


def _record(path: Path, fields: list[str]) -> Header:
    fs = float(fields[0].partition("/")[0]) if fields else DEFAULT_FS
    if not (math.isfinite(fs) and fs > 0):
        raise Unreadable(f"its sampling rate is {fs:g} Hz")
    frames = _count(fields[1]) if len(fields) > 1 else 0
    return Header(path, fs, frames or None, _start(fields[2:4]))


def _start(fields: list[str]) -> datetime | None:
    for layout in ("%H:%M:%S %d/%m/%Y", "%H:%M:%S.%f %d/%m/%Y"):
        try:
            return datetime.strptime(" ".join(fields), layout)  # noqa: DTZ007  (WFDB knows no time zones)
        except ValueError:
            continue
    return None


def _signal(line: str, index: int) -> SignalLine:
    file, layout, *rest = line.split(maxsplit=8)
    storage, calibration = _FORMAT.fullmatch(layout), _GAIN.fullmatch(rest[0] if rest else "0")
    if not storage or not calibration:
        raise ValueError(line)
    # Some writers leave out the numbers before the description.
    numbers = next((n for n, text in enumerate(rest[1:6]) if not re.fullmatch(r"[-+]?\d+", text)), 5)
    zero = int(rest[2]) if len(rest) > 2 and numbers > 1 else 0
    gain, baseline = float(calibration[1]) or DEFAULT_GAIN, int(calibration[2] or zero)
    if not 1e-20 < abs(gain) < 1e20 or abs(baseline) > 2**48:
        raise ValueError(line)
    return SignalLine(
        file=_beside(file),
        format=int(storage[1]),
        per_frame=_count(storage[2] or "1") or 1,
        skew=_count(storage[3] or "0"),
        offset=_count(storage[4] or "0"),
        gain=gain,
        baseline=baseline,
        unit=calibration[3] or "mV",
        name=" ".join(rest[1 + numbers :]) or f"signal {index}",
    )
