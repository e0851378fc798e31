"""Gateways that measure on schedule whatever the system does. The bridge's own outbox decides what they send when."""

import asyncio
import contextlib
import math
import threading
import time
from typing import Self

from heartward.bridge.outbox import Outbox
from heartward.bridge.selection import Batch
from heartward.messages.encoding import decode, encode
from heartward.messages.gateway import STATUS_EVERY_S, Channel, GatewayStatus, NodeStatus, Receipt
from heartward.messages.readings import Waveform
from heartward.runtime.clock import now_us
from heartward.transport.addresses import MqttSettings
from loadtest.memory_spool import MemorySpool
from loadtest.mqtt_wire import Session
from loadtest.signals import FS, MV_PER_COUNT, Signals

SAMPLE_US = 1_000_000 // FS
SLOTS = 10  # gateways are spread over this many moments of a tick
RECONNECT_S = 1.0


def patient_id(number: int) -> str:
    return f"load-{number:05}"


def device_id(number: int) -> str:
    return f"0013a2{number:010x}"


class Gateway:
    def __init__(self, number: int, patients: range, signals: Signals, tick_s: float) -> None:
        self.name, self._signals, self._tick_s = f"gateway-{number}", signals, tick_s
        self._devices = [(patient, device_id(patient)) for patient in patients]
        self.session = Session(self.name, Channel.RECEIPTS.topic(self.name), self._take_receipt)
        self._outbox = Outbox(self.name, MemorySpool(), self.session)
        self.start_us = 0

    def first_sample(self, tick: int) -> int:
        return math.floor(tick * self._tick_s * FS)

    def measure(self, tick: int, now_s: float) -> None:
        first, last, counts = self.first_sample(tick), self.first_sample(tick + 1), self._signals.counts
        start_us, end_us = self.start_us + first * SAMPLE_US, self.start_us + last * SAMPLE_US
        waveforms = [
            Waveform(device, "ecg", start_us, end_us, FS, 1, MV_PER_COUNT, 0, counts(patient, first, last))
            for patient, device in self._devices
        ]
        self._outbox.add(Batch(waveforms), now_s)

    def send(self, now_s: float) -> None:
        if self.session.connected:
            self._outbox.send(now_s)
        else:
            self._outbox.disconnected(now_s)

    def send_status(self, heard_us: int | None, now_s: float) -> None:
        nodes = [NodeStatus(device, "e", heard_us, battery="ok") for _, device in self._devices]
        status = GatewayStatus(True, now_us(), waited_s=self._outbox.take_waited_s(), nodes=nodes)
        if self.session.publish(Channel.STATUS.topic(self.name), encode(status)):
            self._outbox.asked(status.sent_us, now_s)

    def _take_receipt(self, payload: bytes) -> None:
        now_s = time.time()
        self._outbox.confirm(decode(payload, Receipt), now_s)
        self.send(now_s)


class Generator:
    """Plays from entering until `seconds` or `finish()`, and serves its backlog until it is left."""

    def __init__(
        self, broker: MqttSettings, signals: Signals, patients: int, per_gateway: int, tick_s: float, seconds: float
    ) -> None:
        self._broker, self._per_gateway, self._tick_s = broker, per_gateway, tick_s
        self.gateways = [
            Gateway(number, range(first, min(patients, first + per_gateway)), signals, tick_s)
            for number, first in enumerate(range(0, patients, per_gateway))
        ]
        self._last_tick = round(seconds / tick_s)
        self.ticks, self.start_s, self.worst_lateness_s = 0, 0.0, 0.0
        self._started, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), name="generator", daemon=True)

    @property
    def played_s(self) -> float:
        return self.ticks * self._tick_s

    @property
    def finished(self) -> bool:
        return self.ticks >= self._last_tick

    @property
    def samples_each(self) -> int:
        return self.gateways[0].first_sample(self.ticks)

    def finish(self) -> None:
        self._last_tick = self.ticks + 2

    def start_us(self, patient: int) -> int:
        return self.gateways[patient // self._per_gateway].start_us

    def due_s(self, patient: int, measured_us: int) -> float:
        """When the sample of that time was to be sent. Any lateness of ours so counts against the system."""
        start_s = self.start_us(patient) / 1e6
        return start_s + math.ceil((measured_us / 1e6 - start_s) / self._tick_s - 1e-6) * self._tick_s

    def __enter__(self) -> Self:
        self._thread.start()
        if not self._started.wait(120):
            raise TimeoutError("the gateways could not connect")
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    async def _run(self) -> None:
        await self._connect()
        reconnecting = asyncio.create_task(self._reconnect_forever())
        self.start_s = time.time()
        slots = [self.gateways[slot::SLOTS] for slot in range(SLOTS)]
        for slot, gateways in enumerate(slots):
            for gateway in gateways:
                gateway.start_us = round((self.start_s + slot * self._tick_s / SLOTS) * 1e6)
        self._started.set()
        tick, status_ticks = 0, max(1, round(STATUS_EVERY_S / self._tick_s))
        while not self._stop.is_set():
            playing = not self.finished
            for slot, gateways in enumerate(slots):
                due_s = self.start_s + (tick + 1 + slot / SLOTS) * self._tick_s
                await asyncio.sleep(due_s - time.time())
                now_s = time.time()
                for place, gateway in enumerate(gateways):
                    if playing:
                        gateway.measure(tick, now_s)
                    gateway.send(now_s)
                    if (tick + slot + place) % status_ticks == 0:
                        gateway.send_status(round(now_s * 1e6) if playing else None, now_s)
                if playing:
                    self.worst_lateness_s = max(self.worst_lateness_s, time.time() - due_s)
            tick += 1
            self.ticks += playing
        reconnecting.cancel()
        for gateway in self.gateways:
            gateway.session.close()

    async def _connect(self) -> None:
        loop, broker = asyncio.get_running_loop(), self._broker
        for gateway in self.gateways:
            if not gateway.session.connected:
                gateway.send(time.time())  # tells its outbox, however short the break
                await loop.create_connection(lambda: gateway.session, broker.host, broker.port)  # noqa: B023

    async def _reconnect_forever(self) -> None:
        while True:
            await asyncio.sleep(RECONNECT_S)
            with contextlib.suppress(OSError):
                await self._connect()
