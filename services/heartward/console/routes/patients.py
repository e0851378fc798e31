"""Admitting, transferring, discharging and erasing patients, and their present state."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Depends, Query, Request, Response
from psycopg.rows import dict_row
from pydantic import BaseModel, Field

from heartward.console.access import IN_WARDS, Administrator, Call, Clinician, Viewer
from heartward.console.inputs import Form, Line
from heartward.console.patient_list import Row, read_patient_list
from heartward.messages.names import is_id
from heartward.store import registry
from heartward.store.registry import Patient, Refused

MAX_LISTED_ROWS = 100
BY_BED = "ward, length(bed), bed, length(id), id"  # so that 9 comes before 10

router = APIRouter(prefix="/api", tags=["patients"])


class Details(Form):
    name: Line = ""
    ward: Line = ""
    bed: Line = ""
    address: Line = ""
    latitude: float | None = None
    longitude: float | None = None


class Admission(Details):
    id: Line
    device: Annotated[Line, Field(description="to assign at once")] = ""


class Vital(BaseModel):
    value: float | str | None
    measured_at: datetime


class PatientState(BaseModel):
    id: str
    name: str
    ward: str
    bed: str
    address: str
    latitude: float | None
    longitude: float | None
    admitted_at: datetime
    discharged_at: datetime | None
    devices: list[str]
    analysed_at: Annotated[datetime | None, Field(description="the time of the rate and conditions that follow")]
    heart_rate: float | None
    v_per_minute: float | None
    baseline_bpm: float | None
    conditions: list[str]
    vitals: Annotated[dict[str, Vital], Field(description="the latest measurement of each signal")]


@dataclass
class BadRow:
    row: int
    field: str
    problem: str


@dataclass
class ImportOutcome:
    """With any bad row, nothing has changed."""

    admitted: int
    updated: int
    ignored_columns: list[str]
    bad_rows: Annotated[list[BadRow], Field(description="the first hundred")]
    problem: str | None = None


def _states(call: Call, where: str, values: dict[str, object], page: str = "") -> list[PatientState]:
    query = f"""
        SELECT p.*, s.measured_at AS analysed_at, s.heart_rate, s.v_per_minute, s.baseline_bpm,
            coalesce(s.conditions, '{{}}') AS conditions,
            ARRAY(SELECT device_id FROM assignments WHERE patient_id = p.id AND ended_at IS NULL ORDER BY 1) AS devices,
            (SELECT coalesce(jsonb_object_agg(signal, jsonb_build_object(
                        'value', coalesce(to_jsonb(value), to_jsonb(text)), 'measured_at', measured_at)), '{{}}')
             FROM latest_measurements WHERE patient_id = p.id) AS vitals
        FROM (SELECT * FROM patients p WHERE {IN_WARDS} AND {where} ORDER BY {BY_BED} {page}) p
        LEFT JOIN patient_status s ON s.patient_id = p.id
        ORDER BY {BY_BED}
    """
    rows = call.db.cursor(row_factory=dict_row).execute(query, call.wards | values)
    states = [PatientState.model_validate(row) for row in rows]
    call.saw([state.id for state in states])
    return states


@router.get("/patients")
def list_patients(
    call: Viewer,
    ward: str | None = None,
    search: Annotated[str, Query(max_length=200, description="part of an id, name or bed")] = "",
    discharged: Annotated[bool, Query(description="list the discharged instead")] = False,
    id: Annotated[list[str] | None, Query(max_length=100, description="only these")] = None,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 200,
) -> list[PatientState]:
    """By ward and bed."""
    where = """
        (discharged_at IS NOT NULL) = %(discharged)s AND (%(ward)s::text IS NULL OR ward = %(ward)s)
        AND (%(ids)s::text[] IS NULL OR id = ANY(%(ids)s))
        AND strpos(lower(concat_ws(' ', id, name, bed)), lower(%(search)s)) > 0
    """
    values = {"ward": ward, "search": search.strip(), "discharged": discharged, "ids": id}
    return _states(call, where, {**values, "offset": offset, "limit": limit}, "OFFSET %(offset)s LIMIT %(limit)s")


@router.get("/patients/{patient_id}")
def view_patient(call: Viewer, patient_id: str) -> PatientState:
    return _states(call, "id = %(id)s", {"id": patient_id})[0]


class _Known(NamedTuple):
    patient: Patient | None = None
    admitted: bool = False


def _lock(call: Call, patient_ids: list[str]) -> dict[str, _Known]:
    # The row locks alone would not cover a new id that two people admit at once.
    call.db.execute("SELECT pg_advisory_xact_lock(hashtext('admissions'))")
    rows = call.db.execute(
        "SELECT discharged_at IS NULL, id, name, ward, bed, address, latitude, longitude FROM patients"
        " WHERE id = ANY(%s) FOR NO KEY UPDATE",
        [list(filter(is_id, patient_ids))],
    )
    found = {fields[0]: _Known(Patient(*fields), admitted) for admitted, *fields in rows}
    return dict.fromkeys(patient_ids, _Known()) | found


def _admit(call: Call, patient: Patient, known: Patient | None, device: str) -> None:
    if known and not call.user.sees(known.ward):
        raise Refused("id", f"{patient.id} is taken")
    if not call.user.sees(patient.ward):
        raise Refused("ward", f"must be one of your wards: {', '.join(call.user.wards or [])}")
    registry.admit(call.db, patient)
    if device:
        registry.assign(call.db, device, patient.id)
    call.saw([patient.id])


@router.post("/patients", status_code=201)
def admit_patient(call: Clinician, admission: Admission) -> PatientState:
    """The id of a discharged patient admits that patient again."""
    known, admitted = _lock(call, [admission.id])[admission.id]
    if admitted:
        raise Refused("id", f"{admission.id} is taken")
    _admit(call, Patient(**admission.model_dump(exclude={"device"})), known, admission.device)
    call.detail = " ".join(filter(None, (admission.ward, admission.bed, admission.device)))
    return view_patient(call, admission.id)


@router.put("/patients/{patient_id}", status_code=204)
def change_patient(call: Clinician, patient_id: str, details: Details) -> None:
    """Replaces the details. Another ward or bed is a transfer, and may lead out of the user's own wards."""
    known, admitted = _lock(call, [patient_id])[patient_id]
    if not admitted:
        raise Refused("patient", f"{patient_id} is discharged; admit the patient again first")
    registry.admit(call.db, Patient(patient_id, **details.model_dump()))
    changed = [name for name, value in details if value != getattr(known, name)]
    call.detail = ", ".join(f"{name} {getattr(details, name)}" if name in ("ward", "bed") else name for name in changed)


@router.post("/patients/{patient_id}/discharge", status_code=204)
def discharge_patient(call: Clinician, patient_id: str) -> None:
    """Also frees the patient's devices."""
    registry.discharge(call.db, patient_id)


@router.delete("/patients/{patient_id}", status_code=204)
def erase_patient(call: Administrator, patient_id: str) -> None:
    """Deletes everything about a discharged patient, for good. Only the id stays, in the record of this call."""
    call.db.execute("SET LOCAL statement_timeout = 0")
    registry.erase(call.db, patient_id)
    call.patient_ids.clear()
    call.detail = patient_id


async def _body(request: Request) -> bytes:
    return await request.body()


def _import_row(call: Call, row: Row, known: Patient | None, first_rows: dict[str, int]) -> None:
    patient_id = row.cells["id"]
    registry.check_id("id", patient_id)
    if first_rows.setdefault(patient_id, row.number) != row.number:
        raise Refused("id", f"{patient_id} is in row {first_rows[patient_id]} too")
    _admit(call, row.patient(known), known, row.cells.get("device", ""))


@router.post(
    "/patient-lists",
    responses={422: {"model": ImportOutcome}},
    openapi_extra={"requestBody": {"required": True, "content": {"text/csv": {"schema": {"type": "string"}}}}},
)
def import_patients(body: Annotated[bytes, Depends(_body)], call: Clinician, response: Response) -> ImportOutcome:
    """Admits or updates up to 10,000 patients from 4 MiB of CSV.

    The header names the columns: `id`, and any of `name`, `ward`, `bed`, `address`, `latitude`, `longitude`, `device`.
    """
    listed = read_patient_list(body)
    first_rows: dict[str, int] = {}
    bad: list[BadRow] = []
    known = _lock(call, [row.cells["id"] for row in listed.rows])
    updated = sum(each.admitted for each in known.values())
    with call.db.transaction() as attempt:
        for row in listed.rows:
            try:
                _import_row(call, row, known[row.cells["id"]].patient, first_rows)
            except Refused as refused:
                bad.append(BadRow(row.number, refused.field, refused.problem))
        attempt.force_rollback = bool(bad)
    if not bad:
        return ImportOutcome(len(listed.rows) - updated, updated, listed.ignored_columns, [])
    call.patient_ids.clear()
    call.detail = "refused"
    response.status_code = 422
    problem = f"{len(bad)} of {len(listed.rows)} rows cannot be used, so nothing was changed"
    return ImportOutcome(0, 0, listed.ignored_columns, bad[:MAX_LISTED_ROWS], problem)
