"""What the services ask of a transport. Both runners provide these, so each service is written once."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from heartward.messages.pipeline import Topic


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    # Call it once the message is safe. Without that a QoS 1 message comes again after a reconnect.
    acknowledge: Callable[[], None]


class Publisher(Protocol):
    @property
    def connected(self) -> bool: ...

    @property
    def unsent(self) -> int:
        """Published messages that the socket has not yet taken."""

    def publish(self, topic: str, payload: bytes) -> bool:
        """Sends at most once and never blocks. False means not connected, or too much still unsent."""


class Link(Publisher, Protocol):
    """An MQTT connection that reconnects and resubscribes by itself. Callbacks may come from another thread."""

    def start(
        self, subscriptions: Sequence[str], deliver: Callable[[Delivery], None], will: tuple[str, bytes] | None = None
    ) -> None: ...

    def stop(self) -> None: ...


class Record(NamedTuple):
    topic: Topic
    partition: int
    payload: bytes
    offset: int = -1


Positions = Mapping[tuple[Topic, int], int]


class Source(Protocol):
    """Records in order for each partition, at least once. Neither call raises when the broker is away."""

    @property
    def reachable(self) -> bool:
        """False once the broker has not answered for some seconds, which tells an outage from a quiet topic."""

    async def poll(self, timeout_s: float) -> list[Record]: ...

    async def commit(self, positions: Positions | None = None) -> None:
        """Marks as done the records before these offsets, or else all that `poll` has returned."""


class Unsent(Exception):
    """The broker did not take the records in time. Some of them may still arrive."""


class Sink(Protocol):
    @property
    def partitions(self) -> int: ...

    async def send(self, records: Sequence[Record]) -> Awaitable[object]:
        """Hands the records over. What it returns completes once they would survive a crash. Both may raise Unsent."""


class Log(Protocol):
    """Kafka, or the queues that stand for it. Entering `source` or `sink` waits until the broker answers."""

    def source(self, topics: Sequence[Topic], group: str | None) -> AbstractAsyncContextManager[Source]:
        """Members of a group share its partitions. With no group: every record from now on, and skipping if slow."""

    def sink(self) -> AbstractAsyncContextManager[Sink]: ...
