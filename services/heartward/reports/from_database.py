"""The report on a period of a patient's monitoring."""

from datetime import UTC, datetime, tzinfo

import numpy as np

from heartward.recordings.stored import Period
from heartward.reports.compose import compose
from heartward.reports.model import Report
from heartward.reports.source import Alarm, Clock, Ecg, Source
from heartward.store.database import Connection

VERDICTS = {None: "", True: "true", False: "false"}
PAGE_S = 6 * 3600


def patient_report(
    connection: Connection, patient_id: str, start: datetime, end: datetime, zone: tzinfo = UTC
) -> Report:
    """Times are shown in `zone`. A period without data gives a report that says so."""
    period = Period(connection, patient_id, start, end)
    patient = period.patient

    def ecg(first_s: float, last_s: float) -> Ecg | None:
        strip = period.part(period.start_us + round(first_s * 1e6), period.start_us + round(last_s * 1e6))
        track = next((track for track in strip.tracks() if track.signal == "ecg"), None)
        if track is None:
            return None
        return Ecg(track.names, track.fs, track.values(strip.counts(track, 0, round(strip.duration_s * track.fs))))

    details = {"Patient": patient.id, "Ward": patient.ward, "Bed": patient.bed}
    source = Source(
        subject=patient.name.strip() or patient.id,
        details=[(name, value) for name, value in details.items() if value],
        clock=Clock(start.astimezone(zone), period.duration_s),
        recorded=period.recorded(),
        beats=period.beats(),
        episodes=period.episodes(),
        spo2=np.concatenate([period.measurements("spo2", *page) for page in period.pages(PAGE_S)]),
        ecg=ecg,
        alarms=_alarms(period),
    )
    return compose(source)


def _alarms(period: Period) -> list[Alarm]:
    """Those whose condition held in the period, and the outages that left the patient unwatched."""
    rows = period.connection.execute(
        """
        SELECT kind, priority, verdict, started_at, raised_at, acknowledged_at, resolved_at FROM alarms
        WHERE (coalesce(patient_id, '') = %(patient)s OR coalesce(patient_id, '') = '' AND %(patient)s = ANY (patients))
          AND started_at < %(end)s AND (last_at >= %(start)s OR cleared_at IS NULL AND resolved_at IS NULL)
        ORDER BY started_at
        """,
        period.bounds,
    )
    return [
        Alarm(
            kind=kind,
            priority=priority,
            started=period.seconds(started),
            raised=period.seconds(raised),
            acknowledged=acknowledged and period.seconds(acknowledged),
            resolved=resolved and period.seconds(resolved),
            verdict=VERDICTS[verdict],
        )
        for kind, priority, verdict, started, raised, acknowledged, resolved in rows
    ]
