"""Runs ingest between its links, the log and the database. Each has a loop, so that one that is down stops no other."""

import asyncio
import collections
import contextlib
import time
from collections.abc import Awaitable, Callable, Sequence

from heartward.ingest.directory import Directory
from heartward.ingest.receipts import Receipts
from heartward.ingest.stage import Ingest, Tick
from heartward.messages.encoding import encode
from heartward.messages.gateway import TOPIC_ROOT, Channel, Command, Receipt
from heartward.runtime.clock import Every, now_us
from heartward.runtime.health import Health
from heartward.runtime.lifecycle import run_together, sleep_unless, unless_stopped
from heartward.runtime.logs import get_logger
from heartward.store.commands import open_commands
from heartward.store.database import Database, Unavailable
from heartward.store.gateways import read_directory, record_sightings, registry_version
from heartward.store.migrate import apply_migrations
from heartward.store.progress import record_progress
from heartward.transport.ports import Delivery, Link, Log, Sink, Unsent

TICK_S = 0.1
REGISTRY_EVERY_S = 0.5  # how soon a new assignment or command takes effect
PROGRESS_EVERY_S = 2.0
PROMPT_S = 5.0
REPEAT_COMMAND_S = 5.0
RESEND_S = 0.5
MAX_INBOX_BYTES = 64 * 2**20
SUBSCRIPTIONS = [f"{TOPIC_ROOT}/+/up/#"]

log = get_logger(__name__)


async def run_ingest(
    database_url: str, links: Sequence[Link], topics: Log, stop: asyncio.Event, health: Health
) -> None:
    await _Service(Database(database_url), links, stop, health).run(topics)


class _Service:
    def __init__(self, database: Database, links: Sequence[Link], stop: asyncio.Event, health: Health) -> None:
        self._database, self._links, self._stop, self._health = database, links, stop, health
        self._directory = Directory()
        self._version = -1
        self._stage = Ingest(self._directory)
        self._receipts = Receipts()
        self._inbox: collections.deque[tuple[Delivery, int]] = collections.deque()
        self._bytes_in = self._bytes_out = 0  # one for each thread to write
        self._acknowledgements: list[Callable[[], None]] = []
        self._unconfirmed: collections.deque[tuple[asyncio.Future[object], Tick, list[Callable[[], None]]]]
        self._unconfirmed = collections.deque()
        self._held_up = True
        self._taken_in = time.monotonic()
        self._greeted: set[Link] = set()
        self._commands_sent: dict[int, float] = {}

    async def run(self, topics: Log) -> None:
        self._health.expect("ingest")
        try:
            # Without the assignments nobody's readings could be placed; until then the gateways spool.
            if not await unless_stopped(self._stop, self._read_registry_first()):
                return
            for link in self._links:
                link.start(SUBSCRIPTIONS, self._deliver)
            log.info("ingest is running")
            await run_together(self._produce(topics), self._keep_intake_going(), self._keep_registry())
        finally:
            for link in self._links:
                await asyncio.to_thread(link.stop)
            self._database.close()

    def _deliver(self, delivery: Delivery) -> None:
        if self._bytes_in - self._bytes_out < MAX_INBOX_BYTES:
            self._bytes_in += len(delivery.payload)
            self._inbox.append((delivery, now_us()))

    def _intake(self) -> None:
        self._greet()
        self._taken_in = time.monotonic()
        for _ in range(len(self._inbox)):
            delivery, received_us = self._inbox.popleft()
            self._bytes_out += len(delivery.payload)
            if not self._stage.full:
                self._acknowledgements.append(delivery.acknowledge)
            if asking := self._stage.accept(delivery.topic, delivery.payload, received_us):
                gateway, status_us = asking
                self._publish(Channel.RECEIPTS.topic(gateway), Receipt(now_us(), status_us=status_us))

    def _greet(self) -> None:
        """Gateways whose statuses went unheard hold their readings back, and would go on so until the next one."""
        connected = {link for link in self._links if link.connected}
        for link in connected - self._greeted:
            for gateway in self._directory.gateways():
                link.publish(Channel.RECEIPTS.topic(gateway), encode(Receipt(now_us())))
        self._greeted = connected

    async def _keep_intake_going(self) -> None:
        """While Kafka holds the other loop up, statuses still come through: they tell whose fault a silence is."""
        while not await sleep_unless(self._stop, 5 * TICK_S):
            if self._held_up:
                self._intake()

    async def _produce(self, topics: Log) -> None:
        async with contextlib.AsyncExitStack() as stack:
            opening = asyncio.ensure_future(stack.enter_async_context(topics.sink()))
            if not await unless_stopped(self._stop, opening):
                return
            sink = opening.result()
            while True:
                started, stopping = time.monotonic(), self._stop.is_set()
                self._intake()
                tick, acknowledgements = self._stage.take(sink.partitions), self._acknowledgements
                self._acknowledgements, self._held_up = [], True
                safe = await self._send(sink, tick)
                self._held_up = False
                if safe is None:
                    return
                self._unconfirmed.append((asyncio.ensure_future(safe), tick, acknowledgements))
                self._confirm(everything=stopping)
                if stopping:
                    return
                if all(link.connected for link in self._links):
                    self._health.progress("ingest")
                await asyncio.sleep(max(0.0, started + TICK_S - time.monotonic()))

    async def _send(self, sink: Sink, tick: Tick) -> Awaitable[object] | None:
        while True:
            try:
                safe = await sink.send(tick.records)
            except Unsent:
                if await sleep_unless(self._stop, RESEND_S):
                    return None
            else:
                tick.records = []
                return safe

    def _confirm(self, everything: bool) -> None:
        while self._unconfirmed and self._unconfirmed[0][0].done():
            safe, tick, acknowledgements = self._unconfirmed.popleft()
            if safe.exception() is None:  # otherwise the gateways send it again
                self._receipts.add(tick, now_us())
            for acknowledge in acknowledgements:
                acknowledge()
        for gateway, receipt in self._receipts.take_due(now_us(), everything):
            self._publish(Channel.RECEIPTS.topic(gateway), receipt)

    def _publish(self, topic: str, message: Receipt | Command) -> None:
        payload = encode(message)
        for link in self._links:
            link.publish(topic, payload)

    async def _read_registry_first(self) -> None:
        await self._database.insist(apply_migrations)
        self._directory.load(*await self._database.insist(read_directory))

    async def _keep_registry(self) -> None:
        progress = Every(PROGRESS_EVERY_S, at_once=True)
        while not await sleep_unless(self._stop, REGISTRY_EVERY_S):
            with contextlib.suppress(Unavailable):
                if (version := await self._database.run(registry_version)) != self._version:
                    self._directory.load(*await self._database.run(read_directory))
                    self._version = version
                taken = time.monotonic()
                await self._database.run(record_sightings, self._stage.take_sightings())
                self._carry(await self._database.run(open_commands))
                # The watchdog reads this as "gateways are being heard", so it does not depend on Kafka.
                # A starved ingest must not say so on old sightings, or the gateways would get the blame.
                prompt = time.monotonic() - min(taken, self._taken_in) < PROMPT_S
                if prompt and all(link.connected for link in self._links) and progress.due():
                    await self._database.run(record_progress, "ingest")

    def _carry(self, commands: list[tuple[str, Command]]) -> None:
        now = time.monotonic()
        sent = {command.id: self._commands_sent.get(command.id, -REPEAT_COMMAND_S) for _, command in commands}
        for gateway, command in commands:
            if now - sent[command.id] >= REPEAT_COMMAND_S:
                self._publish(Channel.COMMANDS.topic(gateway), command)
                sent[command.id] = now
        self._commands_sent = sent
