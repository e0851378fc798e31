"""Store and forward: what is sent when, and what may be forgotten.

Every uplink is spooled before it is published, and only a receipt trims the spool. Urgent uplinks go first, then live
ones, and the backlog takes what room is left: its window grows while receipts come back promptly, and shrinks when
they slow down, so that it never builds a queue in front of live data.
"""

import collections
import contextlib
import sqlite3
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgspec

from heartward.bridge.selection import Batch
from heartward.bridge.spool import Spool
from heartward.messages.encoding import decode, encode
from heartward.messages.gateway import MAX_MESSAGE_BYTES, Channel, Receipt, Uplink
from heartward.runtime.logs import Outage, get_logger
from heartward.transport.ports import Link

LIVE_FOR_S = 3.0  # what has waited longer is no longer the patient's present state
URGENT_LIVE_FOR_S = 10.0
RESEND_AFTER_S = 20.0  # the standalone runner takes up to 12 s to confirm
WINDOW_BYTES = (4096, 2_000_000)
MAX_BACKLOG_IN_FLIGHT = 800  # Mosquitto drops what is beyond 1,000 waiting for a client
QUEUEING_S = 0.5  # a receipt this much slower than the quickest shows that a queue is building
MAX_UNSENT = 4
MAX_DROPPED_PERIODS = 100
WARN_AT = 0.5

log = get_logger(__name__)


class _Fresh(NamedTuple):
    sequence: int
    payload: bytes
    until_s: float


class _Flight(NamedTuple):
    sent_s: float
    backlog_bytes: int


class Outbox:
    def __init__(self, gateway: str, spool: Spool, link: Link) -> None:
        self._spool, self._link = spool, link
        self._live_topic, self._backlog_topic = Channel.LIVE.topic(gateway), Channel.BACKLOG.topic(gateway)
        self._sequence = self._first_of_run = spool.last_sequence
        self._urgent: collections.deque[_Fresh] = collections.deque()
        self._routine: collections.deque[_Fresh] = collections.deque()
        self._flights: dict[int, _Flight] = {}
        self._awaited: list[tuple[set[int], Callable[[], None]]] = []
        self._window_bytes = float(WINDOW_BYTES[0])
        self._quickest_s = float("inf")
        self._warned = False
        self._disk = Outage(log, f"the spool {spool.path}", "free some disk space; until then only live data is sent")
        self.dropped = msgspec.msgpack.decode(spool.noted("dropped") or b"\x90", type=list[tuple[int, int]])

    @property
    def used(self) -> float:
        return 1.0 if self._disk.ongoing else min(1.0, self._spool.used)

    def backlog_s(self, now_us: int) -> float:
        """The age of the oldest uplink that is waiting, and not merely awaiting its receipt."""
        with self.surviving_disk_faults():
            if self._unsent_sequences(1) or any(flight.backlog_bytes for flight in self._flights.values()):
                return max(0.0, (now_us - (self._spool.oldest_routine_us() or now_us)) / 1e6)
        return 0.0

    @contextlib.contextmanager
    def surviving_disk_faults(self) -> Iterator[None]:
        """A full or failing disk must not stop live monitoring."""
        try:
            yield
        except sqlite3.Error as error:
            self._disk.failed(error)

    def add(self, batch: Batch, now_s: float) -> None:
        first = self._sequence + 1
        for part, payload in self._encoded(batch):
            times = [time for waveform in part.waveforms for time in (waveform.start_us, waveform.end_us)]
            times += [measurement.time_us for measurement in part.measurements]
            times += [report.time_us for report in part.reports]
            with self.surviving_disk_faults():
                self._spool.add(part.sequence, payload, batch.urgent, min(times), max(times))
                self._disk.recovered()
            if self._disk.ongoing and not (batch.live and self._link.connected):
                self._record_dropped(min(times), max(times))
            if batch.live:
                queue, patience_s = (self._urgent, URGENT_LIVE_FOR_S) if batch.urgent else (self._routine, LIVE_FOR_S)
                queue.append(_Fresh(part.sequence, payload, now_s + patience_s))
        if batch.on_safe:
            self._awaited.append((set(range(first, self._sequence + 1)), batch.on_safe))
        self._forget_stale(now_s)
        with self.surviving_disk_faults():
            self._keep_within_limit()

    def send(self, now_s: float) -> None:
        self._forget_stale(now_s)
        for queue in (self._urgent, self._routine):
            while queue:
                crowded = queue is self._routine and self._link.unsent >= MAX_UNSENT
                if crowded or not self._link.publish(self._live_topic, queue[0].payload):
                    return
                self._flights[queue.popleft().sequence] = _Flight(now_s, 0)
        if not self._link.unsent:
            with self.surviving_disk_faults():
                self._send_backlog(now_s)

    def confirm(self, receipt: Receipt, now_s: float) -> None:
        if receipt.spool != self._spool.id or not receipt.ranges:
            return
        with self.surviving_disk_faults():
            self._spool.trim(receipt.ranges)
        for sequences, on_safe in self._awaited:
            sequences -= {number for number in sequences for low, high in receipt.ranges if low <= number <= high}
            if not sequences:
                on_safe()
        self._awaited = [awaited for awaited in self._awaited if awaited[0]]
        landed = [number for number in self._flights if any(low <= number <= high for low, high in receipt.ranges)]
        for flight in map(self._flights.pop, landed):
            if flight.backlog_bytes:
                self._quickest_s = min(self._quickest_s, now_s - flight.sent_s)
                prompt = now_s - flight.sent_s < 1.5 * self._quickest_s + QUEUEING_S
                self._resize_window(flight.backlog_bytes if prompt else -flight.backlog_bytes / 2)

    def disconnected(self) -> None:
        self._flights.clear()
        self._window_bytes, self._quickest_s = WINDOW_BYTES[0], float("inf")

    def redate(self, by_us: int) -> None:
        """The clock has been wrong since the bridge started."""
        with self.surviving_disk_faults():
            self._spool.shift(self._first_of_run, by_us)
        for queue in (self._urgent, self._routine):
            for index, fresh in enumerate(list(queue)):
                queue[index] = fresh._replace(payload=_shifted(fresh.payload, by_us))
        self._flights.clear()

    def _encoded(self, batch: Batch) -> Iterator[tuple[Uplink, bytes]]:
        parts = (batch.waveforms, batch.measurements, batch.reports)
        if not any(parts):
            return
        uplink = Uplink(self._spool.id, self._sequence + 1, *parts)
        payload = encode(uplink)
        if len(payload) <= MAX_MESSAGE_BYTES // 2 or sum(len(part) for part in parts) == 1:
            self._sequence += 1
            yield uplink, payload
            return
        waveforms, measurements, reports = parts
        w, m, r = (len(part) // 2 for part in parts)
        if not (w or m or r):
            w, m = len(waveforms), 0 if waveforms else 1
        yield from self._encoded(Batch(waveforms[:w], measurements[:m], reports[:r]))
        yield from self._encoded(Batch(waveforms[w:], measurements[m:], reports[r:]))

    def _forget_stale(self, now_s: float) -> None:
        """What leaves these two is picked up from the spool as backlog."""
        for queue in (self._urgent, self._routine):
            while queue and queue[0].until_s < now_s:
                queue.popleft()
        for sequence in [number for number, flight in self._flights.items() if now_s - flight.sent_s > RESEND_AFTER_S]:
            self._resize_window(-self._flights.pop(sequence).backlog_bytes)

    def _send_backlog(self, now_s: float) -> None:
        sizes = [flight.backlog_bytes for flight in self._flights.values() if flight.backlog_bytes]
        room_bytes = self._window_bytes - sum(sizes)
        if room_bytes <= 0:
            return
        for sequence in self._unsent_sequences(MAX_BACKLOG_IN_FLIGHT - len(sizes)):
            if room_bytes <= 0 or (spooled := self._spool.read(sequence)) is None:
                return
            payload = _shifted(spooled.payload, spooled.shift_us) if spooled.shift_us else spooled.payload
            if not self._link.publish(self._backlog_topic, payload):
                return
            self._flights[sequence] = _Flight(now_s, len(payload))
            room_bytes -= len(payload)

    def _unsent_sequences(self, count: int) -> list[int]:
        busy = self._flights.keys() | {fresh.sequence for queue in (self._urgent, self._routine) for fresh in queue}
        return [number for number in self._spool.first_in_turn(count + len(busy)) if number not in busy][:count]

    def _resize_window(self, by_bytes: float) -> None:
        self._window_bytes = max(WINDOW_BYTES[0], min(WINDOW_BYTES[1], self._window_bytes + by_bytes))

    def _keep_within_limit(self) -> None:
        used = self._spool.used
        if used > WARN_AT and not self._warned:
            log.warning(f"the spool is {used:.0%} full; when it is full the oldest data is given up")
        self._warned = used > WARN_AT * (0.9 if self._warned else 1)
        while used > 1 and (period := self._spool.drop_oldest()):
            self._record_dropped(*period)
            self._spool.note("dropped", encode(self.dropped))
            used = self._spool.used

    def _record_dropped(self, start_us: int, end_us: int) -> None:
        if self.dropped and self.dropped[-1][0] - 5_000_000 <= start_us <= self.dropped[-1][1] + 5_000_000:
            earlier = self.dropped.pop()
            start_us, end_us = min(start_us, earlier[0]), max(end_us, earlier[1])
        else:
            log.error("the spool is full; data is being given up, and is recorded as a gap")
        self.dropped = [*self.dropped[1 - MAX_DROPPED_PERIODS :], (start_us, end_us)]

    def dropped_were_reported(self, periods: list[tuple[int, int]]) -> None:
        if any(period in periods for period in self.dropped):
            self.dropped = [period for period in self.dropped if period not in periods]
            with self.surviving_disk_faults():
                self._spool.note("dropped", encode(self.dropped))


def _shifted(payload: bytes, by_us: int) -> bytes:
    uplink = decode(payload, Uplink)
    Batch(uplink.waveforms, uplink.measurements, uplink.reports).move(by_us)
    return encode(uplink)
