"""Who is on call at a given moment."""

from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from msgspec import Struct

from heartward.alarms.checks import Invalid, check_id

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
MAX_ENTRIES = 500


class Shift(Struct, frozen=True):
    """Weekly, by the rota's wall clock. An `end` that is not after `start` lies on the next day."""

    receiver_id: str
    start: time
    end: time
    days: tuple[str, ...] = DAYS


class Override(Struct, frozen=True):
    """Replaces the shifts for a while. A time with no zone is in the rota's. Of two at once, the later listed wins."""

    receiver_id: str
    start: datetime
    end: datetime


class Rota(Struct, frozen=True):
    id: str
    time_zone: str
    shifts: tuple[Shift, ...] = ()
    overrides: tuple[Override, ...] = ()

    def on_call(self, now: datetime) -> list[str]:
        for override in reversed(self.overrides):
            if self.instant(override.start) <= now < self.instant(override.end):
                return [override.receiver_id]
        # Comparing wall clocks leaves no hole when daylight saving skips or repeats an hour.
        local = now.astimezone(ZoneInfo(self.time_zone))
        today, yesterday, clock = DAYS[local.weekday()], DAYS[(local - timedelta(days=1)).weekday()], local.time()
        return [
            shift.receiver_id
            for shift in self.shifts
            if (today in shift.days and shift.start <= clock and (clock < shift.end or shift.end <= shift.start))
            or (yesterday in shift.days and clock < shift.end <= shift.start)
        ]

    def instant(self, moment: datetime) -> datetime:
        return moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(self.time_zone))

    def check(self) -> None:
        check_id("id", self.id)
        check_time_zone("time_zone", self.time_zone)
        for field, entries in (("shifts", self.shifts), ("overrides", self.overrides)):
            if len(entries) > MAX_ENTRIES:
                raise Invalid(field, f"at most {MAX_ENTRIES}")
        for shift in self.shifts:
            if not shift.days or not set(shift.days) <= set(DAYS):
                raise Invalid("days", f"choose from {', '.join(DAYS)}")
            if shift.start.tzinfo or shift.end.tzinfo:
                raise Invalid("start", "a shift's times are in the rota's time zone, and carry none of their own")
        for override in self.overrides:
            if self.instant(override.end) <= self.instant(override.start):
                raise Invalid("end", "an override must end after it starts")


def check_time_zone(field: str, name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise Invalid(field, f"{name[:60]!r} is no time zone; use a name like Europe/Berlin") from None
    return name
