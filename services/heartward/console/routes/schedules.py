"""Scheduling reports for a provider, and collecting them."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated

from fastapi import APIRouter, Response
from psycopg.rows import class_row
from pydantic import Field

from heartward.console.access import IN_WARDS, Clinician, Viewer
from heartward.console.inputs import Form, Line, Time, Zone
from heartward.console.problems import not_found
from heartward.console.routes.files import as_download, file_of
from heartward.store.registry import Refused

MAX_SCHEDULES = 20

router = APIRouter(prefix="/api", tags=["reports and files"])

_CHOSEN = f"{IN_WARDS} AND (%(patient)s::text IS NULL OR p.id = %(patient)s)"


@dataclass
class Provider:
    name: str
    email: str


class NewSchedule(Form):
    provider: Annotated[Line, Field(description="a user who may see the patient")]
    every_days: Annotated[int, Field(ge=1, le=30)]
    first_at: Annotated[Time, Field(description="the end of the first report's period")]
    time_zone: Zone = "UTC"
    attach: Annotated[bool, Field(description="mail the PDF, which names the patient, and not only a link")] = False


@dataclass
class Schedule:
    id: int
    patient_id: str
    patient_name: str
    provider: str
    every_days: int
    time_zone: str
    attach: bool
    due_at: datetime
    problem: str


@dataclass
class ScheduledReport:
    id: int
    patient_id: str
    patient_name: str
    provider: str
    start_at: datetime
    end_at: datetime
    mailed_at: datetime | None
    problem: str


@router.get("/patients/{patient_id}/providers")
def list_providers(call: Clinician, patient_id: str) -> list[Provider]:
    """The users who may see the patient."""
    query = (
        "SELECT u.name, email FROM users u, patients p WHERE p.id = %s AND (wards IS NULL OR ward = ANY(wards))"
        " ORDER BY 1"
    )
    return call.db.cursor(row_factory=class_row(Provider)).execute(query, [patient_id]).fetchall()


@router.get("/report-schedules")
def list_report_schedules(call: Viewer, patient: str | None = None) -> list[Schedule]:
    query = f"""
        SELECT s.id, patient_id, p.name AS patient_name, provider, every_days, time_zone, attach, due_at, problem
        FROM report_schedules s JOIN patients p ON p.id = patient_id WHERE {_CHOSEN} ORDER BY due_at, s.id
    """
    return call.db.cursor(row_factory=class_row(Schedule)).execute(query, call.wards | {"patient": patient}).fetchall()


@router.post("/patients/{patient_id}/report-schedules", status_code=201)
def schedule_reports(call: Clinician, patient_id: str, new: NewSchedule) -> Schedule:
    """Each report covers the days since the one before. The schedule ends with the patient's discharge."""
    if new.provider not in (provider.name for provider in list_providers(call, patient_id)):
        raise Refused("provider", "must be a user who may see this patient")
    if new.first_at < datetime.now(UTC) - timedelta(days=new.every_days):
        raise Refused("first_at", "must not be more than one period in the past")
    if len(list_report_schedules(call, patient_id)) >= MAX_SCHEDULES:
        raise Refused("patient", f"has {MAX_SCHEDULES} schedules already, which is the limit")
    [(schedule_id,)] = call.db.execute(
        "INSERT INTO report_schedules (patient_id, provider, every_days, time_zone, attach, due_at)"
        " VALUES (%s, %s, %s, %s, %s, %s) RETURNING id",
        [patient_id, new.provider, new.every_days, new.time_zone, new.attach, new.first_at],
    )
    call.detail = f"for {new.provider}"
    return next(each for each in list_report_schedules(call, patient_id) if each.id == schedule_id)


@router.delete("/patients/{patient_id}/report-schedules/{id}", status_code=204)
def stop_reports(call: Clinician, patient_id: str, id: int) -> None:
    if not call.db.execute("DELETE FROM report_schedules WHERE patient_id = %s AND id = %s", [patient_id, id]).rowcount:
        raise not_found("schedule")


@router.get("/reports")
def list_scheduled_reports(call: Viewer, patient: str | None = None) -> list[ScheduledReport]:
    """The newest 200, with those for the user first."""
    query = f"""
        SELECT r.id, patient_id, p.name AS patient_name, provider, start_at, end_at, mailed_at, problem
        FROM scheduled_reports r JOIN patients p ON p.id = patient_id WHERE {_CHOSEN}
        ORDER BY provider <> %(user)s, end_at DESC, r.id LIMIT 200
    """
    values = call.wards | {"patient": patient, "user": call.user.name}
    return call.db.cursor(row_factory=class_row(ScheduledReport)).execute(query, values).fetchall()


@router.get("/patients/{patient_id}/reports/{id}", response_class=Response, responses=file_of("application/pdf"))
def view_scheduled_report(call: Viewer, patient_id: str, id: int) -> Response:
    query = "SELECT pdf, end_at FROM scheduled_reports WHERE patient_id = %s AND id = %s"
    for pdf, end_at in call.db.execute(query, [patient_id, id]):
        return Response(pdf, media_type="application/pdf", headers=as_download(f"{patient_id}-{end_at:%Y-%m-%d}.pdf"))
    raise not_found("report")
