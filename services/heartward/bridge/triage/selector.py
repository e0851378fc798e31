"""Runs the worker's own analysis at the edge, and sends its reports in place of the signal."""

import contextlib
import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass, field

import msgspec
from prometheus_client import Gauge

from heartward.analysis.monitor import Monitor, warm_up
from heartward.bridge.selection import Batch
from heartward.bridge.triage.archive import Archive
from heartward.bridge.triage.blocks import Blocks
from heartward.bridge.triage.excerpts import Excerpts
from heartward.bridge.triage.fetching import Fetcher
from heartward.messages.findings import Report
from heartward.messages.gateway import Command, CommandResult
from heartward.messages.readings import Waveform
from heartward.radio.link import Unsupported
from heartward.runtime.logs import get_logger

REPORT_EVERY_S = 5.0  # the longest that the server's watchdog allows
# So much ECG with no report means that the analysis has stalled.
STALLED_AFTER_US = 15_000_000
FORGET_AFTER_US = 600_000_000
TRIAGED = ("ecg", "pleth")

TRIAGING = Gauge("heartward_bridge_triaging", "1 while triage works, and 0 once it has failed and everything is sent.")

log = get_logger(__name__)


@dataclass
class _Wearer:
    """One patient, whom a gateway knows only by the id of their ECG device."""

    heard_us: int
    excerpts: Excerpts = field(default_factory=Excerpts)
    unreported: list[Waveform] = field(default_factory=list)
    unreported_us: int = 0


class Triage:
    """A `selection.Selector`. `pairs` gives, for an oximeter, the ECG device that the same patient wears."""

    def __init__(self, archive: Archive, pairs: Mapping[str, str] | None = None) -> None:
        warm_up()
        self._archive, self._pairs = archive, dict(pairs or {})
        self._fetcher = Fetcher(archive)
        self._monitor = Monitor(REPORT_EVERY_S)
        self._blocks = Blocks()
        self._wearers: dict[str, _Wearer] = {}
        self._failed = False
        self._now_us = 0
        TRIAGING.set(1)

    def select(self, tick: Batch, now_us: int) -> list[Batch]:
        self._now_us = now_us
        batches = [tick]
        if not self._failed:
            try:
                batches = self._triage(tick, now_us)
            except Exception:  # whatever went wrong, the server can still watch the patients
                log.exception("triage has failed; all ECG is sent until the bridge is restarted")
                batches = self._give_up(tick)
        return batches + self._fetcher.pieces(now_us)

    def fetch(self, command: Command) -> CommandResult:
        try:
            return self._fetcher.advance(command, self._now_us)
        except sqlite3.Error as error:
            raise Unsupported(f"the stored ECG cannot be read: {error}") from error

    def redate(self, by_us: int, whole_run: bool) -> None:
        """The analysis starts afresh, since it would take a step back in time for a repeat and ignore it."""
        with contextlib.suppress(sqlite3.Error):  # the next tick meets the same fault
            self._archive.add(self._blocks.close_all(), self._now_us)
            if whole_run:
                self._archive.redate(by_us)
        self._monitor.forget(lambda wearer: True)
        self._wearers.clear()

    def close(self) -> None:
        with contextlib.suppress(sqlite3.Error), contextlib.closing(self._archive):
            self._archive.add(self._blocks.close_all(), self._now_us)

    def _triage(self, tick: Batch, now_us: int) -> list[Batch]:
        own = [waveform for waveform in tick.waveforms if waveform.signal in TRIAGED]
        named = [msgspec.structs.replace(waveform, patient=self._name(waveform)) for waveform in own]
        reports = self._monitor.analyse(named)
        blocks = self._blocks.add(own, now_us)
        self._archive.add(blocks, now_us)

        for waveform in own:
            self._heard(waveform, now_us)
        for block in blocks:
            if wearer := self._wearers.get(self._name(block)):
                wearer.excerpts.hold(block)
        reported = {report.patient for report in reports}
        for report in reports:
            self._wearers[report.patient].excerpts.consider(report)
        batches = [
            Batch(measurements=tick.measurements, reports=reports, urgent=True),
            Batch([waveform for waveform in tick.waveforms if waveform.signal not in TRIAGED]),
            *self._excerpts(reported, now_us),
        ]
        for report in reports:
            self._reported(report)
        return [batch for batch in batches if batch.waveforms or batch.measurements or batch.reports]

    def _name(self, waveform: Waveform) -> str:
        return self._pairs.get(waveform.device, waveform.device) if waveform.signal == "pleth" else waveform.device

    def _heard(self, waveform: Waveform, now_us: int) -> None:
        if waveform.signal != "ecg":
            return
        if waveform.device not in self._wearers:
            self._wearers[waveform.device] = _Wearer(now_us)
        wearer = self._wearers[waveform.device]
        wearer.heard_us = now_us
        if wearer.unreported_us > STALLED_AFTER_US:
            raise RuntimeError(f"the analysis of {waveform.device} gives no reports")
        wearer.unreported.append(waveform)
        wearer.unreported_us += waveform.end_us - waveform.start_us

    def _reported(self, report: Report) -> None:
        if wearer := self._wearers.get(report.patient):
            wearer.unreported, wearer.unreported_us = [], 0
        report.patient = ""

    def _excerpts(self, reported: set[str], now_us: int) -> list[Batch]:
        """Routine excerpts wait for a report, so that they make few messages. They take the backlog's lane."""
        batches = []
        for name, wearer in list(self._wearers.items()):
            if name in reported or wearer.excerpts.has_urgent or now_us - wearer.heard_us > REPORT_EVERY_S * 1e6:
                urgent, routine = wearer.excerpts.take(now_us)
                batches += [Batch(urgent, urgent=True), Batch(routine, live=False)]
            if now_us - wearer.heard_us > FORGET_AFTER_US:
                del self._wearers[name]
                self._monitor.forget(name.__eq__)
        return batches

    def _give_up(self, tick: Batch) -> list[Batch]:
        """The server's analysis takes over from the last report, so no second goes unanalysed."""
        self._failed = True
        TRIAGING.set(0)
        in_tick = set(map(id, tick.waveforms))
        earlier = [each for wearer in self._wearers.values() for each in wearer.unreported if id(each) not in in_tick]
        self._wearers.clear()
        return [Batch(earlier + tick.waveforms, tick.measurements)]
