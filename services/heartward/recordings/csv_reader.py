"""Reads a CSV file once into a temporary file of numbers, from which it can be read piece by piece."""

import functools
import math
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from heartward.recordings import csv_headings as headings
from heartward.recordings.csv_cells import BLANKS, clock_seconds, dated
from heartward.recordings.csv_layout import Layout, Role, find_layout
from heartward.recordings.csv_timing import AGREEMENT, Timing
from heartward.recordings.gaps import Piece, read_pieces
from heartward.recordings.signals import Channel, Contents, Samples, Unreadable
from heartward.recordings.text import encoding_of

BLOCK_CHARACTERS = 1_000_000
EPOCH_RANGE_S = (946_684_800, 4_102_444_800)  # times from 2000 to 2100 are taken to count from 1970


def read_csv(path: Path, fs: float | None) -> Contents:
    with ExitStack() as files:
        contents = _read(path, fs, files.enter_context(tempfile.TemporaryFile()))
        # The BIDMC database keeps each patient's oximetry in a second file.
        numerics = path.with_name(re.sub(r"_Signals(?=\.csv$)", "_Numerics", path.name))
        if numerics != path and numerics.is_file():
            try:
                contents.channels += _read(numerics, None, files.enter_context(tempfile.TemporaryFile())).channels
            except Unreadable as error:
                contents.notes.append(f"{numerics.name} was left out: {error}")
        contents.close = files.pop_all().close
    return contents


def _blocks(path: Path) -> Iterator[list[str]]:
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(65_536))
    with path.open(encoding=encoding, errors="replace") as file:
        while text := file.read(BLOCK_CHARACTERS):
            rest = file.readline(BLOCK_CHARACTERS)
            if "\0" in text.rstrip("\0"):
                raise Unreadable("it is not text, so it is no CSV file; a WFDB record is named by its .hea file")
            if len(rest) == BLOCK_CHARACTERS:
                raise Unreadable(
                    f"it has a line of over {BLOCK_CHARACTERS:,} characters; it needs a row for each sample"
                )
            yield (text + rest).rstrip("\0").removesuffix("\n").split("\n")


def _read(path: Path, fs: float | None, spool: IO[bytes]) -> Contents:
    blocks = _blocks(path)
    lines = next(blocks, [])
    layout = find_layout(lines)
    parser = _Parser(layout)
    timing = Timing(wraps=parser.clock)
    rows = 0
    lines = lines[len(layout.preamble) :]
    while lines:
        table = parser.parse(lines)
        if parser.time is not None and len(table):
            timing.add(table[:, 0])
        with np.errstate(over="ignore"):
            spool.write(table[:, parser.time is not None :].astype(np.float32).tobytes())
        rows += len(table)
        lines = next(blocks, [])
    spool.flush()

    unit_s = None
    if parser.time is not None:
        unit_s = (
            1.0 if parser.clock else headings.seconds_in(layout.columns[parser.time].unit) or timing.likely_unit_s()
        )
    timed = timing.rate_hz(unit_s) if unit_s else None
    rate = _choose_rate(fs, timed, headings.stated_rate(layout.preamble))
    runs = timing.runs(rate * unit_s) if unit_s and timed else [(0, rows, 0)]
    channels = []
    for index, at in enumerate(parser.signals):
        column = layout.columns[at]
        read = functools.partial(_read_spool, spool, len(parser.signals), index)
        pieces = [Piece(position, samples, read, row) for position, samples, row in runs]
        name, samples = column.name or f"column {at + 1}", runs[-1][0] + runs[-1][1]
        channels.append(Channel(name, column.unit, rate, samples, functools.partial(read_pieces, pieces)))

    start = dated(layout.first_row[parser.time]) if parser.clock and parser.time is not None else None
    if unit_s and not start and EPOCH_RANGE_S[0] < timing.first * unit_s < EPOCH_RANGE_S[1]:
        start = datetime.fromtimestamp(timing.first * unit_s, UTC)
    return Contents(channels, start or headings.stated_start(layout.preamble), parser.notes())


def _choose_rate(given: float | None, timed: float | None, stated: float | None) -> float:
    claimed = given or stated
    if claimed and timed and abs(claimed / timed - 1) > AGREEMENT:
        if given:
            raise Unreadable(f"--fs says {given:g} Hz, but its time column says {timed:.5g} Hz")
        return timed
    if given and stated and not timed and abs(given / stated - 1) > AGREEMENT:
        raise Unreadable(f"--fs says {given:g} Hz, but the file says {stated:g} Hz")
    if rate := claimed or timed:
        return rate
    raise Unreadable("it has no time column that tells its sampling rate; give --fs")


def _read_spool(spool: IO[bytes], width: int, column: int, first: int, last: int) -> Samples:
    data = os.pread(spool.fileno(), (last - first) * width * 4, first * width * 4)
    return np.frombuffer(data, np.float32)[column::width]


class _Parser:
    """Turns lines into a table of the time, if there is one, and the signals."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        columns = layout.columns
        self.signals = [at for at, column in enumerate(columns) if column.role in (Role.SIGNAL, Role.SPARSE)]
        times = [at for at, column in enumerate(columns) if column.role in (Role.TIME, Role.CLOCK)]
        self.time = min(times, key=self._doubt, default=None)
        self.clock = self.time is not None and columns[self.time].role is Role.CLOCK
        self._wanted = self.signals if self.time is None else [self.time, *self.signals]
        self._line = len(layout.preamble)
        self._headings = set(layout.preamble)
        self._stray: str | None = None

    def _doubt(self, at: int) -> tuple[bool, ...]:
        column = self._layout.columns[at]
        return not headings.seconds_in(column.unit), column.role is not Role.CLOCK, not headings.names_time(column.name)

    def notes(self) -> list[str]:
        return [f"the text at its end was left out: {self._stray}"] if self._stray else []

    def parse(self, lines: list[str]) -> NDArray[np.float64]:
        table = self._quickly(lines)
        if table is None:
            rows = [row for number, line in enumerate(lines, self._line + 1) if (row := self._row(number, line))]
            table = np.array(rows, float).reshape(-1, len(self._wanted))
        self._line += len(lines)
        return table if self.time is None else table[np.isfinite(table[:, 0])]

    def _quickly(self, lines: list[str]) -> NDArray[np.float64] | None:
        """For a block of nothing but plain numbers, which is read ten times as fast."""
        dialect = self._layout.dialect
        if self.clock or self._stray or not any(line.strip() for line in lines):
            return None
        if dialect.decimal == ",":
            if dialect.separator == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        with suppress(ValueError):
            separator = None if dialect.separator == BLANKS else dialect.separator
            table = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
            if table.shape[1] == len(self._layout.columns):
                return table[:, self._wanted]
        return None

    def _row(self, number: int, line: str) -> list[float] | None:
        dialect, columns = self._layout.dialect, self._layout.columns
        cells = dialect.split(line)
        # A lone pair of quotes is how pandas writes a missing value in a file of one column.
        if (not any(cells) and line != '""') or line.startswith("#"):
            return None
        if any(cells[len(columns) :]):
            return self._set_aside(
                line, f"line {number:,} has {len(cells)} columns, and the others have {len(columns)}"
            )
        cells += [""] * (len(columns) - len(cells))
        row = []
        for at in self._wanted:
            value = clock_seconds(cells[at]) if columns[at].role is Role.CLOCK else dialect.number(cells[at])
            if value is None and columns[at].role is not Role.SPARSE:
                return self._set_aside(line, f"line {number:,} has {cells[at][:40]!r} where a number should be")
            row.append(math.nan if value is None else value)
        if self._stray:
            raise Unreadable(self._stray)
        return row

    def _set_aside(self, line: str, problem: str) -> list[float] | None:
        """Text is a footer if no sample follows it. Headings may be repeated, as in files that were joined."""
        if line not in self._headings:
            self._stray = self._stray or problem
        return None
