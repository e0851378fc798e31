"""Simulated sensors: each turns a body's signals into its system's payloads, and obeys its commands."""

import math
import struct
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from heartward.messages.readings import COUNT, MISSING
from heartward.radio.sensors import SENSORS, native, nonin, system_a
from heartward.radio.sensors.sensor import Order, SensorSettings
from heartward.simulation.patients import Body, Series

Counts = NDArray[np.int16]
BLOCK_S = 2.0  # of signal computed at once
BATTERY_EVERY_S = 5.0


class Node:
    """`due_s` is when its next packet is complete, and `emit` makes that packet."""

    sensor_name: ClassVar[str]
    samples: ClassVar[int] = 25  # in a packet
    leads: ClassVar[int] = 1

    def __init__(self, body: Body, number: int, settings: SensorSettings | None = None) -> None:
        """`number` makes its address, and `settings` are what the bridge must be told about it."""
        self.body, self.number, self.settings = body, number, settings or SensorSettings()
        self.sensor = SENSORS[self.sensor_name](self.settings)
        self.running = self.powered = self.awake = self.joined = True
        self.battery_v = 3.0
        self.texts: list[str] = []
        self.sent: list[Counts] | None = None  # set it to a list to keep what was sent
        self._origin_s, self._next = 0.0, 0
        self._block: Counts = np.empty((0, self.leads), COUNT)
        self._battery_due_s = 0.0

    @property
    def fs(self) -> float:
        return self.sensor.fs

    @property
    def due_s(self) -> float:
        due_s = self._origin_s + (self._next + self.samples) / self.fs
        return due_s if self.powered and due_s <= self.body.duration_s + 1e-9 else math.inf

    def emit(self) -> list[bytes]:
        time_s = self.due_s
        if not len(self._block):
            count = self.samples * math.ceil(BLOCK_S * self.fs / self.samples)
            self._block = self.measure(self._origin_s + (self._next + np.arange(count)) / self.fs)
        counts, self._block = self._block[: self.samples], self._block[self.samples :]
        self._next += self.samples
        if not (self.running and self.joined):
            return []
        payloads = self.pack(counts, time_s)
        if payloads and self.sent is not None:
            self.sent.append(counts)
        return payloads

    def measure(self, times_s: Series) -> Counts:
        millivolts = np.stack([self.body.ecg(times_s, lead) for lead in range(self.leads)], axis=1)
        counts = np.clip(np.rint(millivolts / self.sensor.mv_per_count) + self.sensor.zero, *self.span)
        return np.asarray(np.nan_to_num(counts, nan=MISSING), COUNT)

    @property
    def span(self) -> tuple[int, int]:
        return 0, 2**self.sensor.bits - 1

    def pack(self, counts: Counts, time_s: float) -> list[bytes]:
        """These payloads cannot say that a sample is missing, so a hole in a recording is a lost packet."""
        return [] if counts.min() == MISSING else [counts.tobytes()]

    def obey(self, payload: bytes) -> None:
        match payload[0]:
            case Order.START | Order.STOP:
                self.running = payload[0] == Order.START
            case Order.SHUT_DOWN:
                self.powered = False
            case Order.TEXT:
                self.texts.append(payload[1:].decode())
            case Order.INTERVAL:
                self.sensor.interval_s = payload[1]
            case Order.SAMPLING:
                fs, bits = struct.unpack_from("<HB", payload, 1)
                self._origin_s, self._next, self._block = self._origin_s + self._next / self.fs, 0, self._block[:0]
                for name, value in self.sensor.after("sampling", {"fs": fs, "bits": bits}).given().items():
                    setattr(self.sensor, name, value)

    def battery_mv(self, time_s: float) -> int:
        """Zero unless a renewal is due."""
        if time_s < self._battery_due_s:
            return 0
        self._battery_due_s = time_s + (self.sensor.interval_s or BATTERY_EVERY_S) - 1e-6
        return round(self.battery_v * 1000)


class SystemANode(Node):
    """It sleeps until it is started. `oximeter` adds the pleth, the rate and SpO2."""

    sensor_name = "system-a"
    samples = 10

    def __init__(self, body: Body, number: int, settings: SensorSettings | None = None, oximeter: bool = False) -> None:
        super().__init__(body, number, settings)
        self.running, self._oximeter = False, oximeter

    def pack(self, counts: Counts, time_s: float) -> list[bytes]:
        if counts.min() == MISSING:
            return []
        records = [(system_a.ECG, int(count)) for count in counts[:, 0]]
        began_s = time_s - self.samples / self.fs
        if self._oximeter:
            pleth_fs = self.sensor.pleth_fs
            numbers = np.arange(int(began_s * pleth_fs + 1e-6), int(time_s * pleth_fs + 1e-6))
            pleth = _as_bytes(self.body.pleth(numbers / pleth_fs)) if len(numbers) else numbers
            records += [(system_a.PLETH, max(0, int(sample))) for sample in pleth]
        if self._oximeter and int(time_s + 1e-6) > int(began_s + 1e-6):
            records.append((system_a.HEART_RATE, _whole(self.body.pulse(time_s), system_a.NO_HEART_RATE)))
            records.append((system_a.SPO2, _whole(self.body.spo2(time_s), system_a.NO_SPO2)))
        return [b"".join(system_a.RECORD.pack(self.number & 0xFF, *record) for record in records)]

    def obey(self, payload: bytes) -> None:
        if payload[0] in (system_a.ANY_SENDER, self.number & 0xFF):
            super().obey(payload[1:])


class SystemBNode(Node):
    sensor_name = "system-b"
    samples = 10


class SystemCNode(Node):
    sensor_name = "system-c"
    samples = leads = 3


class SystemDNode(Node):
    sensor_name = "system-d"

    def __init__(self, body: Body, number: int, settings: SensorSettings | None = None) -> None:
        super().__init__(body, number, settings)
        self.last_s = -math.inf

    @property
    def due_s(self) -> float:
        due_s = max(1.0, self.last_s + (self.sensor.interval_s or 0.0))
        return due_s if self.powered and due_s <= self.body.duration_s else math.inf

    def emit(self) -> list[bytes]:
        self.last_s = self.due_s
        return [bytes([min(255, _whole(self.body.pulse(self.last_s), 0))])] if self.joined else []

    def obey(self, payload: bytes) -> None:
        self.sensor.interval_s = payload[0]


class SystemENode(Node):
    sensor_name = "system-e"

    def pack(self, counts: Counts, time_s: float) -> list[bytes]:
        return [ecg + struct.pack("<H", self.battery_mv(time_s)) for ecg in super().pack(counts, time_s)]


class NativeNode(Node):
    sensor_name = "heartward"

    @property
    def span(self) -> tuple[int, int]:
        return -(2 ** (self.sensor.bits - 1)), 2 ** (self.sensor.bits - 1) - 1

    def pack(self, counts: Counts, time_s: float) -> list[bytes]:
        sequence = (self._next - self.samples) % 65536
        payloads = [native.WAVEFORM_HEADER.pack(native.WAVEFORM, 0x11, sequence, round(self.fs)) + counts.tobytes()]
        if millivolts := self.battery_mv(time_s):
            payloads.append(bytes([native.VALUES]) + native.VALUE.pack(4, millivolts))
        return payloads


class NoninNode(Node):
    """With `finger_in` false it holds its display values, as the real one does."""

    sensor_name = "nonin"
    samples = 5

    def __init__(self, body: Body, number: int, settings: SensorSettings | None = None) -> None:
        super().__init__(body, number, settings)
        self.finger_in = True
        self._extras = bytes(nonin.FRAMES_IN_PACKET)
        self._displayed = (nonin.NO_PULSE, nonin.NO_SPO2)

    @property
    def fs(self) -> float:
        return self.sensor.pleth_fs

    def measure(self, times_s: Series) -> Counts:
        return _as_bytes(self.body.pleth(times_s))[:, None]

    def pack(self, counts: Counts, time_s: float) -> list[bytes]:
        frames = bytearray()
        for number, sample in enumerate(counts[:, 0].tolist(), self._next - self.samples):
            place = number % nonin.FRAMES_IN_PACKET
            if place == 0:
                self._extras = self._packet_extras(time_s)
            unusable = 0 if self.finger_in and sample != MISSING else nonin.UNUSABLE
            frame = [0x01, nonin.ALWAYS | unusable | (place == 0), max(sample, 0), self._extras[place]]
            frames += bytes([*frame, sum(frame) & 0xFF])
        return [bytes(frames)]

    def _packet_extras(self, time_s: float) -> bytes:
        pulse, spo2 = nonin.NO_PULSE, nonin.NO_SPO2
        if self.finger_in:
            pulse, spo2 = _whole(self.body.pulse(time_s), pulse), _whole(self.body.spo2(time_s), spo2)
            self._displayed = (pulse, spo2)
        rate, (shown_pulse, shown) = divmod(pulse, 128), self._displayed
        shown_rate = divmod(shown_pulse, 128)
        return bytes(
            [*rate, spo2, 1, 0, 0, 0, 0, shown, spo2, spo2, 0, 0, *rate, spo2, shown, 0, 0, *shown_rate * 2, 0, 0]
        )

    def obey(self, payload: bytes) -> None:
        """It takes no commands."""


def _whole(value: float, missing: int) -> int:
    return missing if math.isnan(value) else round(value)


def _as_bytes(pleth: Series) -> Counts:
    return np.asarray(np.nan_to_num(np.clip(np.rint(pleth * 255), 0, 255), nan=MISSING), COUNT)


NODES: Mapping[str, type[Node]] = {
    node.sensor_name: node
    for node in (SystemANode, SystemBNode, SystemCNode, SystemDNode, SystemENode, NativeNode, NoninNode)
}
