"""Sends what waits in the spool, in order, in the room that live data leaves.

Its window grows while receipts come back promptly, and shrinks when they slow down, so that it never builds a queue in
front of live data.
"""

import collections
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from heartward.bridge.merging import merged
from heartward.bridge.selection import Batch
from heartward.bridge.spool import Uplinks
from heartward.messages.encoding import decode, encode
from heartward.messages.gateway import Uplink
from heartward.transport.ports import Publisher

WINDOW_BYTES = (4096, 2_000_000)
MAX_IN_FLIGHT = 800  # Mosquitto drops what is beyond 1,000 waiting for a client
QUEUEING_S = 0.5  # a receipt this much slower than the quickest shows that a queue is building


@dataclass
class _Flight:
    sequences: range
    size: int
    sent_s: float
    landed: bool = False


class Backlog:
    def __init__(self, topic: str, spool: Uplinks, link: Publisher) -> None:
        self._topic, self._spool, self._link = topic, spool, link
        self._flights: collections.deque[_Flight] = collections.deque()
        self._window_bytes, self._quickest_s = float(WINDOW_BYTES[0]), math.inf
        self.may_have_more = True  # saves asking the spool every tick

    @property
    def in_flight(self) -> bool:
        return bool(self._flights)

    def unsent(self, live: Collection[int], count: int) -> list[int]:
        """`live` are the uplinks that are not the backlog's, or not yet."""
        busy = {sequence for flight in self._flights for sequence in flight.sequences}.union(live)
        found = [number for number in self._spool.first_in_turn(count + len(busy)) if number not in busy][:count]
        self.may_have_more = bool(found)
        return found

    def send(self, live: Collection[int], now_s: float) -> None:
        room_bytes = self._window_bytes - sum(flight.size for flight in self._flights)
        room = MAX_IN_FLIGHT - sum(len(flight.sequences) for flight in self._flights)
        # Room comes back with receipts, and filling each crack of it would make many small messages.
        if room_bytes < self._window_bytes / 2 or room < MAX_IN_FLIGHT / 2:
            return
        for sequences, payload in merged(self._read(self.unsent(live, room), room_bytes)):
            if not self._link.publish(self._topic, payload):
                return
            self._flights.append(_Flight(sequences, len(payload), now_s))

    def confirm(self, ranges: list[tuple[int, int]], now_s: float) -> list[tuple[int, int]]:
        """The ranges that are done with. What follows a lost message is not: the analysis needs it again, in order."""
        for flight in self._flights:
            if not flight.landed and any(
                low <= flight.sequences[0] <= flight.sequences[-1] <= high for low, high in ranges
            ):
                flight.landed, taken_s = True, now_s - flight.sent_s
                self._quickest_s = min(self._quickest_s, taken_s)
                self._resize(flight.size if taken_s < 1.5 * self._quickest_s + QUEUEING_S else -flight.size / 2)
        done = []
        while self._flights and self._flights[0].landed:
            sequences = self._flights.popleft().sequences
            done.append((sequences[0], sequences[-1]))
        return done

    def give_up(self, sent_until_s: float) -> None:
        if self._flights and self._flights[0].sent_s <= sent_until_s:
            self._flights.clear()
            self._window_bytes, self._quickest_s, self.may_have_more = WINDOW_BYTES[0], math.inf, True

    def _read(self, sequences: list[int], room_bytes: float) -> Iterator[tuple[int, bytes]]:
        for sequence in sequences:
            if room_bytes <= 0 or (spooled := self._spool.read(sequence)) is None:
                return
            room_bytes -= len(spooled.payload)
            yield sequence, shifted(spooled.payload, spooled.shift_us) if spooled.shift_us else spooled.payload

    def _resize(self, by_bytes: float) -> None:
        self._window_bytes = max(WINDOW_BYTES[0], min(WINDOW_BYTES[1], self._window_bytes + by_bytes))


def shifted(payload: bytes, by_us: int) -> bytes:
    uplink = decode(payload, Uplink)
    Batch(uplink.waveforms, uplink.measurements, uplink.reports).move(by_us)
    return encode(uplink)
