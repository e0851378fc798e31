"""The standalone runner's stand-ins for Kafka and MQTT, within one process."""

import asyncio
import collections
import contextlib
import itertools
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from paho.mqtt.client import topic_matches_sub

from heartward.messages.pipeline import Topic
from heartward.transport.ports import Delivery, Positions, Record, Unsent

# Past this a topic refuses records, and readings wait in the gateway's spool.
MAX_TOPIC_BYTES = 32 * 2**20
# How far back a topic with no group reaches, for a reader that comes late.
UNREAD_RECORDS = 100
POLL_RECORDS = 200


@dataclass
class _Queue:
    records: collections.deque[Record] = field(default_factory=collections.deque)
    size: int = 0
    end: int = 0
    committed: dict[str, int] = field(default_factory=dict)
    dispensable: set[str] = field(default_factory=set)
    # The offsets of each send that is not yet safe.
    waiting: collections.deque[tuple[range, asyncio.Future[None]]] = field(default_factory=collections.deque)

    @property
    def start(self) -> int:
        return self.end - len(self.records)

    def make_room(self) -> bool:
        """Gives up the oldest records that only dispensable groups still lack. Their senders hear that they failed."""
        needed = min((at for group, at in self.committed.items() if group not in self.dispensable), default=self.end)
        while self.size > MAX_TOPIC_BYTES and self.start < needed:
            self.size -= len(self.records.popleft().payload)
        while self.waiting and self.waiting[0][0].start < self.start:
            if not (future := self.waiting.popleft()[1]).done():
                future.set_exception(Unsent())
        return self.size <= MAX_TOPIC_BYTES

    def trim(self) -> None:
        done = min(self.committed.values(), default=self.end)
        while self.waiting and self.waiting[0][0].stop <= done:
            if not (future := self.waiting.popleft()[1]).done():
                future.set_result(None)
        while self.start < done and (len(self.records) > UNREAD_RECORDS or self.size > MAX_TOPIC_BYTES // 4):
            self.size -= len(self.records.popleft().payload)


class LocalLog:
    """Bounded queues with one partition. Nothing here survives a crash, so a record is safe only once every group
    has committed it."""

    partitions = 1

    def __init__(self) -> None:
        self._queues = {topic: _Queue() for topic in Topic}
        self._readers: set[asyncio.Event] = set()

    def expect(self, group: str, topics: Sequence[Topic], *, dispensable: bool = False) -> None:
        """Keeps records for a group that has yet to start. One that is `dispensable` never holds the others up."""
        for topic in topics:
            if dispensable:
                self._queues[topic].dispensable.add(group)
            self._queues[topic].committed.setdefault(group, self._queues[topic].start)

    @contextlib.asynccontextmanager
    async def sink(self) -> AsyncIterator["LocalLog"]:
        yield self

    async def send(self, records: Sequence[Record]) -> Awaitable[object]:
        queues = [self._queues[topic] for topic in {record.topic for record in records}]
        if any(queue.size > MAX_TOPIC_BYTES and not queue.make_room() for queue in queues):
            raise Unsent
        firsts = [queue.end for queue in queues]
        for record in records:
            queue = self._queues[record.topic]
            queue.records.append(Record(record.topic, 0, record.payload, queue.end))
            queue.end += 1
            queue.size += len(record.payload)
        safe = [asyncio.get_running_loop().create_future() for _ in queues]
        for queue, first, future in zip(queues, firsts, safe, strict=True):
            queue.waiting.append((range(first, queue.end), future))
            queue.trim()
        for arrived in self._readers:
            arrived.set()
        all_safe = asyncio.gather(*safe)
        # Not every sender waits for this, and asyncio would log a failure that nobody has looked at.
        all_safe.add_done_callback(lambda done: done.cancelled() or done.exception())
        return all_safe

    @contextlib.asynccontextmanager
    async def source(self, topics: Sequence[Topic], group: str | None) -> AsyncIterator["LocalSource"]:
        if group:
            self.expect(group, topics)
        source = LocalSource({topic: self._queues[topic] for topic in topics}, group)
        self._readers.add(source.arrived)
        try:
            yield source
        finally:
            self._readers.remove(source.arrived)


class LocalSource:
    reachable = True

    def __init__(self, queues: dict[Topic, _Queue], group: str | None) -> None:
        self._queues, self._group = queues, group
        self._next = {topic: queue.committed[group] if group else queue.end for topic, queue in queues.items()}
        self.arrived = asyncio.Event()

    async def poll(self, timeout_s: float) -> list[Record]:
        await asyncio.sleep(0)  # a reader that is behind must not starve the other stages
        if all(self._next[topic] == queue.end for topic, queue in self._queues.items()):
            self.arrived.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.arrived.wait(), timeout_s)
        records: list[Record] = []
        for topic, queue in self._queues.items():
            skip = max(0, self._next[topic] - queue.start)
            taken = list(itertools.islice(queue.records, skip, skip + POLL_RECORDS))
            self._next[topic] = queue.start + skip + len(taken)
            records += taken
        return records

    async def commit(self, positions: Positions | None = None) -> None:
        offsets = self._next if positions is None else {topic: offset for (topic, _), offset in positions.items()}
        for topic, offset in offsets.items():
            if self._group:
                self._queues[topic].committed[self._group] = offset
                self._queues[topic].trim()


class LocalBroker:
    """Hands each message straight to the links that subscribe to it."""

    def __init__(self) -> None:
        self.subscribers: dict[LocalLink, tuple[Sequence[str], Callable[[Delivery], None]]] = {}

    def link(self) -> "LocalLink":
        return LocalLink(self)

    def route(self, topic: str, payload: bytes) -> None:
        for subscriptions, deliver in list(self.subscribers.values()):
            if any(topic_matches_sub(subscription, topic) for subscription in subscriptions):
                deliver(Delivery(topic, payload, lambda: None))


class LocalLink:
    unsent = 0

    def __init__(self, broker: LocalBroker) -> None:
        self._broker = broker
        self._will: tuple[str, bytes] | None = None

    @property
    def connected(self) -> bool:
        return self in self._broker.subscribers

    def start(
        self, subscriptions: Sequence[str], deliver: Callable[[Delivery], None], will: tuple[str, bytes] | None = None
    ) -> None:
        self._will = will
        self._broker.subscribers[self] = (subscriptions, deliver)

    def publish(self, topic: str, payload: bytes) -> bool:
        if self.connected:
            self._broker.route(topic, payload)
        return self.connected

    def stop(self) -> None:
        if self._broker.subscribers.pop(self, None) and self._will:
            self._broker.route(*self._will)
