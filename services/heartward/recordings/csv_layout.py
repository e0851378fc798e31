"""Works out from the start of a CSV file how it is laid out."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from heartward.recordings import csv_headings as headings
from heartward.recordings.csv_cells import BLANKS, Dialect, clock_seconds, is_grouped
from heartward.recordings.signals import MAX_SIGNALS, Unreadable, kind_of, millivolts_in

SEPARATORS = ("\t", ";", "|", ",", BLANKS)
JUDGED_ROWS = 300

_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(?:,\d+(?:[eE][-+]?\d+)?)?")
_NO_INTEGERS = re.compile(r"[-−]0,.*|.*,0\d+|.*[eE].*")


class Role(Enum):
    SIGNAL = auto()
    SPARSE = auto()  # empty so far: a lead that starts late, or remarks
    CLOCK = auto()
    TIME = auto()  # a number that only grows: time, or a count of the rows
    IGNORED = auto()


@dataclass
class Column:
    role: Role
    name: str = ""
    unit: str = ""


@dataclass
class Layout:
    dialect: Dialect
    columns: list[Column]
    preamble: list[str]  # every line before the first sample
    first_row: list[str]


def find_layout(lines: list[str]) -> Layout:
    filled = [line for line in lines if line.strip(',;|"\t ') and not line.startswith("#")]
    # The later half is past any title, and only a few of its rows can be a footer.
    later = filled[len(filled) // 2 :]
    judged = later[:: max(1, len(later) // JUDGED_ROWS)]
    dialect = _dialect(judged, filled)
    rows = [dialect.split(line) for line in judged]
    width = Counter(len(row) for row in rows).most_common(1)[0][0] if rows else 0
    if width > MAX_SIGNALS:
        raise Unreadable(
            f"it has {width:,} columns; it needs one row for each sample, and at most {MAX_SIGNALS} columns"
        )
    columns = [Column(_role(dialect, [row[at] for row in rows if at < len(row)])) for at in range(width)]
    first = next((at for at, line in enumerate(lines) if _is_sample(dialect, columns, line)), None)
    if first is None or not any(column.role is Role.SIGNAL for column in columns):
        raise Unreadable("it has no column of numbers, so it is no WFDB, EDF or CSV recording")
    # A damaged first row is no heading, and is refused like any other.
    while first and _is_damaged(dialect, columns, lines[first - 1]):
        first -= 1
    _name(columns, dialect, lines[:first])
    _find_times(columns, dialect, [dialect.split(line) for line in lines[first:] if line.strip()][:20_000])
    return Layout(dialect, columns, lines[:first], dialect.split(lines[first]))


def _dialect(judged: list[str], filled: list[str]) -> Dialect:
    def legibility(dialect: Dialect) -> float:
        rows = [dialect.split(line) for line in judged]
        if dialect.separator and sum(len(row) > 1 for row in rows) <= len(rows) / 2:
            return -1
        # Whole rows that hold a time are no better for being left unsplit.
        cells = [cell for row in rows for cell in row]
        return sum(dialect.number(cell) is not None or _is_clock(cell) for cell in cells) / max(1, len(cells))

    if _one_column_with_commas(judged, filled):
        return Dialect(None, ",")
    candidates = [Dialect(s, _decimal_mark(Dialect(s), judged)) for s in (*SEPARATORS, None)]
    # Tabs, semicolons and bars never stand inside a number, so they are believed even beside columns of text.
    return next((d for d in candidates[:3] if legibility(d) > 0), None) or max(candidates[3:], key=legibility)


def _is_clock(cell: str) -> bool:
    return len(cell) < 64 and clock_seconds(cell) is not None and not re.search(r",\D|\s-?\d+[.,]\d+$|,.*,|\..*,", cell)


def _one_column_with_commas(judged: list[str], filled: list[str]) -> bool:
    """Tells 57,992 from the two counts 57 and 992. An Apple Watch writes the former in half of Europe."""
    numbers = [bare for line in judged if _DECIMAL_COMMA.fullmatch(bare := line.strip('" '))]
    with_comma = sum("," in line for line in numbers)
    if len(numbers) < 0.9 * len(judged) or not with_comma:
        return False
    above = [line for line in filled[: len(filled) // 2] if not _DECIMAL_COMMA.fullmatch(line.strip('" '))]
    one_heading = len(above) == 1 and "," not in above[0] and " " not in headings.name_and_unit(above[0])[0]
    tenths = all(line[-2:-1] == "," for line in numbers)
    return one_heading or tenths or len(numbers) - with_comma > 1 or any(map(_NO_INTEGERS.fullmatch, numbers))


def _decimal_mark(dialect: Dialect, judged: list[str]) -> str:
    cells = [cell for line in judged for cell in dialect.split(line) if re.fullmatch(r"[-+−\d.,eE'’\s]+", cell)]
    votes = {
        mark: sum(
            cell.count(mark) == 1 and cell.rfind(mark) > cell.rfind(other) and not is_grouped(cell, mark)
            for cell in cells
        )
        for mark, other in (".,", ",.")
    }
    if votes["."] == votes[","]:
        # Every mark is followed by three digits. If many numbers go without it, it marks thousands.
        marked = {mark: sum(mark in cell for cell in cells) for mark in ".,"}
        commonest = max(marked, key=lambda mark: marked[mark])
        if marked[commonest] and marked[commonest] < len(cells) / 3:
            return "," if commonest == "." else "."
        return commonest
    return max(votes, key=lambda mark: votes[mark])


def _role(dialect: Dialect, cells: list[str]) -> Role:
    values = [(cell, dialect.number(cell)) for cell in cells]
    present = [(cell, value) for cell, value in values if value is None or not math.isnan(value)]
    if not present:
        return Role.SPARSE
    if sum(value is not None for _, value in present) > len(present) / 2:
        return Role.SIGNAL
    return (
        Role.CLOCK if sum(clock_seconds(cell) is not None for cell, _ in present) > len(present) / 2 else Role.IGNORED
    )


def _is_sample(dialect: Dialect, columns: list[Column], line: str) -> bool:
    cells = dialect.split(line)
    wanted = [at for at, column in enumerate(columns) if column.role in (Role.SIGNAL, Role.CLOCK)]
    if not wanted or len(cells) <= wanted[-1] or any(cells[len(columns) :]) or not any(cells[at] for at in wanted):
        return False
    if not cells[0] and cells[1:] == [str(n) for n in range(len(cells) - 1)]:
        return False  # the headings that pandas gives to columns without names
    readers = {Role.SIGNAL: dialect.number, Role.CLOCK: clock_seconds}
    return all(readers[columns[at].role](cells[at]) is not None for at in wanted)


def _is_damaged(dialect: Dialect, columns: list[Column], line: str) -> bool:
    cells = dialect.split(line)
    if len(cells) != len(columns) or len(cells) < 2 or not cells[0]:
        return False
    return (clock_seconds if columns[0].role is Role.CLOCK else dialect.number)(cells[0]) is not None


def _name(columns: list[Column], dialect: Dialect, preamble: list[str]) -> None:
    used = [at for at, column in enumerate(columns) if column.role is not Role.SPARSE]
    lines = [line for line in preamble if re.search(r"\w", line)]
    if dialect.separator == BLANKS:
        lines = [re.sub(r" +(?=[(\[])", "", line.lstrip("#% ")) for line in lines]
    rows = [dialect.split(line) for line in lines[-2:]]
    rows = [row + [""] * (len(columns) - len(row)) for row in rows]

    def fits(row: list[str]) -> bool:
        if any(kind_of(cell) for cell, column in zip(row, columns, strict=False) if column.role is Role.SPARSE):
            return True
        if len(used) == 1:  # "Unit,µV" is metadata, and a sentence is a title
            return sum(map(bool, row)) == 1 and not re.search(r"[,;:=]|( \S+){3}", row[used[0]])
        return not any(row[len(columns) :]) and sum(bool(row[at]) for at in used) >= len(used) - (not row[0])

    units = [""] * len(columns)
    if len(rows) == 2 and fits(rows[0]) and _are_units(rows[1]):
        units = [headings.bare_unit(cell) for cell in rows.pop()]
    names = rows[-1] if rows and fits(rows[-1]) else [""] * len(columns)
    for column, heading, unit in zip(columns, names, units, strict=False):
        column.name, column.unit = headings.name_and_unit(heading)
        column.unit = unit or column.unit
        if column.role is Role.SPARSE and not kind_of(column.name):
            column.role = Role.IGNORED
        elif not column.unit:
            column.unit = headings.stated_unit(lines[:-1] if any(names) and len(used) > 1 else lines)


def _are_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    return any(millivolts_in(headings.bare_unit(cell)) for cell in cells) or all(map(headings.is_unit, cells))


def _find_times(columns: list[Column], dialect: Dialect, rows: list[list[str]]) -> None:
    for at, column in enumerate(columns):
        alone = sum(other.role is not Role.IGNORED for other in columns) == 1
        if column.role is not Role.SIGNAL or (alone and not headings.names_time(column.name)):
            continue
        values = np.array([dialect.number(row[at]) for row in rows if at < len(row)], float)
        steps = np.diff(values[np.isfinite(values)])
        grows = np.count_nonzero(steps > 0) > 1 + 50 * np.count_nonzero(steps < 0)
        if kind_of(column.name) and not (headings.names_time(column.name) and grows):
            continue
        if headings.names_time(column.name) or headings.seconds_in(column.unit):
            column.role = Role.TIME
        elif headings.names_counter(column.name) or (grows and np.mean(steps == 1) > 0.9):
            column.role = Role.IGNORED
        elif grows:
            column.role = Role.TIME
