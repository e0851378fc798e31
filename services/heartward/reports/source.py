"""What a report is made from, whether it came from the database or from a file. Times are seconds from the start."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from heartward.recordings.signals import Samples
from heartward.recordings.timeline import Episode, Span

DAY_S = 86_400


@dataclass(frozen=True)
class Clock:
    """Without a start, times are shown as elapsed."""

    start: datetime | None
    duration_s: float

    def at(self, t: float) -> datetime | None:
        if self.start is None or self.start.tzinfo is None:
            return self.start and self.start + timedelta(seconds=t)
        return (self.start.astimezone(UTC) + timedelta(seconds=t)).astimezone(self.start.tzinfo)

    def time(self, t: float, seconds: bool = True) -> str:
        if moment := self.at(t):
            return f"{moment:%H:%M:%S}" if seconds else f"{moment:%H:%M}"
        minutes, rest = divmod(int(t), 60)
        return f"{minutes // 60}:{minutes % 60:02}" + (f":{rest:02}" if seconds else "")

    def day(self, t: float) -> str:
        moment = self.at(t)
        return f"{moment.day} {moment:%b}" if moment else f"day {round(t // DAY_S) + 1}"

    def when(self, t: float, seconds: bool = True, dated: bool = False) -> str:
        """With the day, if the period has more than one."""
        dated |= self.start is not None and self.day(0) != self.day(max(0, self.duration_s - 1))
        return f"{self.day(t)} {self.time(t, seconds)}" if dated else self.time(t, seconds)

    def marks(self, step_s: int) -> list[float]:
        """The times within the period at which the clock shows a multiple of `step_s`."""
        if self.start is None:
            return [float(t) for t in range(0, int(self.duration_s) + 1, step_s)]
        midnight = self.start.replace(hour=0, minute=0, second=0, microsecond=0)
        shown = (midnight + timedelta(seconds=s) for s in range(0, int(self.duration_s) + 2 * DAY_S, step_s))
        # Between two times of one zone Python subtracts what the clock shows, which is wrong across a change of it.
        times = {(m.astimezone(UTC) - self.start if m.tzinfo else m - self.start).total_seconds() for m in shown}
        return sorted(t for t in times if 0 <= t <= self.duration_s)


@dataclass(frozen=True)
class Alarm:
    kind: str
    priority: str
    started: float
    raised: float
    acknowledged: float | None
    resolved: float | None
    verdict: str


@dataclass(frozen=True)
class Ecg:
    names: list[str]
    fs: float
    millivolts: Samples  # one column a lead


@dataclass(frozen=True)
class Source:
    subject: str
    details: list[tuple[str, str]]
    clock: Clock
    recorded: list[Span]
    beats: NDArray[np.void]
    episodes: list[Episode]
    spo2: NDArray[np.float64]  # rows of time and percent
    ecg: Callable[[float, float], Ecg | None]
    alarms: list[Alarm] | None = None  # None for a file, which raises none
