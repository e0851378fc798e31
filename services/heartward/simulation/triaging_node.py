"""System B's node as it would be with our analyser: it keeps its ECG, triages it, and answers requests for it."""

import collections
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from heartward.bridge.selection import Batch
from heartward.bridge.triage.archive import Archive
from heartward.bridge.triage.selector import Triage
from heartward.messages.gateway import Command, CommandResult
from heartward.messages.readings import Waveform
from heartward.radio.sensors.sensor import SensorSettings
from heartward.radio.sensors.system_b_triage import Fetch, Lane, Parcel, clock_packet, parcel_packets
from heartward.simulation.nodes import Counts, SystemBNode
from heartward.simulation.patients import Body

OWN_NAME = "b"  # the gateway puts the node's real id in its place
MEMORY_BYTES = 8_000_000
CLOCK_AT_START_US = 1_000_000  # its clock knows no date
REQUEST_LASTS_US = 3_600_000_000
# Beyond this the oldest packets of a lane are given up. The ECG in them can still be fetched.
MAX_WAITING_PACKETS = 20_000


class _Waiting(NamedTuple):
    payload: bytes
    on_sent: Callable[[], None] | None


@dataclass
class _Request:
    command: Command
    result: CommandResult
    pieces: int = 0


class TriagingNode:
    """Samples in, radio packets out. It has no I/O, and its clock is that of the samples."""

    def __init__(self, memory_bytes: int = MEMORY_BYTES) -> None:
        self._triage = Triage(Archive(None, memory_bytes))
        self._lanes = {lane: collections.deque[_Waiting](maxlen=MAX_WAITING_PACKETS) for lane in Lane}
        self._numbers = collections.Counter[Lane]()
        self._requests: dict[int, _Request] = {}
        self._clock_due = False
        self._now_us = 0

    def measure(self, waveforms: list[Waveform], now_us: int) -> None:
        """Takes what was sampled since the last call, from the device OWN_NAME."""
        self._now_us = now_us
        serving = next((each for each in self._requests.values() if each.result.state in ("queued", "sent")), None)
        for batch in self._triage.select(Batch(waveforms), now_us):
            if batch.on_safe is None:
                self._send(batch)
            elif serving:
                serving.pieces += 1
                parcel = Parcel(batch.waveforms, result=CommandResult(serving.command.id, "sent"))
                self._queue(Lane.FETCHED, parcel, batch.on_safe)
        if serving and (result := self._triage.fetch(serving.command)) != serving.result:
            serving.result = result
            self._tell(serving)
        self._requests = {key: each for key, each in self._requests.items() if each.command.expires_us > now_us}

    def receive(self, payload: bytes) -> bool:
        """Says whether it was a request for stored ECG. Those are served one at a time."""
        if (fetch := Fetch.decode(payload)) is None:
            return False
        arguments: dict[str, float | str] = {"start_us": fetch.start_us, "end_us": fetch.end_us}
        command = Command(fetch.id, OWN_NAME, "fetch", arguments, self._now_us + REQUEST_LASTS_US)
        self._tell(self._requests.setdefault(fetch.id, _Request(command, CommandResult(fetch.id, "queued"))))
        return True

    def packets(self, room: int) -> list[bytes]:
        """The next packets to go, as many as the radio has room for."""
        packets = []
        if self._clock_due and room:
            packets.append(clock_packet(self._now_us))
            self._clock_due = False
        for lane in self._lanes.values():
            while lane and len(packets) < room:
                payload, on_sent = lane.popleft()
                packets.append(payload)
                if on_sent:
                    on_sent()
        return packets

    def _send(self, batch: Batch) -> None:
        if batch.reports or batch.measurements:
            self._clock_due = True
            self._queue(Lane.REPORTS, Parcel(measurements=batch.measurements, reports=batch.reports))
        for waveform in batch.waveforms:
            self._queue(Lane.URGENT if batch.urgent or batch.live else Lane.ROUTINE, Parcel([waveform]))

    def _tell(self, request: _Request) -> None:
        """Progress overtakes the ECG. The last word cannot, since all of that has left by then."""
        self._queue(Lane.REPORTS, Parcel(result=request.result, pieces=request.pieces))

    def _queue(self, lane: Lane, parcel: Parcel, on_sent: Callable[[], None] | None = None) -> None:
        self._numbers[lane] += 1
        *body, last = parcel_packets(parcel, lane, self._numbers[lane])
        self._lanes[lane].extend([*(_Waiting(payload, None) for payload in body), _Waiting(last, on_sent)])


class SystemBTriageNode(SystemBNode):
    """The same node in a simulated ward. `sent` keeps all that it measured, whether or not that went up."""

    sensor_name = "system-b-triage"

    def __init__(self, body: Body, number: int, settings: SensorSettings | None = None) -> None:
        super().__init__(body, number, settings)
        self.packets_per_s = 100.0  # lower it to throttle the radio
        self._triaging = TriagingNode()
        self._room = 0.0

    def pack(self, counts: Counts, time_s: float) -> list[bytes]:
        sensor, length_s = self.sensor, len(counts) / self.fs
        start_us, end_us = (CLOCK_AT_START_US + round(1e6 * at_s) for at_s in (time_s - length_s, time_s))
        measured = Waveform(
            OWN_NAME, "ecg", start_us, end_us, self.fs, 1, sensor.mv_per_count, sensor.zero, counts.tobytes()
        )
        self._triaging.measure([measured], end_us)
        whole, self._room = divmod(self._room + self.packets_per_s * length_s, 1)
        packets = self._triaging.packets(int(whole))
        if not packets and self.sent is not None:
            self.sent.append(counts)
        return packets

    def obey(self, payload: bytes) -> None:
        if not self._triaging.receive(payload):
            super().obey(payload)
