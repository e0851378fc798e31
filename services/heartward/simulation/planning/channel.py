"""One IEEE 802.15.4 channel at 2.4 GHz, and the stations that share it. Times are in milliseconds.

Every station hears every other. Frames that overlap are both lost. They overlap for two reasons: a radio is deaf
while it turns from listening to sending, and the pause before an acknowledgement is long enough to look like a free
channel.
"""

import itertools
import random
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import simpy

Result = TypeVar("Result")
Steps = Generator[simpy.Event, Any, Result]

SYMBOL_MS = 0.016
BYTE_MS = 2 * SYMBOL_MS
SENSE_MS = 8 * SYMBOL_MS
TURNAROUND_MS = 12 * SYMBOL_MS
BACKOFF_PERIOD_MS = 20 * SYMBOL_MS
ACK_WAIT_MS = 54 * SYMBOL_MS
PHY_BYTES = 6  # preamble, start of frame, length
MAC_BYTES = 11  # control, sequence, PAN, two short addresses, checksum
MAX_PAYLOAD_BYTES = 127 - MAC_BYTES
ACK_MS = (PHY_BYTES + 5) * BYTE_MS
# The unit of system B's backoffs: ten ticks of its 32 kHz timer.
SLOT_MS = 0.3125


def airtime_ms(payload_bytes: int) -> float:
    return (PHY_BYTES + MAC_BYTES + payload_bytes) * BYTE_MS


def exchange_ms(payload_bytes: int) -> float:
    """How long a frame and its acknowledgement hold the channel."""
    return airtime_ms(payload_bytes) + TURNAROUND_MS + ACK_MS


@dataclass(slots=True)
class Packet:
    payload_bytes: int
    made_ms: float
    urgent: bool = False
    burst_left_ms: float = 0.0
    arrived_ms: float | None = None


class Access(Protocol):
    """A medium access rule."""

    yields_to_urgent: bool

    def backoffs(self, packet: Packet, rng: random.Random) -> Iterator[float]:
        """The wait before each look at the channel. When they run out, the attempt has failed."""


class BMac:
    """Always-listening B-MAC, with the backoffs of TinyOS's CC2420 driver. It never gives up on a busy channel."""

    yields_to_urgent = False
    FIRST_SLOTS = (1, 32)
    CONGESTION_SLOTS = (1, 8)
    MEAN_FIRST_MS = SLOT_MS * sum(FIRST_SLOTS) / 2

    def backoffs(self, packet: Packet, rng: random.Random) -> Iterator[float]:
        yield SLOT_MS * rng.uniform(*self.FIRST_SLOTS)
        while True:
            yield SLOT_MS * rng.uniform(*self.CONGESTION_SLOTS)


class PMac(BMac):
    """B-MAC, but an urgent packet looks again after one slot, and whoever overhears it sleeps through its burst."""

    yields_to_urgent = True

    def backoffs(self, packet: Packet, rng: random.Random) -> Iterator[float]:
        usual = super().backoffs(packet, rng)
        return itertools.chain([next(usual)], itertools.repeat(SLOT_MS)) if packet.urgent else usual


class CsmaCa:
    """The standard's unslotted CSMA-CA with its default exponents, which ZigBee uses."""

    yields_to_urgent = False
    EXPONENTS = (3, 4, 5, 5, 5)

    def backoffs(self, packet: Packet, rng: random.Random) -> Iterator[float]:
        return (BACKOFF_PERIOD_MS * rng.randrange(2**exponent) for exponent in self.EXPONENTS)


@dataclass(slots=True)
class _Frame:
    intact: bool


@dataclass
class Channel:
    rng: random.Random
    loss: float = 0.0
    clock: simpy.Environment = field(default_factory=simpy.Environment)
    stations: list["Station"] = field(default_factory=list)
    _on_air: list[_Frame] = field(default_factory=list)
    _busy_until_ms: float = float("-inf")

    def was_clear(self) -> bool:
        """Whether nothing was on the air during the carrier sense that ends now."""
        return self._busy_until_ms <= self.clock.now - SENSE_MS

    def carry(self, duration_ms: float) -> Steps[bool]:
        """Puts a frame on the air, and says whether it could be read."""
        frame = _Frame(intact=not self._on_air and self.rng.random() >= self.loss)
        for other in self._on_air:
            other.intact = False
        self._on_air.append(frame)
        self._busy_until_ms = max(self._busy_until_ms, self.clock.now + duration_ms)
        yield self.clock.timeout(duration_ms)
        self._on_air = [other for other in self._on_air if other is not frame]
        return frame.intact


class Station:
    """A radio that sends one packet at a time, and counts how long it was on to do so."""

    def __init__(self, channel: Channel, access: Access, retries: int) -> None:
        self.channel, self.access, self.retries = channel, access, retries
        self.on_packet: Callable[[Packet], None] = lambda packet: None
        self.listening_ms = 0.0
        self.sending_ms = 0.0
        self._asleep_until_ms = 0.0
        self._acknowledging_until_ms = 0.0
        channel.stations.append(self)

    def send(self, packet: Packet, receiver: "Station") -> Steps[None]:
        """Returns once the packet is acknowledged or given up. The receiver drops repeats."""
        for _ in range(self.retries + 1):
            if not (yield from self._contend(packet)):
                continue
            duration_ms = airtime_ms(packet.payload_bytes)
            yield self._listen(TURNAROUND_MS)
            self.sending_ms += duration_ms
            if not (yield from self.channel.carry(duration_ms)):
                yield self._listen(ACK_WAIT_MS)
                continue
            self._deliver(packet, receiver)
            yield self._listen(TURNAROUND_MS)
            self.listening_ms += ACK_MS
            if (yield from self.channel.carry(ACK_MS)):
                return
            yield self._listen(ACK_WAIT_MS - TURNAROUND_MS - ACK_MS)

    def _listen(self, duration_ms: float) -> simpy.Event:
        self.listening_ms += duration_ms
        return self.channel.clock.timeout(duration_ms)

    def _contend(self, packet: Packet) -> Steps[bool]:
        clock, rng = self.channel.clock, self.channel.rng
        backoffs = self.access.backoffs(packet, rng)
        while (wait_ms := next(backoffs, None)) is not None:
            yield self._listen(wait_ms + SENSE_MS)
            if self._asleep_until_ms > clock.now and not packet.urgent:
                yield clock.timeout(self._asleep_until_ms - clock.now)
                backoffs = self.access.backoffs(packet, rng)
            elif self.channel.was_clear() and self._acknowledging_until_ms <= clock.now:
                return True
        return False

    def _deliver(self, packet: Packet, receiver: "Station") -> None:
        now_ms = self.channel.clock.now
        receiver._acknowledging_until_ms = now_ms + TURNAROUND_MS + ACK_MS
        if packet.arrived_ms is None:
            packet.arrived_ms = now_ms
            receiver.on_packet(packet)
        if packet.urgent and self.access.yields_to_urgent:
            for station in self.channel.stations:
                if station._asleep_until_ms <= now_ms and self.channel.rng.random() >= self.channel.loss:
                    station._asleep_until_ms = now_ms + packet.burst_left_ms
