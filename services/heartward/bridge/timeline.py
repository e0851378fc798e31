"""Gives samples their times.

Time comes from counting samples. Arrival times only steer the count: a packet's lateness is its arrival less the time
at which the count says it was complete. Delay makes single packets late, and the next prompt one proves that nothing
is missing. Loss makes every later packet late. So late packets wait until one is prompt or the lateness has lasted,
and the least lateness of each second trims the rate, which follows the sensor's drift.
"""

import itertools
from typing import NamedTuple

from heartward.messages.readings import COUNT, MISSING
from heartward.radio.sensors.sensor import Samples

PROOF_US = 500_000  # lateness that lasts this long, over
PROOF_READS = 6  # this many separate reads of the port, is loss
GIVE_UP_US = 1_000_000  # nothing waits longer for packets that do not come
REORDER_US = 300_000
LONGEST_FILL_US = 1_000_000  # a shorter loss becomes missing samples, and a longer one a break between runs
LONGEST_RUN_US = 5_000_000
MAX_AHEAD_US = 3_000_000
LATE_SHARE = 0.75  # of a packet's length
MAX_WAITING = 8192

STEER_EVERY_US = 1_000_000
PULL, DRIFT_PULL = 0.2, 0.01  # critically damped, with a time constant of 10 s
MAX_TRIM = 0.02
SEQUENCES = 65536

_MISSING = MISSING.to_bytes(COUNT.itemsize, "little", signed=True)


class Run(NamedTuple):
    start_us: int
    end_us: int
    counts: bytes


class _Arrival(NamedTuple):
    counts: bytes
    time_us: int


class Timeline:
    """One signal of one device at one rate."""

    def __init__(self, fs: float, leads: int, jitter_s: float | None, not_before_us: int) -> None:
        self.fs, self.leads = fs, leads
        self._width = leads * COUNT.itemsize
        self._jitter_s = jitter_s
        self._sample_us = 1e6 / fs
        self._start_us = self._end_us = float(not_before_us)
        self._anchored = False
        self._counts = bytearray()
        self._runs: list[Run] = []
        self._waiting: list[_Arrival] = []
        self._waiting_samples = 0
        self._previous = b""
        self._early: dict[int, _Arrival] = {}
        self._next_sequence: int | None = None
        self._drift, self._least_us, self._steer_at_us = 0.0, float("inf"), 0
        self.received = self.lost = self.surplus = 0  # samples

    @property
    def end_us(self) -> int:
        return round(self._end_us)

    def add(self, samples: Samples, time_us: int) -> None:
        arrival = _Arrival(samples.counts, time_us)
        if samples.sequence is not None:
            self._order(samples.sequence, arrival)
            return
        # A flat line repeats itself too, but does not come a packet early.
        early_us = max(self._length(arrival) * self._sample_us / 2, (self._jitter_s or 0) * 1e6)
        if samples.counts != self._previous or self._lateness(arrival) > -early_us:
            self._arrive(arrival)
        self._previous = samples.counts

    def take(self, now_us: int, final: bool = False) -> list[Run]:
        """What has been settled since the last call. With `final`, everything."""
        self._release_early(now_us, final)
        if self._waiting and (final or now_us - self._waiting[-1].time_us > GIVE_UP_US):
            self._settle(len(self._waiting), proven=False)
        elif self._waiting:
            self._settle_proven()
        self._cut()
        runs, self._runs = self._runs, []
        return runs

    def _order(self, sequence: int, arrival: _Arrival) -> None:
        if self._next_sequence is None:
            self._next_sequence = sequence
        ahead = (sequence - self._next_sequence + SEQUENCES // 2) % SEQUENCES - SEQUENCES // 2
        ahead_us = ahead * self._sample_us
        too_late_for_a_repeat = ahead < 0 and self._anchored and self._lateness(arrival) > GIVE_UP_US
        if abs(ahead_us) > MAX_AHEAD_US or too_late_for_a_repeat:
            # A restart or a long silence: the numbers no longer say how much is missing.
            self._release_early(arrival.time_us, final=True)
            self._settle(len(self._waiting), proven=False)
            self._next_sequence, ahead, self._anchored = sequence, 0, False
        if ahead >= 0:
            self._early.setdefault(self._next_sequence + ahead, arrival)
        self._release_early(arrival.time_us, final=False)

    def _release_early(self, now_us: int, final: bool) -> None:
        while self._early and self._next_sequence is not None:
            first = min(self._early)
            arrival, missing = self._early[first], first - self._next_sequence
            if missing > 0 and not final and now_us - arrival.time_us < REORDER_US and len(self._early) < 256:
                return
            del self._early[first]
            if missing >= 0:
                self._next_sequence = first + self._length(arrival)
                self.lost += missing
                self.received -= missing
                self._arrive(_Arrival(_MISSING * (missing * self.leads) + arrival.counts, arrival.time_us))

    def _arrive(self, arrival: _Arrival) -> None:
        lateness_us = self._lateness(arrival)
        if (self._anchored and lateness_us < -MAX_AHEAD_US) or len(self._waiting) >= MAX_WAITING:
            self.surplus += self._length(arrival)  # keeping them would date them in the future
            return
        self._waiting.append(arrival)
        self._waiting_samples += self._length(arrival)
        if self._anchored and lateness_us < self._allowed_us(arrival):
            for waiting in self._waiting:
                self._append(waiting)
            self._waiting, self._waiting_samples = [], 0
            self._steer(lateness_us, arrival.time_us)

    def _settle_proven(self) -> None:
        reads = sorted({arrival.time_us for arrival in self._waiting})
        if len(reads) >= PROOF_READS:
            before_us = min(reads[-PROOF_READS], reads[-1] - PROOF_US)
        else:  # packets that are far apart
            before_us = reads[-1] - 2 * GIVE_UP_US
        self._settle(sum(arrival.time_us <= before_us for arrival in self._waiting), proven=True)

    def _settle(self, count: int, proven: bool) -> None:
        """Places the oldest waiting packets, each after as much loss as all the later ones bear out."""
        waiting = self._waiting
        lengths_us = [self._length(arrival) * self._sample_us for arrival in waiting]
        # The latest time at which each packet can have begun, if nothing after it was lost.
        latest_us = [0.0] * len(waiting)
        bound_us = float("inf")
        for index in reversed(range(len(waiting))):
            latest_us[index] = bound_us = min(bound_us, waiting[index].time_us) - lengths_us[index]
        for arrival, begin_us in itertools.islice(zip(waiting, latest_us, strict=True), count):
            lateness_us = begin_us - self._end_us
            if not self._anchored or lateness_us > LONGEST_FILL_US:
                self._break(max(begin_us, self._end_us))
            elif proven and lateness_us >= self._allowed_us(arrival):
                self._fill(lateness_us, arrival)
            if proven:
                self._steer(begin_us - self._end_us, arrival.time_us)
            if self._end_us - arrival.time_us > MAX_AHEAD_US:
                self.surplus += self._length(arrival)
            else:
                self._append(arrival)
        self._waiting = waiting[count:]
        self._waiting_samples = sum(map(self._length, self._waiting))
        if count and self._waiting and self._lateness_of_last() < self._allowed_us(self._waiting[-1]):
            self._settle(len(self._waiting), proven=False)

    def _fill(self, lateness_us: float, following: _Arrival) -> None:
        whole_packets = self._jitter_s is None and self._next_sequence is None
        unit = self._length(following) if whole_packets else 1
        missing = unit * int(lateness_us / (unit * self._sample_us) + 1 - LATE_SHARE)
        self._counts += _MISSING * (missing * self.leads)
        self._end_us += missing * self._sample_us
        self.lost += missing

    def _append(self, arrival: _Arrival) -> None:
        length = self._length(arrival)
        self._counts += arrival.counts
        self._end_us += length * self._sample_us
        self.received += length
        if self._end_us - self._start_us > LONGEST_RUN_US:
            self._cut()

    def _break(self, resume_us: float) -> None:
        self._cut()
        self._start_us = self._end_us = resume_us
        self._anchored, self._least_us = True, float("inf")

    def _cut(self) -> None:
        start_us, span_us, counts = self._start_us, self._end_us - self._start_us, bytes(self._counts)
        step = int(self.fs * LONGEST_RUN_US / 1e6) * self._width
        for first in range(0, len(counts), step):
            last = min(first + step, len(counts))
            end_us = self._end_us if last == len(counts) else start_us + span_us * last / len(counts)
            self._runs.append(Run(round(self._start_us), round(end_us), counts[first:last]))
            self._start_us = end_us
        self._counts.clear()

    def _steer(self, lateness_us: float, now_us: int) -> None:
        self._least_us = min(self._least_us, lateness_us)
        if now_us >= self._steer_at_us:
            error = self._least_us / STEER_EVERY_US
            if abs(self._drift + PULL * error) < MAX_TRIM:  # a large offset says nothing about the crystal
                self._drift += DRIFT_PULL * error
            trim = max(-MAX_TRIM, min(MAX_TRIM, self._drift + PULL * error))
            self._sample_us = 1e6 / self.fs * (1 + trim)
            self._least_us, self._steer_at_us = float("inf"), now_us + STEER_EVERY_US

    def _length(self, arrival: _Arrival) -> int:
        return len(arrival.counts) // self._width

    def _lateness(self, arrival: _Arrival) -> float:
        """Of a packet that would follow those that wait."""
        return arrival.time_us - self._end_us - (self._waiting_samples + self._length(arrival)) * self._sample_us

    def _lateness_of_last(self) -> float:
        return self._waiting[-1].time_us - self._end_us - self._waiting_samples * self._sample_us

    def _allowed_us(self, arrival: _Arrival) -> float:
        if self._jitter_s is not None:
            return self._jitter_s * 1e6
        return LATE_SHARE * self._length(arrival) * self._sample_us
