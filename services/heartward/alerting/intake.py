"""Reads findings, judges them, and notes which devices they come from and how late."""

import asyncio
import contextlib
import time
from collections import deque

from prometheus_client import Counter

from heartward.alarms.alarm import Sighting
from heartward.alarms.judge import Judge
from heartward.alarms.kinds import kind_of
from heartward.alarms.routing import Directory
from heartward.alerting.keeper import Keeper
from heartward.messages.findings import Findings
from heartward.messages.pipeline import Topic
from heartward.runtime.health import Health
from heartward.transport.ports import Log, Positions, Record, Source, Unsent
from heartward.transport.records import from_record

POLL_S = 0.25
ADOPT_EVERY_S = 2.0
COMMIT_EVERY_S = 1.0
# Judging with the built-in limits is better than not judging, if the database is away at the start.
SETTINGS_WAIT_S = 5.0
MAX_DEAD_LETTERS = 100

REPORTS = Counter("heartward_alerting_reports", "Reports that were judged")


class Intake:
    def __init__(self, log: Log, keeper: Keeper) -> None:
        self._log, self._keeper = log, keeper
        self.live, self._late = Judge(), Judge(late=True)
        self._directory: Directory | None = None
        self._source: Source | None = None
        self._dead_letters: asyncio.Queue[Record] = asyncio.Queue(MAX_DEAD_LETTERS)
        self._adopted = 0.0
        self._lags_s: list[float] = []
        self.seen: dict[str, float] = {}  # for each device, on the monotonic clock
        self.analysed: dict[str, float] = {}  # each patient's last report, likewise
        self.reports = 0

    @property
    def reachable(self) -> bool:
        return self._source is not None and self._source.reachable

    def take_lag_s(self) -> float | None:
        """The worst since the last call, or None if nothing came."""
        lags_s, self._lags_s = self._lags_s, []
        return max(lags_s, default=None)

    async def read(self, stop: asyncio.Event, health: Health) -> None:
        keeper = self._keeper
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(keeper.loaded.wait(), SETTINGS_WAIT_S)
        async with self._log.source([Topic.FINDINGS], "alerting") as source:
            self._source = source
            # Findings are committed only once the database has all that came of them, so a kill loses nothing.
            uncommitted: deque[tuple[int, Positions]] = deque()
            positions: dict[tuple[Topic, int], int] = {}
            safe: dict[tuple[Topic, int], int]
            committed = time.monotonic()
            while not stop.is_set():
                records = await source.poll(POLL_S)
                self._catch_up()
                keeper.submit([sighting for record in records for sighting in self._judge(record)])
                positions |= {(record.topic, record.partition): record.offset + 1 for record in records}
                if source.reachable:
                    health.progress("findings")
                if time.monotonic() - committed >= COMMIT_EVERY_S or stop.is_set():
                    committed = time.monotonic()
                    if uncommitted and uncommitted[-1][0] == keeper.submitted:
                        positions = {**uncommitted.pop()[1], **positions}
                    uncommitted.append((keeper.submitted, positions))
                    positions, safe = {}, {}
                    while uncommitted and uncommitted[0][0] <= keeper.recorded:
                        safe.update(uncommitted.popleft()[1])
                    if safe and source.reachable:
                        await source.commit(safe)

    async def set_aside(self) -> None:
        """Runs until cancelled, beside `read`, which therefore never waits for Kafka to take a dead letter."""
        letter = await self._dead_letters.get()
        async with self._log.sink() as sink:
            while True:
                with contextlib.suppress(Unsent):
                    await sink.send([letter])
                letter = await self._dead_letters.get()

    def _catch_up(self) -> None:
        keeper = self._keeper
        if self._directory is not keeper.directory:
            self._directory = keeper.directory
            self.live.use(keeper.directory)
            self._late.use(keeper.directory)
        # Only when the alarms at hand have caught up with the judge, or it would take back what it has just ended.
        if time.monotonic() - self._adopted >= ADOPT_EVERY_S and keeper.current:
            self._adopted = time.monotonic()
            ongoing = (alarm for alarm in keeper.alarms() if alarm.ongoing)
            self.live.adopt(alarm for alarm in ongoing if kind_of(alarm.kind).judged_by == "findings")

    def _judge(self, record: Record) -> list[Sighting]:
        dead: list[Record] = []
        findings = from_record("alerting", record, Findings, dead)
        with contextlib.suppress(asyncio.QueueFull):
            for letter in dead:
                self._dead_letters.put_nowait(letter)
        if findings is None:
            return []
        REPORTS.inc(len(findings.reports))
        self.reports += len(findings.reports)
        if findings.late:
            return self._late.judge(findings)
        now, seen, analysed = time.monotonic(), self.seen, self.analysed
        for report in findings.reports:
            seen[report.device] = analysed[report.patient] = now
        for measurement in findings.measurements:
            seen[measurement.device] = now
        self._lags_s.append(time.time() - (findings.received_us - findings.transit_us) / 1e6)
        return self.live.judge(findings)
