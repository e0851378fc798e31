"""Kafka as `ports.Log`. Every call has a deadline, because aiokafka's own can hang while the broker is away."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError, TopicAlreadyExistsError, for_code

from heartward.messages.pipeline import Topic
from heartward.runtime.logs import Outage, get_logger
from heartward.transport.addresses import KafkaSettings, tls_context
from heartward.transport.ports import Positions, Record, Unsent

REQUEST_DEADLINE_S = 5.0
CLOSE_DEADLINE_S = 2.0
RETRY_S = 1.0
PROBE_EVERY_S = 2.0
# How long a dead member keeps its partitions. Six seconds is the least that a broker allows by default.
SESSION_TIMEOUT_S = 6.0
HEARTBEAT_S = 1.0
FETCH_MAX_BYTES = 8 * 2**20
RETENTION_MS = {Topic.DEAD_LETTERS: 7 * 86_400_000}
DEFAULT_RETENTION_MS = 86_400_000  # the longest outage of the writer that loses nothing
SEGMENT_MS = 3_600_000  # only closed segments expire

FAILURES = (KafkaError, TimeoutError, OSError)

log = get_logger(__name__)


def client_options(settings: KafkaSettings) -> dict[str, Any]:
    options: dict[str, Any] = {"bootstrap_servers": settings.servers, "request_timeout_ms": 10_000}
    if settings.tls:
        options |= {"security_protocol": "SSL", "ssl_context": tls_context(settings.ca_file)}
    if settings.sasl:
        options |= {
            "security_protocol": "SASL_SSL" if settings.tls else "SASL_PLAINTEXT",
            "sasl_mechanism": settings.sasl,
            "sasl_plain_username": settings.user,
            "sasl_plain_password": settings.password,
        }
    return options


class KafkaLog:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.outage = Outage(log, f"Kafka at {settings.servers}", "check that it runs, and the --kafka-* settings")

    async def create_topics(self) -> None:
        """Waits for the broker. Topics that exist are left as they are."""
        while True:
            admin = AIOKafkaAdminClient(**client_options(self.settings))
            try:
                async with asyncio.timeout(3 * REQUEST_DEADLINE_S):
                    await admin.start()
                    await self._create_missing(admin)
                return self.outage.recovered()
            except FAILURES as error:
                self.outage.failed(error)
            finally:
                await _close(admin.close)
            await asyncio.sleep(RETRY_S)

    async def _create_missing(self, admin: AIOKafkaAdminClient) -> None:
        settings, existing = self.settings, set(await admin.list_topics())
        missing = [
            NewTopic(
                settings.name(topic),
                1 if topic is Topic.DEAD_LETTERS else settings.partitions,
                settings.replicas,
                topic_configs={
                    "retention.ms": str(RETENTION_MS.get(topic, DEFAULT_RETENTION_MS)),
                    "segment.ms": str(SEGMENT_MS),
                    "min.insync.replicas": str(settings.replicas // 2 + 1),
                },
            )
            for topic in Topic
            if settings.name(topic) not in existing
        ]
        if missing:
            for _, code, *reason in (await admin.create_topics(missing)).topic_errors:
                if code not in (0, TopicAlreadyExistsError.errno):
                    raise for_code(code)(*reason)

    @contextlib.asynccontextmanager
    async def _started(self, build: Callable[[], Any]) -> AsyncIterator[Any]:
        while True:
            await self.create_topics()
            client = build()
            try:
                try:
                    # Joining a group can take as long as a dead member's session.
                    await asyncio.wait_for(client.start(), 3 * SESSION_TIMEOUT_S)
                except FAILURES as error:
                    self.outage.failed(error)
                    await asyncio.sleep(RETRY_S)
                    continue
                yield client
                return
            finally:
                await _close(client.stop)

    @contextlib.asynccontextmanager
    async def sink(self) -> AsyncIterator["KafkaSink"]:
        # Not idempotent: repeats are harmless here, and an idempotent producer never gives a batch up.
        async with self._started(lambda: AIOKafkaProducer(acks="all", **client_options(self.settings))) as producer:
            partitions = {topic: len(await producer.partitions_for(self.settings.name(topic))) for topic in Topic}
            yield KafkaSink(self, producer, partitions)

    @contextlib.asynccontextmanager
    async def source(self, topics: Sequence[Topic], group: str | None) -> AsyncIterator["KafkaSource"]:
        def build() -> AIOKafkaConsumer:
            return AIOKafkaConsumer(
                *map(self.settings.name, topics),
                group_id=group and self.settings.name(group),
                enable_auto_commit=False,
                auto_offset_reset="earliest" if group else "latest",
                session_timeout_ms=int(SESSION_TIMEOUT_S * 1000),
                heartbeat_interval_ms=int(HEARTBEAT_S * 1000),
                fetch_max_bytes=FETCH_MAX_BYTES,
                **client_options(self.settings),
            )

        async with self._started(build) as consumer:
            source = KafkaSource(self, consumer, grouped=group is not None)
            probing = asyncio.create_task(source.probe_forever())
            try:
                yield source
            finally:
                probing.cancel()


class KafkaSink:
    def __init__(self, kafka: KafkaLog, producer: AIOKafkaProducer, partitions: dict[Topic, int]) -> None:
        self._kafka, self._producer, self._partitions = kafka, producer, partitions

    @property
    def partitions(self) -> int:
        return self._partitions[Topic.READINGS]

    async def send(self, records: Sequence[Record]) -> Awaitable[object]:
        try:
            async with asyncio.timeout(REQUEST_DEADLINE_S):
                acknowledged = asyncio.gather(
                    *[
                        await self._producer.send(
                            self._kafka.settings.name(record.topic),
                            record.payload,
                            partition=record.partition % self._partitions[record.topic],
                        )
                        for record in records
                    ]
                )
                await acknowledged
        except FAILURES as error:
            self._kafka.outage.failed(error)
            raise Unsent from error
        if records:
            self._kafka.outage.recovered()
        return acknowledged


class KafkaSource:
    def __init__(self, kafka: KafkaLog, consumer: AIOKafkaConsumer, grouped: bool) -> None:
        self._kafka, self._consumer, self._grouped = kafka, consumer, grouped
        self._topics = {kafka.settings.name(topic): topic for topic in Topic}
        self._polled: dict[tuple[Topic, int], int] = {}
        self._answered_at = time.monotonic()

    @property
    def reachable(self) -> bool:
        return time.monotonic() - self._answered_at < PROBE_EVERY_S + REQUEST_DEADLINE_S

    async def probe_forever(self) -> None:
        while True:
            await asyncio.sleep(PROBE_EVERY_S)
            if time.monotonic() - self._answered_at < PROBE_EVERY_S:
                continue
            try:
                await asyncio.wait_for(self._consumer.topics(), REQUEST_DEADLINE_S)
            except FAILURES as error:
                self._kafka.outage.failed(error)
            else:
                self._answered()

    async def poll(self, timeout_s: float) -> list[Record]:
        try:
            async with asyncio.timeout(timeout_s + REQUEST_DEADLINE_S):
                fetched = await self._consumer.getmany(timeout_ms=int(timeout_s * 1000))
        except TimeoutError:  # a rebalance holds the call
            return []
        except FAILURES as error:
            self._kafka.outage.failed(error)
            await asyncio.sleep(timeout_s)
            return []
        records = [
            Record(self._topics[message.topic], message.partition, message.value or b"", message.offset)
            for messages in fetched.values()
            for message in messages
        ]
        if records:
            self._answered()
        self._polled |= {(record.topic, record.partition): record.offset + 1 for record in records}
        return records

    async def commit(self, positions: Positions | None = None) -> None:
        if positions is None:
            positions, self._polled = self._polled, {}
        named = {
            TopicPartition(self._kafka.settings.name(topic), partition): offset
            for (topic, partition), offset in positions.items()
        }
        ours = {partition: named[partition] for partition in self._consumer.assignment() & named.keys()}
        if ours and self._grouped:
            # A commit that fails costs only a repeat, which changes nothing.
            with contextlib.suppress(*FAILURES):
                await asyncio.wait_for(self._consumer.commit(ours), CLOSE_DEADLINE_S)

    def _answered(self) -> None:
        self._answered_at = time.monotonic()
        self._kafka.outage.recovered()


async def _close(close: Callable[[], Awaitable[None]]) -> None:
    with contextlib.suppress(*FAILURES):
        await asyncio.wait_for(close(), CLOSE_DEADLINE_S)
