"""An open recording, whatever its format."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from heartward.messages.readings import ECG_RATES_HZ, MAX_LEADS
from heartward.recordings.signals import (
    MAX_DAYS,
    BadRecording,
    Channel,
    Contents,
    Kind,
    Samples,
    Signal,
    Unreadable,
    kind_of,
    lead_rank,
    millivolts_in,
)

# No heart gives more than the upper swing at the skin, and a lead that never reaches the lower one is likely in volts.
ECG_SWING_MV = (0.02, 50.0)
SWING_WINDOW_S = 2.0
SWING_WINDOWS = 48
SHORTEST_S = 2.0
# With more nameless signals than a 12-lead ECG has, the file is something else.
MAX_NAMELESS_LEADS = 12


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turns a reader's refusal, or the system's, into a line that names the file."""
    try:
        yield
    except Unreadable as error:
        raise BadRecording(f"{path}: {error}") from error
    except OverflowError as error:
        raise BadRecording(f"{path}: it holds a time or a length that is far too large") from error
    except OSError as error:
        other = Path(error.filename).name if error.filename and Path(error.filename) != path else "it"
        raise BadRecording(f"{path}: cannot read {other}: {error.strerror or error}") from error


class Recording:
    """Signals that are read piece by piece: ECG in millivolts, the others in their own units, NaN where missing.

    `start` is None if the file has no date, and has no time zone unless the file names one. `notes` are things that
    the user should hear although the file can be read.
    """

    def __init__(self, path: Path, contents: Contents, units: str | None = None, lead: int | None = None) -> None:
        self.path, self.name = path, path.stem
        self.start, self.notes, self.close = contents.start, contents.notes, contents.close
        self._channels, self._units = contents.channels, units
        self._factors: dict[int, float] = {}
        if not self._channels:
            raise Unreadable("it holds no signals")
        self.duration_s = max(channel.samples / channel.fs for channel in self._channels)
        if not self.duration_s:
            raise Unreadable("it holds no samples")
        if self.duration_s > MAX_DAYS * 86_400:
            raise Unreadable(f"it spans {self.duration_s / 86_400:.0f} days; the limit is {MAX_DAYS}")
        self.signals = [
            Signal(index, c.name, kind, c.fs, c.samples, "mV" if kind is Kind.ECG else c.unit)
            for index, (c, kind) in enumerate(zip(self._channels, _kinds(self._channels, lead), strict=True))
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def first(self, kind: Kind) -> Signal | None:
        return next((signal for signal in self.signals if signal.kind is kind), None)

    def leads(self) -> list[Signal]:
        """The one to three ECG leads to analyse, of one rate and best first. Refuses a recording that has none."""
        found = sorted((s for s in self.signals if s.kind is Kind.ECG), key=lambda s: lead_rank(s.name))
        lowest, highest = ECG_RATES_HZ
        with naming(self.path):
            if not found:
                names = ", ".join(f"{signal.index} {signal.name!r}" for signal in self.signals[:12])
                raise Unreadable(f"it has no ECG among its signals ({names}); if one is, give its number with --lead")
            usable = [signal for signal in found if lowest <= signal.fs <= highest]
            if not usable:
                raise Unreadable(
                    f"a sampling rate of {found[0].fs:g} Hz is not supported; ECG needs {lowest:g} to {highest:g} Hz"
                )
            if usable[0].samples < SHORTEST_S * usable[0].fs:
                raise Unreadable(f"it is too short: {self.duration_s:.2g} s, and analysis needs {SHORTEST_S:g} s")
            leads = [signal for signal in usable if signal.fs == usable[0].fs][:MAX_LEADS]
            for signal in leads:
                self._factor(signal)
            return leads

    def read(self, signal: Signal, first: int = 0, last: int | None = None) -> Samples:
        """The samples from `first` up to `last`, or as many of them as there are."""
        first, last = max(first, 0), signal.samples if last is None else min(last, signal.samples)
        if first >= last:
            return np.empty(0, np.float32)
        with naming(self.path):
            values = self._channels[signal.index].read(first, last)
            return values * np.float32(self._factor(signal)) if signal.kind is Kind.ECG else values

    def chunks(self, signals: Sequence[Signal], seconds: float = 60.0) -> Iterator[list[Samples]]:
        """The whole recording, `seconds` at a time, as one array for each of `signals`."""
        for step in range(math.ceil(self.duration_s / seconds)):
            yield [self.read(s, round(step * seconds * s.fs), round((step + 1) * seconds * s.fs)) for s in signals]

    def each_second(self, signal: Signal) -> NDArray[np.float64]:
        """Rows of time and value, at most one a second: files often repeat a slow value at the ECG's rate."""
        step, rows = max(1, round(signal.fs)), [np.empty((0, 2))]
        for first in range(0, signal.samples, 3600 * step):
            values = self.read(signal, first, first + 3600 * step)
            present = np.flatnonzero(np.isfinite(values))
            kept = present[np.diff(present // step, prepend=-1) > 0]
            rows.append(np.column_stack([(first + kept) / signal.fs, values[kept].astype(float).round(2)]))
        return np.concatenate(rows)

    def _factor(self, signal: Signal) -> float:
        if signal.index not in self._factors:
            self._factors[signal.index] = _to_millivolts(self._channels[signal.index], self._units)
        return self._factors[signal.index]


def _kinds(channels: list[Channel], lead: int | None) -> list[Kind]:
    named = [kind_of(channel.name) for channel in channels]
    if lead is not None:
        if not 0 <= lead < len(channels):
            raise Unreadable(f"it has no signal {lead}; --lead counts from 0 to {len(channels) - 1}")
        return [Kind.ECG if index == lead else Kind.OTHER for index in range(len(channels))]
    if Kind.ECG not in named:
        nameless = [index for index, kind in enumerate(named) if kind is None]
        voltages = [index for index in nameless if millivolts_in(channels[index].unit)]
        candidates = voltages or [index for index in nameless if not channels[index].unit]
        if len(candidates) <= MAX_NAMELESS_LEADS:
            for index in [index for index in candidates if _swings(channels[index])] or candidates:
                named[index] = Kind.ECG
    return [kind or Kind.OTHER for kind in named]


def _swings(channel: Channel) -> list[float]:
    """Peak to peak in windows spread over the signal, leaving out those that are flat or missing."""
    window = max(1, round(SWING_WINDOW_S * channel.fs))
    firsts = range(0, channel.samples, max(window, channel.samples // SWING_WINDOWS))
    pieces = (channel.read(first, min(first + window, channel.samples)) for first in firsts)
    present = (piece[np.isfinite(piece)] for piece in pieces)
    return [swing for piece in present if len(piece) and (swing := float(piece.max()) - float(piece.min()))]


def _to_millivolts(channel: Channel, units: str | None) -> float:
    """The file's own unit if the values can be an ECG in it; or else the user's; or else millivolts, if they fit."""
    stated, given = millivolts_in(channel.unit), millivolts_in(units or "")
    swings = _swings(channel)
    if not swings:
        return stated or given or 1.0
    smallest, largest = ECG_SWING_MV
    usual, widest = float(np.median(swings)), max(swings)
    if stated and usual * stated <= largest and not (given and widest * stated < smallest):
        return stated
    if given and usual * given <= largest:
        return given
    if not stated and not given and usual <= largest and widest >= smallest:
        return 1.0
    unit = units or channel.unit
    problem = f"which cannot be an ECG in {unit}" if stated or given else "and the file does not say in which voltage"
    raise Unreadable(
        f"{channel.name!r} swings by {usual:.4g}, {problem}; "
        "give --units uV, mV or V, or for raw counts their number in a millivolt, as in --units 200/mV"
    )
