"""The cluster's worker: Faust as a thin shell. Its defaults acknowledge work that failed, so little is left to them."""

import asyncio
import contextlib
import os
import tempfile
import threading
from typing import Any

import faust

from heartward.analysis.monitor import warm_up
from heartward.messages.pipeline import Topic
from heartward.runtime.health import Health
from heartward.runtime.lifecycle import sleep_unless, unless_stopped
from heartward.runtime.logs import get_logger
from heartward.transport.addresses import KafkaSettings, tls_context
from heartward.transport.kafka import (
    CLOSE_DEADLINE_S,
    FAILURES,
    HEARTBEAT_S,
    PROBE_EVERY_S,
    REQUEST_DEADLINE_S,
    SESSION_TIMEOUT_S,
    KafkaLog,
)
from heartward.transport.ports import Record, Sink
from heartward.worker.service import GROUP, analyse_and_send
from heartward.worker.stage import TOPICS, Worker

BATCH_RECORDS = 128
BATCH_WITHIN_S = 0.05
BUFFERED_RECORDS = 256  # beyond these, overload waits on Kafka's disk
COMMIT_EVERY_S = 1.0
STOP_DEADLINE_S = 4.0
EXIT_DEADLINE_S = STOP_DEADLINE_S + CLOSE_DEADLINE_S + 1

log = get_logger(__name__)


async def run_faust_worker(settings: KafkaSettings, stop: asyncio.Event, health: Health) -> None:
    """Owns the process, which ends soon after this does."""
    health.expect("worker")
    # Compiling after joining the group would starve its heartbeats.
    await asyncio.to_thread(warm_up)
    kafka = KafkaLog(settings)
    if not await unless_stopped(stop, kafka.create_topics()):
        return
    async with kafka.sink() as sink:
        with tempfile.TemporaryDirectory(prefix="heartward-worker-") as scratch:
            shell = _Shell(_app(settings, scratch), kafka, sink, health)
            try:
                if await unless_stopped(stop, shell.app.start()):
                    log.info("the worker is running")
                    await shell.watch(stop)
            finally:
                _exit_by_deadline(status=0 if stop.is_set() else 1)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(shell.app.stop(), STOP_DEADLINE_S)


def _exit_by_deadline(status: int) -> None:
    """With Kafka away Faust's thread and tasks can outlast any cancel, and keep a dead worker from being restarted."""
    timer = threading.Timer(EXIT_DEADLINE_S, os._exit, [status])
    timer.daemon = True
    timer.start()


def _app(settings: KafkaSettings, scratch: str) -> faust.App:
    context = tls_context(settings.ca_file) if settings.tls else None
    credentials = settings.sasl and faust.SASLCredentials(
        username=settings.user, password=settings.password, ssl_context=context, mechanism=settings.sasl
    )
    return faust.App(
        settings.name(GROUP),
        broker=[f"kafka://{server}" for server in settings.servers.split(",")],
        broker_credentials=credentials or context,
        broker_session_timeout=SESSION_TIMEOUT_S,
        broker_heartbeat_interval=HEARTBEAT_S,
        broker_rebalance_timeout=SESSION_TIMEOUT_S,
        broker_request_timeout=2 * SESSION_TIMEOUT_S,
        broker_commit_interval=COMMIT_EVERY_S,
        broker_max_poll_records=BATCH_RECORDS,
        broker_check_crcs=False,  # TCP and the broker have checked, and a bad record could not be skipped
        consumer_auto_offset_reset="earliest",
        stream_buffer_maxsize=BUFFERED_RECORDS,
        stream_recovery_delay=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        key_serializer="raw",
        value_serializer="raw",
        web_enabled=False,
        datadir=scratch,
        loop=asyncio.get_running_loop(),
    )


class _Shell:
    def __init__(self, app: faust.App, kafka: KafkaLog, sink: Sink, health: Health) -> None:
        self.app, self._kafka, self._sink, self._health = app, kafka, sink, health
        self._worker = Worker()
        self._turn = asyncio.Lock()
        self._topics = {kafka.settings.name(topic): topic for topic in TOPICS}
        self._busy = False
        app.agent(app.topic(*self._topics), name="analyse", concurrency=1)(self._analyse)
        app.on_partitions_assigned.connect(self._assigned)

    async def _analyse(self, stream: Any) -> None:
        try:
            async for events in stream.noack_take(BATCH_RECORDS, within=BATCH_WITHIN_S):
                messages = [event.message for event in events]
                records = [Record(self._topics[each.topic], each.partition, each.value or b"") for each in messages]
                async with self._turn:
                    await analyse_and_send(self._worker, records, self._sink)
                for event in events:
                    await stream.ack(event)
                self._busy = True
                self._health.progress("worker")
        except Exception as error:
            # Faust would restart the agent and go on past the batch. Stopping leaves it uncommitted.
            await self.app.crash(error)

    async def _assigned(self, app: faust.App, /, *args: Any, **_: Any) -> None:
        own: set[tuple[Topic, int]] = {(self._topics[each.topic], each.partition) for each in args[0]}
        async with self._turn:
            self._worker.keep_only(own)
        log.info("partitions assigned", readings=sorted(place for topic, place in own if topic is Topic.READINGS))

    async def watch(self, stop: asyncio.Event) -> None:
        """Raises if Faust gives up, for the supervisor to restart us."""
        while not await sleep_unless(stop, PROBE_EVERY_S):
            if self.app.crashed or self.app.should_stop:
                raise RuntimeError("the Faust app stopped") from self.app.crash_reason
            busy, self._busy = self._busy, False
            if not busy and await self._caught_up():
                self._health.progress("worker")

    async def _caught_up(self) -> bool:
        """Being idle is healthy only if Kafka answers and has nothing for us."""
        consumer = self.app.consumer
        try:
            async with asyncio.timeout(REQUEST_DEADLINE_S):
                assigned = consumer.assignment()
                ends = await consumer.highwaters(*assigned) if assigned else {}
                positions = {partition: await consumer.position(partition) for partition in ends}
        except (*FAILURES, faust.exceptions.FaustError) as error:
            self._kafka.outage.failed(error)
            return False
        self._kafka.outage.recovered()
        return not self._turn.locked() and not self.app.rebalancing and positions == dict(ends)
