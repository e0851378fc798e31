"""Three experiments on the shared channel. Each function is one seeded run."""

import random
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean

import simpy

from heartward.simulation.planning.channel import (
    SENSE_MS,
    TURNAROUND_MS,
    Access,
    BMac,
    Channel,
    CsmaCa,
    Packet,
    Station,
    Steps,
    exchange_ms,
)

SAMPLE_BYTES = 2
STAR_HEADER_BYTES = 2  # the kind of message, and its priority with what is left of its burst
TREE_HEADER_BYTES = 10  # ZigBee's network header, then system A's sender and signal ids
# Long enough for the background to have forgotten that it all started together.
WARM_UP_MS = 50.0
# What a small node's memory holds. Packets that come while it is full are lost.
QUEUE_PACKETS = 16


@dataclass(frozen=True)
class Network:
    """What the experiments share. `nodes` counts the sensors, and not their receiver or routers."""

    nodes: int = 5
    samples: int = 10
    sample_rate: float = 250.0
    retries: int = 0
    loss: float = 0.0

    @property
    def packets_per_s(self) -> float:
        return self.sample_rate / self.samples

    @property
    def star_bytes(self) -> int:
        return STAR_HEADER_BYTES + SAMPLE_BYTES * self.samples

    @property
    def tree_bytes(self) -> int:
        return TREE_HEADER_BYTES + SAMPLE_BYTES * self.samples


@dataclass(frozen=True)
class Burst:
    delivered: float
    delay_ms: float | None
    duration_ms: float
    kbit_per_s: float
    background_kbit_per_s: float


@dataclass(frozen=True)
class Stream:
    """`listening_ms` and `sending_ms` are a sensor's radio time for each packet that it was given."""

    delivered: float
    delay_ms: float | None
    listening_ms: float
    sending_ms: float


class _Outbox:
    """A station's bounded queue, and the process that empties it."""

    def __init__(self, station: Station, receiver: Station) -> None:
        self._queue = simpy.Store(station.channel.clock)
        station.channel.clock.process(self._empty(station, receiver))

    def offer(self, packet: Packet) -> None:
        if len(self._queue.items) < QUEUE_PACKETS:
            self._queue.put(packet)

    def _empty(self, station: Station, receiver: Station) -> Steps[None]:
        while True:
            yield from station.send((yield self._queue.get()), receiver)


def _sample(
    channel: Channel, outbox: _Outbox, size: int, per_s: float, made: list[Packet], until_ms: float
) -> Steps[None]:
    """Makes packets at a steady rate, from a random phase."""
    clock, period_ms = channel.clock, 1000 / per_s
    yield clock.timeout(channel.rng.uniform(0, period_ms))
    while clock.now < until_ms:
        made.append(Packet(size, clock.now))
        outbox.offer(made[-1])
        yield clock.timeout(period_ms)


def _mean_delay_ms(packets: Iterable[Packet]) -> float | None:
    delays = [packet.arrived_ms - packet.made_ms for packet in packets if packet.arrived_ms is not None]
    return fmean(delays) if delays else None


def urgent_burst(
    network: Network, access: Access, gap_ms: float, packets: int, background_per_s: float | None, seed: str
) -> Burst:
    """System B's experiment: one node of a star sends a burst while the others send routine packets.

    A node waits `gap_ms` after each packet, unless `background_per_s` gives the others a steady rate.
    """
    channel = Channel(random.Random(seed), network.loss)
    clock, size = channel.clock, network.star_bytes
    receiver, sender, *others = (Station(channel, access, network.retries) for _ in range(network.nodes + 1))
    urgent: list[Packet] = []
    routine: list[Packet] = []

    def chatter(station: Station) -> Steps[None]:
        yield clock.timeout(channel.rng.uniform(0, gap_ms))
        while True:
            routine.append(Packet(size, clock.now))
            yield from station.send(routine[-1], receiver)
            yield clock.timeout(gap_ms)

    def burst() -> Steps[None]:
        # The sender cannot know its later backoffs, so it announces what the rest takes on average.
        each_ms = gap_ms + BMac.MEAN_FIRST_MS + SENSE_MS + TURNAROUND_MS + exchange_ms(size)
        yield clock.timeout(WARM_UP_MS + gap_ms)
        for left in reversed(range(packets)):
            urgent.append(Packet(size, clock.now, urgent=True, burst_left_ms=left * each_ms))
            yield from sender.send(urgent[-1], receiver)
            yield clock.timeout(gap_ms if left else 0)

    for station in others:
        if background_per_s is None:
            clock.process(chatter(station))
        else:
            clock.process(_sample(channel, _Outbox(station, receiver), size, background_per_s, routine, float("inf")))
    clock.run(clock.process(burst()))

    start_ms = urgent[0].made_ms
    arrived = sum(packet.arrived_ms is not None for packet in urgent)
    beside = sum(packet.arrived_ms is not None and packet.arrived_ms >= start_ms for packet in routine)
    duration_ms = clock.now - start_ms
    rate = 8 * SAMPLE_BYTES * network.samples / duration_ms
    return Burst(arrived / packets, _mean_delay_ms(urgent), duration_ms, arrived * rate, beside * rate)


def _summary(made: list[Packet], last_hop: list[Packet], sensors: list[Station]) -> Stream:
    count = max(1, len(made))
    return Stream(
        delivered=sum(packet.arrived_ms is not None for packet in last_hop) / count,
        delay_ms=_mean_delay_ms(last_hop),
        listening_ms=sum(sensor.listening_ms for sensor in sensors) / count,
        sending_ms=sum(sensor.sending_ms for sensor in sensors) / count,
    )


def star_stream(network: Network, seconds: float, seed: str) -> Stream:
    """Every node of a B-MAC star streams its ECG. What is still queued at the end gets no more time than a packet."""
    channel = Channel(random.Random(seed), network.loss)
    receiver, *sensors = (Station(channel, BMac(), network.retries) for _ in range(network.nodes + 1))
    made: list[Packet] = []
    for sensor in sensors:
        outbox = _Outbox(sensor, receiver)
        channel.clock.process(_sample(channel, outbox, network.star_bytes, network.packets_per_s, made, 1000 * seconds))
    channel.clock.run(1000 * (seconds + 1 / network.packets_per_s) + WARM_UP_MS)
    return _summary(made, made, sensors)


@dataclass(frozen=True)
class Turns:
    """System A's schedule: each router lets one of its nodes send for `turn_s`, and then waits `idle_s`."""

    routers: int = 1
    turn_s: float = 15.0
    idle_s: float = 0.0

    def round_s(self, nodes: int) -> float:
        """A round of the router that has the most nodes."""
        return -(-nodes // self.routers) * (self.turn_s + self.idle_s)

    def watched(self, nodes: int) -> float:
        return self.turn_s / self.round_s(nodes)


def tree_turns(network: Network, turns: Turns, seed: str) -> Stream:
    """One round of turns. Each packet crosses the channel twice: to its router, and on to the coordinator."""
    channel = Channel(random.Random(seed), network.loss)
    clock = channel.clock
    coordinator, *others = (
        Station(channel, CsmaCa(), network.retries) for _ in range(1 + turns.routers + network.nodes)
    )
    routers, sensors = others[: turns.routers], others[turns.routers :]
    made: list[Packet] = []
    forwarded: list[Packet] = []

    def route(router: Station, own: list[Station]) -> Steps[None]:
        upward = _Outbox(router, coordinator)

        def forward(packet: Packet) -> None:
            forwarded.append(Packet(packet.payload_bytes, packet.made_ms))
            upward.offer(forwarded[-1])

        router.on_packet = forward
        for sensor in own:
            end_ms = clock.now + 1000 * turns.turn_s
            outbox = _Outbox(sensor, router)
            clock.process(_sample(channel, outbox, network.tree_bytes, network.packets_per_s, made, end_ms))
            yield clock.timeout(1000 * (turns.turn_s + turns.idle_s))

    for index, router in enumerate(routers):
        clock.process(route(router, sensors[index :: turns.routers]))
    clock.run()
    return _summary(made, forwarded, sensors)
