"""Finds patients who should be watched and are not, and names the cause nearest the root, so that one outage is one
alarm. It rests on what ingest writes to the database, and so works with the worker or Kafka dead."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from heartward.alarms.alarm import Alarm, Sighting
from heartward.alarms.kinds import KINDS
from heartward.messages.names import unassigned
from heartward.messages.webhooks import Priority

MAX_CLOCK_ERROR_S = 10.0
NETWORK_OUTAGE_GATEWAYS = 5  # and at least half of all
RESTATE = timedelta(seconds=30)
# Any other sensor may or may not have an ECG: a node of system A can be an oximeter alone.
ALWAYS_ECG = {"system-b", "system-b-triage", "system-c", "system-e"}
NEVER_ECG = {"nonin", "system-d"}


@dataclass(frozen=True)
class Patience:
    """In seconds. Each leaves room for a look every two seconds within the 30 s that an unwatched patient may take."""

    # Longer than the 15 s that a worker's handover may take.
    unseen_s: float = 20.0
    # Shorter, so that ingest's death is known before its gateways seem silent. Ingest reports every few seconds.
    ingest_s: float = 15.0
    # A device's silence is blamed on it only once its gateway, which reports every 5 s, has had the time to be missed.
    gateway_s: float = 18.0
    device_s: float = 24.0
    writer_s: float = 60.0
    lag_s: float = 10.0
    # Gateways that wait for a busy ingest keep the lag under that. This is more than their clocks may be off.
    slight_lag_s: float = 3.0
    database_s: float = 15.0
    look_every_s: float = 2.0


class Device(Struct, array_like=True):
    """Ages are in seconds, by the database's clock."""

    id: str
    gateway_id: str | None
    patient_id: str | None
    assigned_s: float | None
    heard_s: float | None
    due_s: float | None  # since planned silence ended; negative while it lasts
    stopped: bool
    interval_s: float | None
    battery: str
    sensor: str = ""

    @property
    def resting(self) -> bool:
        return self.stopped or (self.due_s is not None and self.due_s < 0)


class Gateway(Struct, array_like=True):
    id: str
    online: bool | None
    seen_s: float
    clock_error_s: float
    radio_problem: str | None  # set if none of its ports is alive
    dropped: bool  # since it last alarmed for that


class Survey(Struct):
    """Worn devices, unassigned ones that were heard lately, all gateways, and the age of each service's progress."""

    devices: list[Device]
    gateways: list[Gateway]
    progress_s: dict[str, float]


class Fault(NamedTuple):
    kind: str
    patient_id: str | None = None
    subject: str = ""
    detail: str = ""
    patients: tuple[str, ...] = ()
    priority: Priority | None = None
    after_s: float = 0.0  # how long it must last


Key = tuple[str, str | None, str]


class Watchdog:
    def __init__(self, patience: Patience) -> None:
        self._patience = patience
        self._since: dict[Key, datetime] = {}
        self._heard_since: dict[str, datetime] = {}
        self._ingest_failed: datetime | None = None
        self._distrusted: datetime | None = None
        self._delayed: datetime | None = None

    def surveyed(self, after_s: float, now: datetime) -> None:
        """After the database was away its ages are all old, until the services have written to it again.

        One that is merely slow is distrusted only at first, or nobody would be watched for as long as it stays so.
        """
        ingest_s = self._patience.ingest_s
        if after_s > ingest_s / 2:
            if after_s > ingest_s or not self._delayed or (now - self._delayed).total_seconds() > 4 * ingest_s:
                self._distrusted = now
            self._delayed = now

    def faults(
        self, survey: Survey, unseen: Collection[str], lag_s: float, reachable: bool, now: datetime
    ) -> tuple[list[Fault], set[str]]:
        """Also gives the kinds that cannot be judged now, whose alarms must stay as they are."""
        patience, progress_s = self._patience, survey.progress_s
        if self._distrusted and (now - self._distrusted).total_seconds() < patience.ingest_s:
            return [], set(KINDS) - {"database_down", "delivery_failing"}
        worn = [device for device in survey.devices if device.patient_id]
        faults = list(self._system(progress_s, lag_s, bool(worn)))
        uncertain = {"device_silent", "gateway_offline", "network_outage"}
        if progress_s.get("ingest", float("inf")) > patience.ingest_s:
            cause = "ingest makes no progress" if reachable else "Kafka cannot be reached"
            due = patients_of(device for device in worn if device.id in unseen and not device.resting)
            if due:
                faults.append(Fault("not_analysed", detail=cause, patients=due))
            self._ingest_failed = now
            return faults, {*uncertain, "not_analysed"}
        faults += self._housekeeping(survey)
        if stuck := patients_of(self._stuck(worn, unseen, now)):
            cause = "their signal arrives, and no worker reports on it" if reachable else "Kafka cannot be reached"
            faults.append(Fault("not_analysed", detail=cause, patients=stuck))
        if self._ingest_failed and (now - self._ingest_failed).total_seconds() < patience.unseen_s:
            return faults, uncertain
        outages = self._outages(survey.gateways, worn, unseen)
        offline = {outage.subject for outage in outages}
        silent = [device for device in worn if (device.interval_s or device.id in unseen) and self._silent(device)]
        faults += [
            Fault("device_silent", device.patient_id, device.id, "never heard" if device.heard_s is None else "")
            for device in silent
            if device.gateway_id not in offline
        ]
        gateways = {device.gateway_id for device in worn}
        if len(outages) >= max(NETWORK_OUTAGE_GATEWAYS, len(gateways) / 2):
            patients = tuple(sorted({patient for outage in outages for patient in outage.patients}))
            detail = f"{len(outages)} of {len(gateways)} gateways; check the MQTT broker and the network"
            return [*faults, Fault("network_outage", None, "", detail, patients)], {"gateway_offline"}
        return faults + outages, set()

    def sightings(
        self, faults: Iterable[Fault], uncertain: Collection[str], ongoing: Iterable[Alarm], now: datetime
    ) -> list[Sighting]:
        """What must be said for the watchdog's ongoing alarms to match the faults."""
        alarms = {(alarm.kind, alarm.patient_id, alarm.subject): alarm for alarm in ongoing}
        found = {(fault.kind, fault.patient_id, fault.subject): fault for fault in faults}
        self._since = {key: since for key, since in self._since.items() if key in found or key[0] in uncertain}
        sightings = []
        for key, fault in found.items():
            since, alarm = self._since.setdefault(key, now), alarms.get(key)
            priority = fault.priority or KINDS[fault.kind].priority
            if alarm is None:
                news = (now - since).total_seconds() >= fault.after_s
            else:
                graver = priority == "high" != alarm.priority
                news = graver or now - alarm.last_at > RESTATE or not set(fault.patients) <= set(alarm.patients)
            if news:
                sighting = Sighting(fault.kind, fault.patient_id, since, now, True, priority, fault.subject)
                sightings.append(replace(sighting, detail=fault.detail, patients=fault.patients))
        for (kind, patient_id, subject), alarm in alarms.items():
            if (kind, patient_id, subject) not in found and kind not in uncertain:
                sightings.append(Sighting(kind, patient_id, now, now, False, alarm.priority, subject, only_ends=True))
        return sightings

    def _system(self, progress_s: Mapping[str, float], lag_s: float, anyone: bool) -> Iterator[Fault]:
        patience = self._patience
        if lag_s > min(patience.lag_s, patience.slight_lag_s):
            priority: Priority = "high" if lag_s > 6 * patience.lag_s else "medium"
            after_s = patience.lag_s * (1 if lag_s > patience.lag_s else 6)
            yield Fault("overload", detail=f"{lag_s:.0f} s behind", priority=priority, after_s=after_s)
        if anyone and progress_s.get("writer", float("inf")) > patience.writer_s:
            yield Fault("writer_stalled", after_s=0 if "writer" in progress_s else patience.writer_s)

    def _housekeeping(self, survey: Survey) -> Iterator[Fault]:
        wait_s = self._patience.unseen_s
        for device in survey.devices:
            if device.patient_id is None:
                yield Fault("unassigned_device", unassigned(device.id), device.id, after_s=wait_s / 2)
            elif device.battery in ("low", "flat"):
                yield Fault("low_battery", device.patient_id, device.id, device.battery, after_s=wait_s / 2)
        for gateway in survey.gateways:
            wrong_clock = abs(gateway.clock_error_s) > MAX_CLOCK_ERROR_S and gateway.seen_s < 3600
            if wrong_clock or gateway.dropped:
                patients = patients_of(device for device in survey.devices if device.gateway_id == gateway.id)
                if wrong_clock:
                    error = f"{abs(gateway.clock_error_s):.0f} s {'ahead' if gateway.clock_error_s > 0 else 'behind'}"
                    yield Fault("wrong_clock", None, gateway.id, error, patients)
                if gateway.dropped:
                    yield Fault("data_dropped", None, gateway.id, "its spool was full", patients)

    def _stuck(self, worn: list[Device], unseen: Collection[str], now: datetime) -> Iterator[Device]:
        """Devices that go on being heard while nothing comes of it."""
        patience, former = self._patience, self._heard_since
        self._heard_since = {}
        for device in worn:
            # One that reports now and then is stuck if its last report has had the time to come through.
            interval_s, turn_s = device.interval_s or 0, patience.unseen_s / 2
            if device.id in unseen and turn_s < (device.heard_s or 0) < min(
                turn_s + interval_s, device.assigned_s or 0
            ):
                yield device
            if device.heard_s is None or device.heard_s > patience.ingest_s - patience.look_every_s or device.resting:
                continue
            # One that has only just begun to send, or been assigned, has its turn first.
            since = self._heard_since[device.id] = former.get(device.id, now)
            heard_for_s = (now - since).total_seconds() - device.heard_s
            if device.id in unseen and heard_for_s >= turn_s:
                yield device

    def _outages(self, gateways: list[Gateway], worn: list[Device], unseen: Collection[str]) -> list[Fault]:
        by_gateway: dict[str | None, list[Device]] = defaultdict(list)
        for device in worn:
            by_gateway[device.gateway_id].append(device)
        outages = []
        for gateway in gateways:
            devices = by_gateway.get(gateway.id, [])
            if not devices or not all(device.interval_s or device.id in unseen for device in devices):
                continue
            if gateway.online is None:  # it has no status, so only its devices can tell
                problem = "none of its devices is heard" if devices[1:] and all(map(self._silent, devices)) else ""
            elif not gateway.online or gateway.seen_s > self._patience.gateway_s:
                problem = "check its power and network"
            else:
                problem = "" if gateway.radio_problem is None else gateway.radio_problem or "its radio does not answer"
            if problem:
                # Its devices' findings have ceased for long enough, unless they only ever come now and then.
                wait_s = 0 if any(device.id in unseen for device in devices) else self._patience.unseen_s / 4
                outages.append(
                    Fault("gateway_offline", None, gateway.id, problem, patients_of(devices), after_s=wait_s)
                )
        return outages

    def _silent(self, device: Device) -> bool:
        allowed_s = self._patience.device_s + 2 * (device.interval_s or 0)
        ages = [age for age in (device.heard_s, device.assigned_s, device.due_s) if age is not None]
        return not device.stopped and min(ages) > allowed_s


def patients_of(devices: Iterable[Device]) -> tuple[str, ...]:
    return tuple(sorted({device.patient_id for device in devices if device.patient_id}))
