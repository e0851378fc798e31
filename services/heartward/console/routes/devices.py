"""Gateways, devices, and the commands that go down to them."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Literal

from fastapi import APIRouter
from psycopg.rows import class_row
from pydantic import BaseModel, ConfigDict, Field, StrictFloat, StrictInt

from heartward.console.access import IN_WARDS, Administrator, Call, Clinician, Viewer
from heartward.console.inputs import Form, Line, Time
from heartward.console.problems import not_found
from heartward.messages.commands import COMMANDS, Whole, check_command
from heartward.store import commands, registry
from heartward.store.database import from_us, to_us
from heartward.store.registry import Refused

FETCH_LIFETIME_S = 3600.0  # an hour of ECG is slow on a metered link

router = APIRouter(prefix="/api", tags=["devices"])


@dataclass
class Port:
    name: str
    radio: str
    alive: bool
    frames: int = 0
    corrupt: int = 0
    problem: str = ""


@dataclass
class Gateway:
    id: str
    online: Annotated[bool | None, Field(description="null for one that only sends JSON")]
    seen_at: datetime
    clock_error_s: float
    backlog_s: float
    spool_used: float
    ports: list[Port]


@dataclass
class Device:
    id: str
    gateway_id: str | None
    sensor: str
    announced_at: datetime
    heard_at: datetime | None
    silent_until: datetime | None
    stopped: bool
    interval_s: float | None
    battery_v: float | None
    battery: str
    rssi_dbm: float | None
    loss: float | None
    patient_id: str | None
    patient_name: str | None


@dataclass
class CommandArgument:
    name: str
    required: bool
    numeric: bool
    rule: str


@dataclass
class CommandKind:
    name: str
    summary: str
    for_gateway: bool
    arguments: list[CommandArgument]


class Command(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: int
    gateway_id: str
    device_id: Annotated[str | None, Field(description="null for the gateway itself")]
    name: str
    arguments: dict[str, int | float | str]
    state: Literal["queued", "sent", "confirmed", "failed", "expired"]
    detail: str
    progress: Annotated[float | None, Field(description="from 0 to 1")]
    created_by: str
    created_at: datetime
    updated_at: datetime
    expires_at: datetime


class Order(Form):
    name: str
    arguments: dict[str, StrictInt | StrictFloat | str] = Field(default_factory=dict)


class Assignment(Form):
    device: Line


class Move(Form):
    gateway: Line


class Fetch(Form):
    start: Time
    end: Annotated[Time, Field(description="in the past, and at most an hour after the start")]


@router.get("/gateways")
def list_gateways(call: Viewer) -> list[Gateway]:
    query = "SELECT id, online, seen_at, clock_error_s, backlog_s, spool_used, ports FROM gateways ORDER BY id"
    return [Gateway(*row[:-1], *[[Port(**port) for port in row[-1]]]) for row in call.db.execute(query)]


@router.get("/devices")
def list_devices(call: Viewer, patient: str | None = None) -> list[Device]:
    """Those that nobody wears come first."""
    query = f"""
        SELECT d.id, gateway_id, sensor, announced_at, heard_at, silent_until, stopped, interval_s, battery_v, battery,
               rssi_dbm, loss, p.id AS patient_id, p.name AS patient_name
        FROM devices d
        LEFT JOIN assignments a ON a.device_id = d.id AND a.ended_at IS NULL
        LEFT JOIN patients p ON p.id = a.patient_id
        WHERE (p.id IS NULL OR {IN_WARDS}) AND (%(patient)s::text IS NULL OR p.id = %(patient)s)
        ORDER BY p.id IS NOT NULL, d.id
    """
    return call.db.cursor(row_factory=class_row(Device)).execute(query, call.wards | {"patient": patient}).fetchall()


@router.post("/patients/{patient_id}/devices", status_code=204)
def assign_device(call: Clinician, patient_id: str, assignment: Assignment) -> None:
    """From now on. The device need not have been heard yet; one that another patient wears is refused."""
    registry.assign(call.db, assignment.device, patient_id)
    call.detail = assignment.device


@router.delete("/devices/{device_id}/assignment", status_code=204)
def unassign_device(call: Clinician, device_id: str) -> None:
    registry.unassign(call.db, device_id)


@router.put("/devices/{device_id}/gateway", status_code=204)
def move_device(call: Administrator, device_id: str, move: Move) -> None:
    """Lets another gateway speak for the device."""
    registry.move_device(call.db, device_id, move.gateway)
    call.detail += f" to {move.gateway}"


@router.get("/command-kinds")
def list_command_kinds(call: Viewer) -> list[CommandKind]:
    """What can be sent. `fetch` has a route of its own."""
    return [
        CommandKind(
            name,
            kind.summary,
            kind.for_gateway,
            [CommandArgument(key, it.required, isinstance(it, Whole), str(it)) for key, it in kind.arguments.items()],
        )
        for name, kind in COMMANDS.items()
        if name != "fetch"
    ]


def _check(order: Order) -> None:
    try:
        check_command(order.name, order.arguments)
    except ValueError as error:
        field, _, problem = str(error).partition(": ")
        raise Refused(field, problem) from None


def _send(call: Call, order: Order, device_id: str | None = None, gateway_id: str | None = None) -> Command:
    if order.name == "fetch":
        raise Refused("name", "ask for stored ECG with POST /api/patients/{patient_id}/fetches")
    _check(order)
    if COMMANDS[order.name].for_gateway != (device_id is None):
        raise Refused("name", f"{order.name} is a command for a {'gateway' if device_id else 'device'}")
    call.detail += f": {order.name} {' '.join(f'{key}={value}' for key, value in order.arguments.items())}".rstrip()
    by = call.user.name
    return _find(
        call,
        commands.queue_command(call.db, order.name, order.arguments, by=by, device_id=device_id, gateway_id=gateway_id),
    )


def _find(call: Call, command_id: int) -> Command:
    if command := commands.find_command(call.db, command_id):
        return Command.model_validate(command)
    raise not_found("command")


@router.post("/devices/{device_id}/commands", status_code=202)
def command_device(call: Clinician, device_id: str, order: Order) -> Command:
    return _send(call, order, device_id=device_id)


@router.post("/gateways/{gateway_id}/commands", status_code=202)
def command_gateway(call: Administrator, gateway_id: str, order: Order) -> Command:
    return _send(call, order, gateway_id=gateway_id)


@router.post("/patients/{patient_id}/fetches", status_code=202)
def fetch_stored_ecg(call: Clinician, patient_id: str, period: Fetch) -> list[Command]:
    """Asks for ECG that a gateway kept, with one command for each device that the patient wore then."""
    if period.end > datetime.now(UTC):
        raise Refused("end", "is in the future; only ECG that has been recorded can be fetched")
    try:
        _check(Order(name="fetch", arguments={"start_us": to_us(period.start), "end_us": to_us(period.end)}))
    except Refused:
        raise Refused("end", "must be after the start, by at most 60 minutes") from None
    worn = call.db.execute(
        "SELECT device_id, to_us(greatest(started_at, %(start)s)), to_us(least(ended_at, %(end)s)) FROM assignments"
        " WHERE patient_id = %(patient)s AND tstzrange(started_at, ended_at) && tstzrange(%(start)s, %(end)s)",
        {"patient": patient_id, "start": period.start, "end": period.end},
    ).fetchall()
    if not worn:
        raise Refused("start", "the patient wore no device then")
    call.detail = f"{from_us(worn[0][1]):%Y-%m-%d %H:%M:%S} to {period.end:%H:%M:%S} UTC"
    asked = [
        commands.queue_command(
            call.db,
            "fetch",
            {"start_us": start_us, "end_us": end_us},
            by=call.user.name,
            device_id=device_id,
            lifetime_s=FETCH_LIFETIME_S,
        )
        for device_id, start_us, end_us in worn
    ]
    return [_find(call, command_id) for command_id in asked]


@router.get("/commands")
def list_commands(call: Viewer, patient: str | None = None) -> list[Command]:
    """The last 50, with their state and progress. A command belongs to whoever wore the device at its time."""
    query = f"""
        SELECT c.* FROM commands c
        LEFT JOIN assignments a ON a.device_id = c.device_id AND tstzrange(a.started_at, a.ended_at)
            @> coalesce(from_us((c.arguments ->> 'start_us')::numeric::bigint), c.created_at)
        LEFT JOIN patients p ON p.id = a.patient_id
        WHERE (p.id IS NULL OR {IN_WARDS}) AND (%(patient)s::text IS NULL OR p.id = %(patient)s)
        ORDER BY c.id DESC LIMIT 50
    """
    cursor = call.db.cursor(row_factory=class_row(Command))
    return cursor.execute(query, call.wards | {"patient": patient}).fetchall()
