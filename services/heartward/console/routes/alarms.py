"""Seeing and answering alarms."""

import time
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query
from psycopg.rows import dict_row
from pydantic import BaseModel, ConfigDict, Field, StrictBool

from heartward.alarms.kinds import kind_of
from heartward.alarms.lifecycle import MAX_PAUSE_S, PAUSE_S
from heartward.console.access import ALARM_IN_WARDS, Call, Clinician, Viewer
from heartward.console.inputs import Form
from heartward.messages.names import UNASSIGNED_PREFIX
from heartward.messages.webhooks import Category, Priority, State
from heartward.store import alarms

MAX_ON_STATION = 300
ALERTING_STALLED_AFTER = "20 s"

router = APIRouter(prefix="/api", tags=["alarms"])

_SOUNDING = "(state IN ('raised', 'escalated') AND covered_by IS NULL)"
_GRAVEST_FIRST = f"""
    covered_by IS NOT NULL OR state = 'acknowledged' AND cleared_at IS NOT NULL,
    array_position(ARRAY['high', 'medium', 'low'], priority), NOT {_SOUNDING}, raised_at DESC, a.id
"""


class Alarm(BaseModel):
    id: str
    kind: str
    title: str
    category: Category
    priority: Priority
    state: State
    sounding: Annotated[bool, Field(description="it wants somebody's attention now")]
    late: Annotated[bool, Field(description="found in a backlog")]
    patient_id: str | None
    patient_name: str | None
    ward: str | None
    bed: str | None
    wearer_id: Annotated[str | None, Field(description="whose signals show it")]
    subject: Annotated[str, Field(description="the device, gateway or receiver that it is about")]
    patients: Annotated[list[str], Field(description="those in the user's wards whom an outage leaves unwatched")]
    started_at: datetime
    raised_at: datetime
    last_at: datetime
    cleared_at: Annotated[datetime | None, Field(description="null while the condition holds")]
    occurrences: int
    worst_value: float | None
    threshold: float | None
    unit: str
    vitals: dict[str, float | str]
    detail: str
    covered_by: str | None
    paused_until: datetime | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None
    resolved_at: datetime | None
    note: str
    verdict: bool | None


class Event(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    at: datetime
    event: str
    actor: str
    detail: str


class Delivery(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    receiver_id: str
    type: str
    created_at: datetime
    outcome: str
    attempts: int
    answer: str


@dataclass
class Story:
    alarm: Alarm
    events: list[Event]
    messages: list[Delivery]


@dataclass
class Station:
    server_us: int
    alerting: Annotated[bool, Field(description="false when the alerting service has made no progress for 20 s")]
    open_alarms: int
    alarms: Annotated[list[Alarm], Field(description="the 300 gravest")]


class Pause(Form):
    seconds: Annotated[float, Field(ge=1, le=MAX_PAUSE_S)] = PAUSE_S


class Note(Form):
    note: Annotated[str, Field(max_length=alarms.MAX_NOTE)]


class Verdict(Form):
    verdict: Annotated[StrictBool | None, Field(description="was it a true alarm?")]


def _select(call: Call, ward: str | None, where: str, order: str, **values: object) -> list[Alarm]:
    query = f"""
        SELECT a.*, {_SOUNDING} AS sounding, a.patient_id AS wearer_id, p.id AS known_id, p.name AS patient_name,
               p.ward, p.bed, ARRAY(
                   SELECT id FROM patients WHERE id = ANY(a.patients)
                   AND (%(wards)s::text[] IS NULL OR ward = ANY(%(wards)s)) ORDER BY id) AS visible
        FROM alarms a LEFT JOIN patients p ON p.id = a.patient_id
        WHERE {ALARM_IN_WARDS} AND {where} ORDER BY {order} OFFSET %(offset)s LIMIT %(limit)s
    """
    given = {"offset": 0, "limit": 1, **_wards(call, ward), **values}
    found = []
    for row in call.db.cursor(row_factory=dict_row).execute(query, given):
        kind = kind_of(row["kind"])
        if row["wearer_id"] and not row["known_id"]:
            row["subject"] = row["wearer_id"].removeprefix(UNASSIGNED_PREFIX)
        shown = {"title": kind.title, "unit": kind.unit, "patient_id": row["known_id"], "patients": row["visible"]}
        found.append(Alarm.model_validate(row | shown))
    call.saw([alarm.patient_id for alarm in found])
    return found


def _wards(call: Call, ward: str | None) -> dict[str, list[str] | None]:
    return call.wards if ward is None else {"wards": [ward] if call.user.sees(ward) else []}


def find(call: Call, alarm_id: str) -> Alarm:
    return _select(call, None, "a.id = %(id)s", "1", id=alarm_id)[0]


@router.get("/station")
def view_station(call: Viewer, ward: str | None = None) -> Station:
    """What every page asks for each second."""
    [(alerting, total)] = call.db.execute(
        f"""
        SELECT EXISTS (SELECT FROM service_progress
                       WHERE service = 'alerting' AND progress_at > now() - interval '{ALERTING_STALLED_AFTER}'),
               count(*)
        FROM alarms a LEFT JOIN patients p ON p.id = a.patient_id WHERE resolved_at IS NULL AND {ALARM_IN_WARDS}
        """,
        _wards(call, ward),
    )
    gravest = _select(call, ward, "resolved_at IS NULL", _GRAVEST_FIRST, limit=MAX_ON_STATION) if total else []
    return Station(time.time_ns() // 1000, alerting, total, gravest)


@router.get("/alarms")
def list_alarms(
    call: Viewer,
    open: Annotated[bool | None, Query(description="only the open, gravest first, or only the resolved")] = None,
    ward: str | None = None,
    patient: str | None = None,
    priority: Priority | None = None,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> list[Alarm]:
    """Newest first."""
    if patient is not None:
        call.reach_patient(patient)
    filters = {
        "resolved_at IS NULL": open is True,
        "resolved_at IS NOT NULL": open is False,
        "coalesce(a.patient_id, '') IN (%(patient)s, '')"
        " AND (a.patient_id IS NOT NULL OR %(patient)s = ANY(a.patients))": patient is not None,
        "priority = %(priority)s": priority is not None,
    }
    where = " AND ".join(["true", *(text for text, wanted in filters.items() if wanted)])
    order = _GRAVEST_FIRST if open else "raised_at DESC, a.id"
    return _select(call, ward, where, order, patient=patient, priority=priority, offset=offset, limit=limit)


@router.get("/alarms/{alarm_id}")
def view_alarm(call: Viewer, alarm_id: str) -> Story:
    """With its audit trail, and the messages that were sent."""
    return Story(
        find(call, alarm_id),
        [Event.model_validate(event) for event in alarms.trail(call.db, alarm_id)],
        [Delivery.model_validate(message) for message in alarms.deliveries(call.db, alarm_id)],
    )


@router.post("/alarms/{alarm_id}/acknowledge", status_code=204)
def acknowledge_alarm(call: Clinician, alarm_id: str) -> None:
    """A second time, or too late, it changes nothing."""
    alarms.acknowledge(call.db, alarm_id, call.user.name)


@router.post("/alarms/{alarm_id}/pause", status_code=204)
def pause_alarm(call: Clinician, alarm_id: str, pause: Pause) -> None:
    alarms.pause(call.db, alarm_id, call.user.name, pause.seconds)


@router.put("/alarms/{alarm_id}/note", status_code=204)
def note_alarm(call: Clinician, alarm_id: str, note: Note) -> None:
    """Earlier notes stay in the trail."""
    alarms.set_note(call.db, alarm_id, call.user.name, note.note)


@router.put("/alarms/{alarm_id}/verdict", status_code=204)
def judge_alarm(call: Clinician, alarm_id: str, verdict: Verdict) -> None:
    alarms.set_verdict(call.db, alarm_id, call.user.name, verdict.verdict)
