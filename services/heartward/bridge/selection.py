"""The seam between what a tick measured and what goes up."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from heartward.messages.findings import BEAT, TREND_US, Report
from heartward.messages.gateway import Command, CommandResult
from heartward.messages.readings import Measurement, Waveform
from heartward.radio.link import Unsupported


@dataclass
class Batch:
    """Becomes one uplink, or several if it is large."""

    waveforms: list[Waveform] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    urgent: bool = False  # overtakes everything else that waits
    live: bool = True  # False for what is not the patient's present state; it takes the backlog's lane
    on_safe: Callable[[], None] | None = None  # called once the server has confirmed all of it

    def move(self, by_us: int) -> None:
        """Adds to every time in it."""
        for waveform in self.waveforms:
            waveform.start_us += by_us
            waveform.end_us += by_us
        for measurement in self.measurements:
            measurement.time_us += by_us
        for report in self.reports:
            _move_report(report, by_us)


def _move_report(report: Report, by_us: int) -> None:
    report.time_us += by_us
    for condition in report.conditions:
        condition.start_us += by_us
        condition.raised_us += by_us
        condition.end_us = condition.end_us and condition.end_us + by_us
    beats = np.frombuffer(report.beats, BEAT).copy()
    beats["time_us"] += by_us
    report.beats = beats.tobytes()
    if report.trend:
        report.trend.start_us += round(by_us / TREND_US) * TREND_US


class Selector(Protocol):
    """All calls come from the bridge's one thread."""

    def select(self, tick: Batch, now_us: int) -> list[Batch]:
        """Called every tick, also with nothing in it."""

    def fetch(self, command: Command) -> CommandResult:
        """Called every tick for each open `fetch`, until it answers with a final state or raises Unsupported."""

    def redate(self, by_us: int, whole_run: bool) -> None:
        """Later ticks' times are moved. With `whole_run`, those since the bridge started were wrong by as much."""

    def close(self) -> None: ...


class Everything:
    """Streams all that is measured."""

    def select(self, tick: Batch, now_us: int) -> list[Batch]:
        return [tick]

    def fetch(self, command: Command) -> CommandResult:
        raise Unsupported("this gateway streams all of its ECG, and keeps none to fetch")

    def redate(self, by_us: int, whole_run: bool) -> None:
        """It holds nothing."""

    def close(self) -> None:
        """It holds nothing."""
