"""Runs the watchdog, records alerting's own progress, and knows whether the whole pipeline is well."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Collection
from datetime import UTC, datetime

from msgspec.structs import replace
from prometheus_client import Gauge

from heartward.alarms.kinds import KINDS, kind_of
from heartward.alarms.watchdog import ALWAYS_ECG, NEVER_ECG, Device, Fault, Survey, Watchdog, patients_of
from heartward.alerting.courier import Courier
from heartward.alerting.intake import Intake
from heartward.alerting.keeper import SLOW_S, Keeper
from heartward.alerting.settings import AlertingSettings
from heartward.runtime.health import Health
from heartward.runtime.lifecycle import sleep_unless
from heartward.store import alarm_keeping
from heartward.store.database import Connection, Database, Unavailable, to_us
from heartward.store.progress import record_metrics, record_progress

METRICS_EVERY_S = 10.0
STREAMING_S = 5.0  # a device that reports at least this often counts as streaming
# With these the pipeline as a whole is not making progress, and the heartbeat stops.
BREAKDOWNS = {"not_analysed", "network_outage", "overload", "writer_stalled", "database_down"}
SILENCES = {"not_analysed", "network_outage", "gateway_offline", "device_silent", "writer_stalled"}

LAG = Gauge("heartward_findings_lag_seconds", "From most gateways to alerting")
WAITING = Gauge("heartward_deliveries_waiting", "Messages that have yet to be delivered")


class Lookout:
    def __init__(self, settings: AlertingSettings, keeper: Keeper, intake: Intake, courier: Courier) -> None:
        self._patience, self._keeper, self._intake, self._courier = settings.patience, keeper, intake, courier
        self._database = Database(settings.database_url)
        self._instance = secrets.token_hex(8)
        self._watchdog = Watchdog(settings.patience)
        self._worn: list[Device] = []
        self._started = self._surveyed = self._measured = time.monotonic()
        self._lag_s = self._worst_lag_s = self._well_at = 0.0

    @property
    def well(self) -> bool:
        return time.monotonic() - self._well_at < 3 * self._patience.look_every_s

    async def watch(self, stop: asyncio.Event, health: Health) -> None:
        exchange: asyncio.Task[tuple[Survey, set[str], float]] | None = None
        looked = time.monotonic()
        try:
            while not await sleep_unless(stop, self._patience.look_every_s):
                if time.monotonic() - looked > self._patience.unseen_s / 2 + SLOW_S:
                    self._started = time.monotonic()  # it was this process that stood still
                self._note_lag()
                # A database that hangs must not hang the watch, so an exchange may outlast several looks.
                if self._keeper.loaded.is_set():
                    exchange = exchange or asyncio.create_task(self._exchange())
                    await asyncio.wait([exchange], timeout=SLOW_S)
                result = None
                if exchange and exchange.done():
                    with contextlib.suppress(Unavailable):
                        result = exchange.result()
                    exchange = None
                self._look(result)
                looked = time.monotonic()
                health.progress("watchdog")
        finally:
            if exchange:
                exchange.cancel()
            self._database.close()

    def _note_lag(self) -> None:
        lag_s = self._intake.take_lag_s()
        # An overloaded worker may report in bursts, so one quiet look only lowers the figure.
        self._lag_s = self._lag_s / 4 if lag_s is None else max(0.0, lag_s)
        self._worst_lag_s = max(self._worst_lag_s, self._lag_s)
        LAG.set(self._lag_s)
        WAITING.set(self._courier.waiting)

    def _unseen(self, devices: list[Device]) -> set[str]:
        before, seen = time.monotonic() - self._patience.unseen_s, self._intake.seen
        # One that reports now and then may have done so just before we started.
        return {
            device.id
            for device in devices
            if seen.get(device.id, self._started if device.interval_s else -1e9) < before - (device.interval_s or 0)
            and not self._stands_by(device, before)
        }

    def _stands_by(self, device: Device, since: float) -> bool:
        """Only one ECG of a patient is analysed, so nothing is due from a second device as long as it is heard."""
        heard = device.heard_s is not None and device.heard_s < self._patience.ingest_s
        analysed = self._intake.analysed.get(device.patient_id or "", -1e9) >= since
        return heard and analysed and device.sensor not in NEVER_ECG

    async def _exchange(self) -> tuple[Survey, set[str], float]:
        survey = await self._database.run(alarm_keeping.survey)
        worn = [device for device in survey.devices if device.patient_id]
        unseen, lag_s = await self._database.run(self._share, self._unseen(worn), self._metrics())
        self._watchdog.surveyed(time.monotonic() - self._surveyed, datetime.now(UTC))
        self._worn, self._surveyed = worn, time.monotonic()
        occasional = (device for device in worn if device.resting or (device.interval_s or 0) > STREAMING_S)
        self._intake.live.use_intervals({device.id: device.interval_s or 0.0 for device in occasional})
        self._intake.live.use_ecg_devices({device.id for device in worn if device.sensor in ALWAYS_ECG})
        return survey, unseen, lag_s

    def _share(self, connection: Connection, unseen: set[str], metrics: dict[str, float]) -> tuple[set[str], float]:
        if self._intake.reachable and self._keeper.away_s < SLOW_S:
            record_progress(connection, "alerting")
        if metrics:
            record_metrics(connection, "alerting", metrics)
        return alarm_keeping.share_view(connection, self._instance, unseen, self._lag_s)

    def _metrics(self) -> dict[str, float]:
        intake, courier = self._intake, self._courier
        if (elapsed_s := time.monotonic() - self._measured) < METRICS_EVERY_S:
            return {}
        metrics = {
            "reports_per_s": intake.reports / elapsed_s,
            "lag_s": self._worst_lag_s,
            "delivery_delay_s": courier.slowest_s,
            "failed_deliveries": courier.failures,
            "waiting_deliveries": courier.waiting,
        }
        self._measured = time.monotonic()
        intake.reports = courier.failures = 0
        self._worst_lag_s = courier.slowest_s = 0.0
        return metrics

    def _look(self, result: tuple[Survey, set[str], float] | None) -> None:
        keeper, now = self._keeper, datetime.now(UTC)
        uncertain: Collection[str]
        if result:
            faults, uncertain = self._watchdog.faults(*result, self._intake.reachable, now)
        else:
            faults, uncertain = self._blind(), KINDS.keys() - {"delivery_failing"}
        if starting := time.monotonic() - self._started < self._patience.unseen_s:
            # Everything looks silent until it has had the time to speak.
            faults, uncertain = [fault for fault in faults if fault.kind not in SILENCES], {*uncertain, *SILENCES}
        if keeper.away_s > self._patience.database_s:
            faults.append(Fault("database_down", detail="alarms go out, and cannot be acknowledged until it is back"))
        faults += [Fault("delivery_failing", None, name, answer) for name, answer in self._courier.failing().items()]
        progress_s = result[0].progress_s if result else {}
        moving = all(progress_s.get(name, 1e9) < self._patience.ingest_s for name in ("ingest", "writer"))
        unwell = starting or any(fault.kind in BREAKDOWNS for fault in faults) or keeper.away_s > SLOW_S
        self._well_at = time.monotonic() if moving and self._intake.reachable and not unwell else 0.0
        if keeper.on_duty or not keeper.loaded.is_set():
            ongoing = [each for each in keeper.alarms() if each.ongoing and kind_of(each.kind).judged_by == "watchdog"]
            keeper.submit(
                [
                    replace(sighting, vitals=self._intake.live.vitals(sighting.patient_id or "", to_us(now)))
                    for sighting in self._watchdog.sightings(faults, uncertain, ongoing, now)
                ]
            )

    def _blind(self) -> list[Fault]:
        """Without the database, all we know is whose findings still came when it left and no longer do."""
        unseen, seen, left = self._unseen(self._worn), self._intake.seen, self._surveyed - self._patience.unseen_s
        lost = (device for device in self._worn if device.id in unseen and seen.get(device.id, -1e9) > left)
        patients = patients_of(device for device in lost if not device.resting)
        detail = "the cause is unknown, since the database is unavailable"
        blind = time.monotonic() - self._surveyed > self._patience.database_s
        return [Fault("not_analysed", detail=detail, patients=patients)] if patients and blind else []
