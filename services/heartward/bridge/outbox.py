"""Store and forward: what is sent when, and what may be forgotten.

Every uplink is spooled before it is published, and only a receipt trims the spool. Urgent uplinks go first, then live
ones, and the backlog takes what room is left. While the server is behind, all but the urgent wait here, on disk: in the
broker they would wait in memory, and be dropped at random.
"""

import collections
import contextlib
import math
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import msgspec

from heartward.bridge.answers import Answers
from heartward.bridge.backlog import Backlog, shifted
from heartward.bridge.margins import Margins
from heartward.bridge.merging import merged
from heartward.bridge.selection import Batch
from heartward.bridge.spool import Uplinks
from heartward.messages.encoding import encode
from heartward.messages.gateway import MAX_MESSAGE_BYTES, Channel, Receipt, Uplink
from heartward.runtime.logs import Outage, get_logger
from heartward.transport.ports import Publisher

LIVE_FOR_S = 3.0  # what has waited longer for the link is no longer the patient's present state
URGENT_LIVE_FOR_S = 10.0
HELD_LIVE_FOR_S = 15.0  # a wait for the server may be longer, since a delay does less harm than many holes
MAX_UNSENT = 4
MAX_DROPPED_PERIODS = 100
WARN_AT = 0.5

log = get_logger(__name__)


class _Fresh(NamedTuple):
    sequence: int
    payload: bytes
    made_s: float


class Outbox:
    def __init__(self, gateway: str, spool: Uplinks, link: Publisher) -> None:
        self._spool, self._link, self._live_topic = spool, link, Channel.LIVE.topic(gateway)
        self._sequence = self._first_of_run = spool.last_sequence
        self._urgent: collections.deque[_Fresh] = collections.deque()
        self._routine: collections.deque[_Fresh] = collections.deque()
        self._flights: collections.OrderedDict[int, float] = collections.OrderedDict()  # when each went up live
        self._backlog = Backlog(Channel.BACKLOG.topic(gateway), spool, link)
        self._answers, self._margins = Answers(), Margins()
        self._held_at_s, self._waited_s = -math.inf, 0.0
        self._awaited: list[tuple[set[int], Callable[[], None]]] = []
        self._warned = False
        self._disk = Outage(log, f"the spool {spool.path}", "free some disk space; until then only live data is sent")
        self.dropped = msgspec.msgpack.decode(spool.noted("dropped") or b"\x90", type=list[tuple[int, int]])

    @property
    def used(self) -> float:
        return 1.0 if self._disk.ongoing else min(1.0, self._spool.used)

    def backlog_s(self, now_us: int) -> float:
        """The age of the oldest uplink that is waiting, and not merely awaiting its receipt."""
        with self.surviving_disk_faults():
            if self._backlog.in_flight or self._backlog.unsent(self._live_sequences(), 1):
                return max(0.0, (now_us - (self._spool.oldest_routine_us() or now_us)) / 1e6)
        return 0.0

    def take_waited_s(self) -> float:
        """The longest that routine live data has waited here, of what went since the last call."""
        waited_s, self._waited_s = self._waited_s, 0.0
        return waited_s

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
            if not batch.live:
                self._backlog.may_have_more = True
                continue
            (self._urgent if batch.urgent else self._routine).append(_Fresh(part.sequence, payload, now_s))
            if any(waveform.signal == "ecg" and not waveform.analysed for waveform in part.waveforms):
                self._margins.keep(part.sequence, now_s)
        if batch.on_safe:
            self._awaited.append((set(range(first, self._sequence + 1)), batch.on_safe))
        self._forget_stale(now_s)
        with self.surviving_disk_faults():
            self._keep_within_limit()

    def send(self, now_s: float) -> None:
        behind = self._answers.overdue(now_s)
        self._forget_stale(now_s)
        while self._urgent:
            if not self._link.publish(self._live_topic, self._urgent[0].payload):
                return
            self._flights[self._urgent.popleft().sequence] = now_s
        # With nothing of ours in the server's queue there is no reason to wait, and so every gateway gets its turn.
        if behind and self._flights:
            self._held_at_s = now_s
            return
        self._send_routine(now_s)
        if self._backlog.may_have_more and not (behind or self._routine or self._link.unsent):
            with self.surviving_disk_faults():
                self._backlog.send(self._live_sequences(), now_s)

    def asked(self, status_us: int, now_s: float) -> None:
        """A status with this `sent_us` has been published."""
        self._answers.asked(status_us, now_s)

    def confirm(self, receipt: Receipt, now_s: float) -> None:
        if receipt.is_greeting:
            self.disconnected(now_s)
            return
        self._answers.answered(receipt.status_us, now_s)
        ranges = receipt.ranges if receipt.spool == self._spool.id else []
        landed = _named(self._flights, ranges)
        for sequence in landed:
            del self._flights[sequence]
            self._margins.confirmed(sequence)
        done = [(sequence, sequence) for sequence in landed if sequence not in self._margins.kept]
        self._settle(now_s, done + self._backlog.confirm(ranges, now_s))
        for sequences, on_safe in self._awaited:
            sequences.difference_update(_named(sequences, ranges))
            if not sequences:
                on_safe()
        self._awaited = [awaited for awaited in self._awaited if awaited[0]]

    def disconnected(self, now_s: float) -> None:
        """Whatever was on its way is lost."""
        self._answers = Answers()
        self._give_up(math.inf, now_s)

    def redate(self, by_us: int, now_s: float) -> None:
        """The clock has been wrong since the bridge started."""
        with self.surviving_disk_faults():
            self._spool.shift(self._first_of_run, by_us)
        for queue in (self._urgent, self._routine):
            for index, fresh in enumerate(list(queue)):
                queue[index] = fresh._replace(payload=shifted(fresh.payload, by_us))
        self._give_up(math.inf, now_s)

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

    def _send_routine(self, now_s: float) -> None:
        if self._link.unsent >= MAX_UNSENT:
            return
        for sequences, payload in merged([(fresh.sequence, fresh.payload) for fresh in self._routine]):
            if self._link.unsent >= MAX_UNSENT or not self._link.publish(self._live_topic, payload):
                return
            self._waited_s = max(self._waited_s, now_s - self._routine[0].made_s)
            for _ in sequences:
                self._flights[self._routine.popleft().sequence] = now_s

    def _forget_stale(self, now_s: float) -> None:
        patience_s = HELD_LIVE_FOR_S if now_s - self._held_at_s < LIVE_FOR_S else LIVE_FOR_S
        stale = []
        for queue, limit_s in ((self._urgent, URGENT_LIVE_FOR_S), (self._routine, patience_s)):
            while queue and now_s - queue[0].made_s > limit_s:
                stale.append(queue.popleft().sequence)
        self._leave_to_backlog(stale, now_s)
        self._give_up(self._answers.lost_until_s(now_s), now_s)

    def _give_up(self, sent_until_s: float, now_s: float) -> None:
        self._backlog.give_up(sent_until_s)
        lost = []
        while self._flights and next(iter(self._flights.values())) <= sent_until_s:
            lost.append(self._flights.popitem(last=False)[0])
        self._leave_to_backlog(lost, now_s)

    def _leave_to_backlog(self, sequences: list[int], now_s: float) -> None:
        if sequences:
            for sequence in sequences:
                self._margins.missed(sequence)
            self._backlog.may_have_more = True
            self._settle(now_s, [])

    def _settle(self, now_s: float, done: list[tuple[int, int]]) -> None:
        unneeded, released = self._margins.settle(now_s)
        self._backlog.may_have_more |= bool(released)
        if done or unneeded:
            with self.surviving_disk_faults():
                self._spool.trim(done + [(sequence, sequence) for sequence in unneeded])

    def _live_sequences(self) -> set[int]:
        return {*self._margins.kept, *self._flights, *(fresh.sequence for fresh in (*self._urgent, *self._routine))}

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


def _named(sequences: Iterable[int], ranges: list[tuple[int, int]]) -> list[int]:
    return [sequence for sequence in sequences if any(low <= sequence <= high for low, high in ranges)]
