"""One node: its payloads become timed readings, and what is known of it becomes its status."""

import collections
from typing import Literal, NamedTuple

from msgspec import Struct

from heartward.bridge.selection import Batch
from heartward.bridge.timeline import Timeline
from heartward.messages.gateway import NodeStatus
from heartward.messages.readings import Measurement, Waveform
from heartward.radio.sensors import SENSORS
from heartward.radio.sensors.sensor import Arguments, BadPayload, Samples, SensorSettings, Value

# Far above what any sensor sends, so that a babbling node cannot fill the spool or the link.
VALUES_PER_S, VALUES_BURST = 10.0, 100.0
RATE_CHANGES_APART_US = 1_000_000
BATTERY_READINGS = 3  # that must agree, since one low reading may be a burst of transmission
LOSS_OVER_STATUSES = 12
PROBLEM_SHOWN_US = 10_000_000
AWAKE_AFTER_US = 3_000_000  # packets this soon after a stop were already on their way

Battery = Literal["unknown", "ok", "low", "flat"]


class Memory(Struct):
    """What outlives a restart of the bridge."""

    port: str
    address: str  # where its commands go
    configured: SensorSettings
    sender: int = 0
    commanded: SensorSettings = SensorSettings()
    stopped: bool = False
    heard_us: int | None = None
    parent: str | None = None


class _Stream(NamedTuple):
    timeline: Timeline
    scale: float
    zero: int
    since_us: int


class Device:
    def __init__(self, name: str, memory: Memory, not_before_us: int) -> None:
        self.name, self.memory, self._not_before_us = name, memory, not_before_us
        self.sensor_name = memory.configured.sensor or ""
        self.sensor = SENSORS[self.sensor_name](memory.commanded.over(memory.configured))
        self.heard_us: int | None = None
        self.silent_until_us: int | None = None
        self.rssi_dbm: float | None = None
        self.packets = self.corrupt = 0
        self._stopped_us = self._recalled_us = 0
        self._streams: dict[str, _Stream] = {}
        self._ready = Batch()
        self._allowance = VALUES_BURST
        self._volts: collections.deque[float] = collections.deque(maxlen=BATTERY_READINGS)
        self._counted: collections.deque[tuple[int, int]] = collections.deque(maxlen=LOSS_OVER_STATUSES)
        self._problem = ("", 0)

    def receive(self, payload: bytes, time_us: int) -> None:
        try:
            readings = self.sensor.decode(payload)
        except BadPayload as error:
            self.corrupt += 1
            self._problem = (f"sends {error}", time_us)
            return
        self._allowance += VALUES_PER_S * (time_us - (self.heard_us or time_us)) / 1e6
        self._allowance = min(VALUES_BURST, self._allowance)
        self.heard_us = time_us
        self.packets += 1
        if self.memory.stopped and time_us - self._stopped_us > AWAKE_AFTER_US:
            self.memory.stopped = False
        for reading in readings:
            if isinstance(reading, Value):
                self._measured(reading, time_us)
            elif stream := self._stream(reading, time_us):
                stream.timeline.add(reading, time_us)

    def recall(self, payload: bytes, time_us: int) -> list[Measurement]:
        """The values in a packet from before the bridge started."""
        try:
            values = [reading for reading in self.sensor.decode(payload) if isinstance(reading, Value)]
        except BadPayload:
            return []
        self._recalled_us = time_us
        return [Measurement(self.name, value.signal, time_us, value.value) for value in values]

    def take(self, into: Batch, now_us: int, final: bool = False) -> None:
        for signal in self._streams:
            self._drain(signal, now_us, final)
        into.waveforms += self._ready.waveforms
        into.measurements += self._ready.measurements
        self._ready.waveforms.clear()
        self._ready.measurements.clear()

    def obeyed(self, name: str, arguments: Arguments, time_us: int) -> None:
        """The node has confirmed a user's command."""
        if name in ("start", "stop", "shut_down"):
            self.memory.stopped, self._stopped_us = name != "start", time_us
        if (changed := self.sensor.after(name, arguments)).given():
            self.memory.commanded = changed.over(self.memory.commanded)
            self.sensor = type(self.sensor)(self.memory.commanded.over(self.memory.configured))
            self._streams = {signal: stream._replace(since_us=0) for signal, stream in self._streams.items()}

    @property
    def battery(self) -> Battery:
        if not self._volts:
            return "unknown"
        if len(self._volts) == BATTERY_READINGS and max(self._volts) <= self.sensor.battery_flat_v:
            return "flat"
        return "low" if max(self._volts) <= self.sensor.battery_low_v else "ok"

    def problem(self, now_us: int) -> str:
        text, time_us = self._problem
        return f"{self.name} {text}" if text and now_us - time_us < PROBLEM_SHOWN_US else ""

    def status(self, now_us: int, correction_us: int) -> NodeStatus:
        if heard_us := max(self.heard_us or 0, self._recalled_us):
            self.memory.heard_us = heard_us + correction_us
        return NodeStatus(
            self.name,
            self.sensor_name,
            heard_us=self.memory.heard_us,
            silent_until_us=self.silent_until_us and self.silent_until_us + correction_us,
            stopped=self.memory.stopped,
            interval_s=self.sensor.interval_s,
            battery_v=self._volts[-1] if self._volts else None,
            battery=self.battery,
            rssi_dbm=self.rssi_dbm,
            loss=self._recent_loss(now_us),
            parent=self.memory.parent,
        )

    def _recent_loss(self, now_us: int) -> float | None:
        timelines = [stream.timeline for stream in self._streams.values()]
        self._counted.append((sum(t.lost for t in timelines), sum(t.lost + t.received for t in timelines)))
        for timeline in timelines:
            timeline.lost = timeline.received = 0
        lost, due = (sum(column) for column in zip(*self._counted, strict=True))
        if due <= 0:
            return None
        if lost > 0.25 * due and due > 5 * self.sensor.fs:
            self._problem = (f"loses {lost / due:.0%} of its samples; move it closer, or check its fs", now_us)
        return round(min(1.0, lost / due), 4)

    def _measured(self, reading: Value, time_us: int) -> None:
        if self._allowance < 1:
            self._problem = (f"sends more than {VALUES_PER_S:.0f} values a second; the rest are dropped", time_us)
            return
        self._allowance -= 1
        self._ready.measurements.append(Measurement(self.name, reading.signal, time_us, reading.value))
        if reading.signal == "battery" and reading.value is not None:
            self._volts.append(reading.value)

    def _stream(self, samples: Samples, time_us: int) -> _Stream | None:
        scale, zero = (self.sensor.mv_per_count, self.sensor.zero) if samples.signal == "ecg" else (1.0, 0)
        not_before_us = self._not_before_us
        if stream := self._streams.get(samples.signal):
            timeline = stream.timeline
            if (timeline.fs, timeline.leads, stream.scale, stream.zero) == (samples.fs, samples.leads, scale, zero):
                return stream
            if time_us - stream.since_us < RATE_CHANGES_APART_US:  # a straggler at the old rate, or babble
                return None
            self._drain(samples.signal, time_us, final=True)
            not_before_us = timeline.end_us
        timeline = Timeline(samples.fs, samples.leads, self.sensor.jitter_s, not_before_us)
        self._streams[samples.signal] = _Stream(timeline, scale, zero, time_us)
        return self._streams[samples.signal]

    def _drain(self, signal: str, now_us: int, final: bool) -> None:
        timeline, scale, zero, _ = self._streams[signal]
        for start_us, end_us, counts in timeline.take(now_us, final):
            waveform = Waveform(self.name, signal, start_us, end_us, timeline.fs, timeline.leads, scale, zero, counts)
            self._ready.waveforms.append(waveform)
        if timeline.surplus:
            timeline.surplus = 0
            self._problem = (
                f"sends more than {timeline.fs:g} samples a second; the rest are dropped. Check fs",
                now_us,
            )
