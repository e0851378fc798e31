"""The kinds of input that several routes take, with their limits."""

import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from fastapi import Query
from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field

from heartward.store.database import to_us
from heartward.store.registry import MAX_TEXT, Refused

MAX_PERIOD = timedelta(days=31)


class Form(BaseModel):
    """A misspelt field is refused, not ignored."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _one_line(text: str) -> str:
    if any(letter < " " for letter in text):
        raise ValueError("no line breaks or control characters")
    return unicodedata.normalize("NFC", text.strip())  # wards are compared by name


def _in_our_era(time: datetime) -> datetime:
    if not 1970 <= time.year < 2200:
        raise ValueError("must be from 1970 to 2199")
    return time.astimezone(UTC)


def _known_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("must be a time zone such as Europe/Berlin or UTC") from None


Zone = Annotated[str, Field(max_length=64), AfterValidator(_known_zone)]
Line = Annotated[str, Field(max_length=MAX_TEXT), AfterValidator(_one_line)]
Time = Annotated[AwareDatetime, AfterValidator(_in_our_era)]


@dataclass(frozen=True)
class Period:
    start: Annotated[Time, Query(description="ISO 8601, with an offset or Z")]
    end: Annotated[Time, Query(description="at most 31 days after the start")]

    def __post_init__(self) -> None:
        if self.end <= self.start:
            raise Refused("end", "must be after the start")
        self.limit_to(MAX_PERIOD, f"{MAX_PERIOD.days} days")

    def limit_to(self, longest: timedelta, in_words: str) -> None:
        if self.end - self.start > longest:
            raise Refused("end", f"must be at most {in_words} after the start")

    @property
    def us(self) -> tuple[int, int]:
        return to_us(self.start), to_us(self.end)
