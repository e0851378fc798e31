"""Whom alarms call: receivers, routes, rotas, and the facilities that they name."""

from dataclasses import dataclass
from datetime import UTC, datetime, time
from typing import Annotated, get_args

import msgspec
from fastapi import APIRouter
from pydantic import Field

from heartward.alarms.rota import DAYS, Rota
from heartward.alarms.routing import ROTA_PREFIX, Audience, Channel, Facility, Receiver, Route
from heartward.console.access import Administrator, Call, Viewer
from heartward.console.inputs import Form
from heartward.console.routes.alarms import Alarm, find
from heartward.messages.webhooks import Category, Priority
from heartward.store import alarms
from heartward.store.alarm_settings import (
    Setting,
    find_setting,
    list_settings,
    remove_setting,
    save_setting,
    without_secrets,
)

router = APIRouter(prefix="/api", tags=["routing"])


class ReceiverDetails(Form):
    channel: Channel
    name: str = ""
    phone: str = ""
    audience: Audience = "care_team"
    patient_id: Annotated[str | None, Field(description="for a patient's own contact")] = None
    with_names: bool = False
    fallback: bool = False


class ReceiverForm(ReceiverDetails):
    address: Annotated[str | None, Field(description="a URL or a mailbox; null keeps the present one")] = None
    secret: Annotated[str | None, Field(description="signing secret or routing key; null keeps the present one")] = None


class ShownReceiver(ReceiverDetails):
    id: str
    destination: Annotated[str, Field(description="of a URL only the host, since the rest may be a secret")]
    has_secret: bool
    routed: Annotated[bool, Field(description="a route calls it, itself or through a rota")]


@dataclass
class Contact:
    id: str
    name: str
    phone: str
    audience: Audience


class RouteForm(Form):
    steps: Annotated[list[list[str]], Field(description="the escalation chain: receivers, and rotas as `rota:<id>`")]
    ward: str | None = None
    patient_id: str | None = None
    priorities: tuple[Priority, ...] = get_args(Priority)
    categories: tuple[Category, ...] = get_args(Category)
    escalate_after_s: float = 120.0


class ShownRoute(RouteForm):
    id: str


class Shift(Form):
    """Weekly, by the rota's wall clock. An end that is not after the start lies on the next day."""

    receiver_id: str
    start: time
    end: time
    days: tuple[str, ...] = DAYS


class Override(Form):
    """A time with no offset is in the rota's zone."""

    receiver_id: str
    start: datetime
    end: datetime


class RotaForm(Form):
    time_zone: str
    shifts: tuple[Shift, ...] = ()
    overrides: tuple[Override, ...] = ()


class ShownRota(RotaForm):
    id: str
    on_call: list[Contact]


class FacilityForm(Form):
    name: str
    latitude: float
    longitude: float
    address: str = ""
    phone: str = ""


class ShownFacility(FacilityForm):
    id: str


def _save(call: Call, kind: type[Setting], setting_id: str, form: Form, **kept: str) -> None:
    save_setting(call.db, msgspec.convert(form.model_dump() | kept | {"id": setting_id}, kind), call.user.name)


def _contact(receiver: Receiver) -> Contact:
    return Contact(receiver.id, receiver.name, receiver.phone, receiver.audience)


@router.get("/receivers")
def list_receivers(call: Administrator) -> list[ShownReceiver]:
    called = {target for route in list_settings(call.db, Route) for step in route.steps for target in step}
    for rota in list_settings(call.db, Rota):
        if ROTA_PREFIX + rota.id in called:
            called |= {shift.receiver_id for shift in rota.shifts} | {each.receiver_id for each in rota.overrides}
    return [
        ShownReceiver(
            **{name: getattr(receiver, name) for name in ("id", *ReceiverDetails.model_fields)},
            destination=without_secrets(receiver).address,
            has_secret=bool(receiver.secret),
            routed=receiver.id in called,
        )
        for receiver in list_settings(call.db, Receiver)
    ]


@router.put("/receivers/{id}", status_code=204)
def save_receiver(call: Administrator, id: str, form: ReceiverForm) -> None:
    known = find_setting(call.db, Receiver, id)
    known = known if known and known.channel == form.channel else Receiver(id, form.channel)
    kept = {name: getattr(known, name) for name in ("address", "secret") if getattr(form, name) is None}
    _save(call, Receiver, id, form, **kept)


@router.delete("/receivers/{id}", status_code=204)
def remove_receiver(call: Administrator, id: str) -> None:
    remove_setting(call.db, Receiver, id, call.user.name)


@router.post("/receivers/{id}/test", status_code=202)
def test_receiver(call: Administrator, id: str) -> Alarm:
    """Sends a test alarm, whose messages then show the answer. `route:<id>` and `rota:<id>` test those."""
    return find(call, alarms.send_test(call.db, id, call.user.name).id)


@router.get("/patients/{patient_id}/contacts")
def view_contacts(call: Viewer, patient_id: str) -> list[Contact]:
    return [_contact(receiver) for receiver in list_settings(call.db, Receiver) if receiver.patient_id == patient_id]


@router.get("/routes")
def list_routes(call: Administrator) -> list[ShownRoute]:
    return [ShownRoute(**msgspec.to_builtins(route)) for route in list_settings(call.db, Route)]


@router.put("/routes/{id}", status_code=204)
def save_route(call: Administrator, id: str, form: RouteForm) -> None:
    _save(call, Route, id, form)


@router.delete("/routes/{id}", status_code=204)
def remove_route(call: Administrator, id: str) -> None:
    remove_setting(call.db, Route, id, call.user.name)


@router.get("/rotas")
def list_rotas(call: Viewer) -> list[ShownRota]:
    """With who is on call now."""
    contacts = {receiver.id: _contact(receiver) for receiver in list_settings(call.db, Receiver)}
    shown = []
    for rota in list_settings(call.db, Rota):
        overrides = [
            Override(receiver_id=each.receiver_id, start=rota.instant(each.start), end=rota.instant(each.end))
            for each in rota.overrides
        ]
        on_call = [contacts[name] for name in rota.on_call(datetime.now(UTC)) if name in contacts]
        shown.append(ShownRota(**msgspec.to_builtins(rota) | {"overrides": overrides, "on_call": on_call}))
    return shown


@router.put("/rotas/{id}", status_code=204)
def save_rota(call: Administrator, id: str, form: RotaForm) -> None:
    _save(call, Rota, id, form)


@router.delete("/rotas/{id}", status_code=204)
def remove_rota(call: Administrator, id: str) -> None:
    remove_setting(call.db, Rota, id, call.user.name)


@router.get("/facilities")
def list_facilities(call: Viewer) -> list[ShownFacility]:
    return [ShownFacility(**msgspec.to_builtins(facility)) for facility in list_settings(call.db, Facility)]


@router.put("/facilities/{id}", status_code=204)
def save_facility(call: Administrator, id: str, form: FacilityForm) -> None:
    _save(call, Facility, id, form)


@router.delete("/facilities/{id}", status_code=204)
def remove_facility(call: Administrator, id: str) -> None:
    remove_setting(call.db, Facility, id, call.user.name)
