"""The cells of a CSV file: numbers and times, in the ways that people write them."""

import csv
import math
import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime

from heartward.recordings.signals import Unreadable

BLANKS = " "
MISSING = {"", "-", "--", "—", "–", "?", ".", "na", "n/a", "#n/a", "#nv", "nan", "null", "none", "nil"}
DAY_S = 86_400

_CLOCK = re.compile(r"(?<![\d:+])(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)(?::(\d{3}))?(?![\d:])\s*([ap](?=\.?m))?", re.I)
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d\d?)\.(\d\d?)\.(\d{4})")
_GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^{mark}\d]\d*)?") for mark in ".,"}


@dataclass(frozen=True)
class Dialect:
    """`separator` is None for a file of one column, and `BLANKS` for any run of spaces."""

    separator: str | None
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        if self.separator is None:
            cells = [line]
        elif '"' in line:
            try:
                cells = next(csv.reader([line.strip(" ")], delimiter=self.separator, skipinitialspace=True))
            except csv.Error as error:
                raise Unreadable(f"it is no table: {error}") from error
            if len(cells) == 1:  # a spreadsheet that took the whole row for one cell
                cells = cells[0].split(self.separator)
        else:
            cells = line.split(None if self.separator == BLANKS else self.separator)
        return [cell.strip().strip("'\"\ufeff\u200b\x1a").strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """NaN for a missing value, None for text."""
        if self.decimal == "." or "." not in cell:
            try:
                return float(cell.replace(self.decimal, "."))
            except ValueError:
                pass
        text = _GROUPING.sub("", unicodedata.normalize("NFKC", cell).replace("−", "-"))
        if text.lower() in MISSING:
            return math.nan
        if negative := _ACCOUNTING.fullmatch(text):
            text = f"-{negative[1] or negative[2]}"
        other = "," if self.decimal == "." else "."
        if is_grouped(text, other):
            text = text.replace(other, "")
        try:
            return float(text.replace(self.decimal, "."))
        except ValueError:
            return None


def is_grouped(cell: str, mark: str) -> bool:
    """Whether `mark` can be the separator of thousands in `cell`."""
    return _GROUPED[mark].fullmatch(cell) is not None


def clock_seconds(cell: str) -> float | None:
    """A time of day or a stopwatch's time as seconds; with a date that reads only one way, as seconds since 1970."""
    if moment := dated(cell):
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return _time_of_day(cell)


def dated(cell: str) -> datetime | None:
    """The date and time in `cell`. 01/02/2024 reads two ways, and so counts as no date."""
    if ":" not in cell or not (date := _DATE.search(cell)):
        return None
    try:
        return datetime.fromisoformat(re.sub(r" (?=[-+]\d\d:?\d\d$)", "", cell[date.start() :]))
    except ValueError:
        pass
    year, month, day = date.groups()[:3] if date[1] else date.groups()[:2:-1]
    rest = cell[: date.start()] + " " + cell[date.end() :]
    seconds = _time_of_day(re.sub(r"(?<![\d:])(\d\d?:\d\d)(?![\d:])", r"\1:00", rest, count=1))
    try:
        midnight = datetime(int(year), int(month), int(day), tzinfo=UTC).timestamp()
        return None if seconds is None else datetime.fromtimestamp(midnight + seconds, UTC).replace(tzinfo=None)
    except (ValueError, OverflowError, OSError):
        return None


def _time_of_day(cell: str) -> float | None:
    if not (clock := _CLOCK.search(cell)):
        return None
    hours = float(clock[1] or 0)
    if clock[5]:
        hours = hours % 12 + 12 * (clock[5].lower() == "p")
    return hours * 3600 + float(clock[2]) * 60 + float(clock[3].replace(",", ".")) + int(clock[4] or 0) / 1000
