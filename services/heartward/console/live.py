"""Live waveforms and findings, read from the log only while somebody watches."""

import asyncio
import base64
import contextlib
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
from prometheus_client import Gauge

from heartward.messages.encoding import BadMessage, decode
from heartward.messages.findings import BEAT, Findings, Report
from heartward.messages.pipeline import Readings, Topic
from heartward.messages.readings import Measurement, Waveform
from heartward.runtime.logs import Outage, get_logger
from heartward.transport.ports import Log, Record

POLL_S = 0.5
RETRY_S = 1.0
# Going from one page to the next should not cost a new connection to Kafka.
LINGER_S = 10.0
# A page that opens, or changes its patients, starts with a full trace and no gap.
REPLAY_S = 15.0
# About five seconds of 64 patients. A slower watcher loses the oldest, and sees a gap.
MAX_WAITING_EVENTS = 4000

WATCHERS = Gauge("heartward_console_watchers", "Open live streams")
log = get_logger(__name__)


class Watcher:
    def __init__(self, patients: set[str]) -> None:
        self.patients = patients
        self._waiting: deque[bytes] = deque(maxlen=MAX_WAITING_EVENTS)
        self._arrived = asyncio.Event()

    def give(self, event: bytes) -> None:
        self._waiting.append(event)
        self._arrived.set()

    async def take(self, timeout_s: float) -> bytes:
        """All the events that wait, as server-sent events."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._arrived.wait()
        self._arrived.clear()
        events = b"".join(self._waiting)
        self._waiting.clear()
        return events


class Hub:
    def __init__(self, source: Log) -> None:
        self._log = source
        self._watchers: set[Watcher] = set()
        self._recent: dict[str, deque[tuple[float, bytes]]] = {}
        self._watched_at: dict[str, float] = {}
        self._wanted = asyncio.Event()
        self._outage = Outage(log, "the live stream", "check Kafka")
        self.flowing = False

    def __len__(self) -> int:
        return len(self._watchers)

    def replay(self, patients: set[str]) -> bytes:
        since = time.monotonic() - REPLAY_S
        return b"".join(event for patient in patients for at, event in self._recent.get(patient, ()) if at > since)

    @contextlib.contextmanager
    def watching(self, patients: set[str]) -> Iterator[Watcher]:
        watcher = Watcher(patients)
        self._watchers.add(watcher)
        self._wanted.set()
        try:
            with WATCHERS.track_inprogress():
                yield watcher
        finally:
            self._watchers.remove(watcher)

    async def run(self) -> None:
        while await self._wanted.wait():
            try:
                await self._follow()
            except Exception as error:  # a display must never take down the process that also raises alarms
                self._outage.failed(error)
                await asyncio.sleep(RETRY_S)
            self.flowing = False
            if not self._watchers:
                self._wanted.clear()
                self._recent.clear()

    async def _follow(self) -> None:
        async with self._log.source([Topic.READINGS, Topic.FINDINGS], None) as source:
            self._outage.recovered()
            while self._anyone_watched():
                self.flowing = source.reachable
                records = await source.poll(POLL_S)
                self._anyone_watched()
                for record in records:
                    self._share(record)
                    await asyncio.sleep(0)

    def _anyone_watched(self) -> bool:
        """Brings the list of patients who are followed up to date."""
        now = time.monotonic()
        self._watched_at |= {patient: now for watcher in self._watchers for patient in watcher.patients}
        self._watched_at = {patient: at for patient, at in self._watched_at.items() if at > now - LINGER_S}
        self._recent = {patient: self._recent.get(patient, deque()) for patient in self._watched_at}
        return bool(self._recent)

    def _share(self, record: Record) -> None:
        now = time.monotonic()
        for item in _live_items(record):
            if (recent := self._recent.get(item.patient)) is not None:
                encoded = _describe(item)
                recent.append((now, encoded))
                while recent[0][0] < now - REPLAY_S:
                    recent.popleft()
                for watcher in self._watchers:
                    if item.patient in watcher.patients:
                        watcher.give(encoded)


def _live_items(record: Record) -> list[Waveform | Report | Measurement]:
    with contextlib.suppress(BadMessage):  # the worker and the writer make the dead letter
        if record.topic == Topic.READINGS:
            readings = decode(record.payload, Readings)
            return [*readings.waveforms, *readings.measurements]
        if not (findings := decode(record.payload, Findings)).late:
            return [*findings.reports]
    return []


def event(name: str, **fields: Any) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name.encode(), msgspec.json.encode(fields))


def _describe(item: Waveform | Report | Measurement) -> bytes:
    if isinstance(item, Waveform):
        return event("waveform", patient_id=item.patient, **waveform_fields(item))
    if isinstance(item, Measurement):
        return event("measurement", patient_id=item.patient, signal=item.signal, time_us=item.time_us, value=item.value)
    beats = np.frombuffer(item.beats, BEAT, len(item.beats) // BEAT.itemsize)
    return event(
        "analysis",
        patient_id=item.patient,
        time_us=item.time_us,
        heart_rate=item.heart_rate,
        v_per_minute=item.v_per_minute,
        conditions=[condition.kind for condition in item.conditions if condition.end_us is None],
        beats=[{"time_us": time_us, "label": label.decode("latin-1")} for time_us, label, *_ in beats.tolist()],
    )


def waveform_fields(waveform: Waveform) -> dict[str, Any]:
    names = ("signal", "start_us", "end_us", "fs", "leads", "scale", "zero")
    counts = base64.b64encode(waveform.counts).decode()
    return {"device_id": waveform.device, **{name: getattr(waveform, name) for name in names}, "counts": counts}
