"""Runs the writer between the log and the database. Offsets are committed only for what the database has."""

import asyncio
import contextlib
import time

from prometheus_client import Counter, Gauge

from heartward.messages.pipeline import Topic
from heartward.runtime.clock import Every, now_us
from heartward.runtime.health import Health
from heartward.runtime.lifecycle import run_together, sleep_unless, unless_stopped
from heartward.runtime.logs import get_logger
from heartward.store.database import Connection, Database, Unavailable
from heartward.store.findings import write_measurements, write_reports, write_status
from heartward.store.migrate import apply_migrations
from heartward.store.progress import record_metrics, record_progress
from heartward.store.retention import Retention, expire
from heartward.store.waveforms import write_waveforms
from heartward.transport.ports import Log, Sink, Source, Unsent
from heartward.writer.stage import TOPICS, Batch, Writer

GROUP = "writer"
BLOCK_S = 10.0
PRESSING_EVERY_S = 2.0
POLL_S = 0.25  # a pause between polls makes fewer and larger fetches
BEHIND_BYTES = 2**20  # a poll this large suggests that more is waiting
EXPIRE_EVERY_S = 3600.0
EXPIRE_RETRY_S = 30.0

SAMPLES = Counter("heartward_writer_samples", "Samples stored, counting one for all leads")
LAG = Gauge("heartward_writer_lag_seconds", "From ingest receiving a reading to the writer having it", ["topic"])

log = get_logger(__name__)


async def run_writer(database_url: str, retention: Retention, topics: Log, stop: asyncio.Event, health: Health) -> None:
    health.expect("writer")
    database = Database(database_url)
    try:
        async with contextlib.AsyncExitStack() as stack:

            async def connect() -> tuple[Source, Sink]:
                await database.insist(apply_migrations)
                sink = await stack.enter_async_context(topics.sink())
                return await stack.enter_async_context(topics.source(TOPICS, GROUP)), sink

            if await unless_stopped(stop, connecting := asyncio.ensure_future(connect())):
                log.info("the writer is running")
                writing = _Loop(database, *connecting.result(), health).run(stop)
                await run_together(writing, _expire_hourly(database_url, retention, stop))
    finally:
        database.close()


def store(connection: Connection, batch: Batch) -> int:
    """Returns how many samples were new."""
    with connection.transaction():
        write_status(connection, batch.status)
        write_measurements(connection, batch.measurements)
        write_reports(connection, batch.reports)
        write_reports(connection, batch.late_reports, late=True)
        return write_waveforms(connection, batch.waveforms)


class _Loop:
    def __init__(self, database: Database, source: Source, sink: Sink, health: Health) -> None:
        self._database, self._source, self._sink, self._health = database, source, sink, health
        self._writer = Writer()
        self._samples, self._counted_since = 0, time.monotonic()
        self._lags_s: dict[Topic, float] = {}

    async def run(self, stop: asyncio.Event) -> None:
        block, pressing = Every(BLOCK_S), Every(PRESSING_EVERY_S)
        while not stop.is_set():
            behind = await self._read(POLL_S)
            if self._writer.full or block.due():
                await self._write(self._writer.take_all())
                await self._record_metrics()
            elif pressing.due():
                await self._write(self._writer.take_pressing())
            elif not behind:
                await sleep_unless(stop, POLL_S)
        await self._read(0)
        await self._write(self._writer.take_all())

    async def _read(self, timeout_s: float) -> bool:
        records = await self._source.poll(timeout_s)
        self._writer.add(records)
        for topic, received_us in self._writer.received_us.items():
            self._lags_s[topic] = max(0, now_us() - received_us) / 1e6
            LAG.labels(topic).set(self._lags_s[topic])
        self._writer.received_us.clear()
        if backlog := self._writer.take_backlog():
            await self._write(backlog)
        return backlog is not None or sum(len(record.payload) for record in records) > BEHIND_BYTES

    async def _write(self, batch: Batch) -> None:
        samples = await self._database.insist(store, batch)
        SAMPLES.inc(samples)
        self._samples += samples
        with contextlib.suppress(Unsent):  # they have been logged and counted
            await self._sink.send(batch.dead)
        await self._source.commit(batch.positions)
        if self._source.reachable:
            self._health.progress("writer")
            await self._database.insist(record_progress, "writer")

    async def _record_metrics(self) -> None:
        metrics = {"samples_per_s": self._samples / (time.monotonic() - self._counted_since)}
        metrics |= {f"{topic}_lag_s": lag_s for topic, lag_s in self._lags_s.items()}
        self._samples, self._counted_since, self._lags_s = 0, time.monotonic(), {}
        await self._database.insist(record_metrics, "writer", metrics)


async def _expire_hourly(database_url: str, retention: Retention, stop: asyncio.Event) -> None:
    """Dropping a chunk can time out on a lock or deadlock with an insert. Whichever side loses tries again."""
    database, pause_s = Database(database_url), EXPIRE_RETRY_S
    while not await sleep_unless(stop, pause_s):
        try:
            await database.run(expire, retention)
            pause_s = EXPIRE_EVERY_S
        except Unavailable:
            pause_s = EXPIRE_RETRY_S
        finally:
            database.close()
