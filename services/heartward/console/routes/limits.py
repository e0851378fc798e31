"""Alarm limits. Administrators set them for everyone and for wards, and clinicians for their patients."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field

from heartward.alarms.kinds import ABOVE, kind_of
from heartward.alarms.limits import PRESETS, Limit, Limits, has_threshold, rules_from
from heartward.console.access import Administrator, Call, Clinician, Viewer
from heartward.console.inputs import Form
from heartward.console.problems import not_found
from heartward.messages.webhooks import Priority
from heartward.store import alarm_settings, registry

router = APIRouter(prefix="/api", tags=["limits"])

Ward = Annotated[str | None, Query(description="leave it out for everyone")]


class Change(Form):
    """A null inherits."""

    model_config = ConfigDict(from_attributes=True)

    enabled: bool | None = None
    priority: Priority | None = None
    threshold: float | None = None
    delay_s: float | None = None
    hysteresis: float | None = None


class Rule(BaseModel):
    kind: str
    title: str
    unit: str
    direction: Annotated[str | None, Field(description="`above` or `below`; null for a kind with no threshold")]
    effective: Change
    inherited: Change
    own: Change | None


@dataclass
class Preset:
    name: str
    summary: str


@dataclass
class Rules:
    rules: list[Rule]
    presets: list[Preset]


class PresetChoice(Form):
    preset: str


def _summary(limits: tuple[Limit, ...]) -> str:
    parts = (f"{kind_of(it.kind).title} {'off' if it.threshold is None else f'{it.threshold:g}'}" for it in limits)
    return ", ".join(parts) or "no changes"


def _rules(call: Call, ward: str | None, patient_id: str | None) -> Rules:
    applying = Limits(alarm_settings.list_limits(call.db)).applying(ward, patient_id)
    scope = (None, patient_id) if patient_id else (ward, None)
    own = {limit.kind: limit for limit in applying if (limit.ward, limit.patient_id) == scope}
    inherited = rules_from([*(limit for limit in applying if own.get(limit.kind) != limit), *map(Limit, own)])
    rules = [
        Rule(
            kind=name,
            title=rule.kind.title,
            unit=rule.kind.unit,
            direction=("above" if rule.kind.direction == ABOVE else "below") if has_threshold(rule.kind) else None,
            effective=Change.model_validate(rule),
            inherited=Change.model_validate(inherited[name]),
            own=Change.model_validate(own[name]) if name in own else None,
        )
        for name, rule in rules_from(applying).items()
    ]
    return Rules(rules, [Preset(name, _summary(limits)) for name, limits in PRESETS.items()])


def _set(call: Call, kind: str, ward: str | None, patient_id: str | None, change: Change) -> None:
    given = change.model_dump(exclude_none=True)
    alarm_settings.set_limits(call.db, [Limit(kind, ward, patient_id, **given)], call.user.name)
    call.detail = " ".join(filter(None, [kind, ward, *(f"{name}={value}" for name, value in given.items())]))


@router.get("/limits")
def view_limits(call: Viewer, ward: Ward = None) -> Rules:
    if ward is not None and not call.user.sees(ward):
        raise not_found("ward")
    return _rules(call, ward, None)


@router.post("/limits", status_code=204)
def apply_preset(call: Administrator, choice: PresetChoice, ward: Ward = None) -> None:
    """Replaces all the limits of that scope."""
    alarm_settings.apply_preset(call.db, choice.preset, call.user.name, ward=ward)
    call.detail = " ".join(filter(None, [choice.preset, ward]))


@router.put("/limits/{kind}", status_code=204)
def set_limit(call: Administrator, kind: str, change: Change, ward: Ward = None) -> None:
    """One that contradicts another is refused, and the old one stays."""
    _set(call, kind, ward, None, change)


@router.delete("/limits/{kind}", status_code=204)
def reset_limit(call: Administrator, kind: str, ward: Ward = None) -> None:
    _set(call, kind, ward, None, Change())


@router.get("/patients/{patient_id}/limits")
def view_patient_limits(call: Viewer, patient_id: str) -> Rules:
    patient = registry.find_patient(call.db, patient_id)
    return _rules(call, patient.ward if patient else None, patient_id)


@router.post("/patients/{patient_id}/limits", status_code=204)
def apply_patient_preset(call: Clinician, patient_id: str, choice: PresetChoice) -> None:
    alarm_settings.apply_preset(call.db, choice.preset, call.user.name, patient_id=patient_id)
    call.detail = choice.preset


@router.put("/patients/{patient_id}/limits/{kind}", status_code=204)
def set_patient_limit(call: Clinician, patient_id: str, kind: str, change: Change) -> None:
    _set(call, kind, None, patient_id, change)


@router.delete("/patients/{patient_id}/limits/{kind}", status_code=204)
def reset_patient_limit(call: Clinician, patient_id: str, kind: str) -> None:
    _set(call, kind, None, patient_id, Change())
