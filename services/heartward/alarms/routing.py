"""Whom an alarm calls.

Every route that matches an alarm applies. A route is a chain of steps, and the alarm moves one step along all of its
routes when nobody acknowledges. The fallback receivers stand at the end of every chain, and in for any step that
reaches no staff.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple, get_args

from msgspec import Struct

from heartward.alarms.alarm import Alarm
from heartward.alarms.checks import Invalid, check_id, check_mailbox, check_range, check_text, check_url, signing_key
from heartward.alarms.limits import Limits
from heartward.alarms.rota import Rota
from heartward.messages.webhooks import Category, Priority

Channel = Literal["webhook", "slack", "pagerduty", "alertmanager", "email"]
Audience = Literal["care_team", "hospital", "relative"]

DEFAULT_RECEIVER = "default"  # the one that --webhook gives
ROTA_PREFIX = "rota:"
MAX_STEPS = 10
MAX_TARGETS = 50


class Receiver(Struct, frozen=True):
    """`address` is a URL or a mailbox. `secret` signs a webhook, or is PagerDuty's routing key."""

    id: str
    channel: Channel
    address: str = ""
    secret: str = ""
    name: str = ""
    phone: str = ""
    audience: Audience = "care_team"
    patient_id: str | None = None  # a patient's own contact, who hears of nobody else
    with_names: bool = False
    fallback: bool = False

    def __repr__(self) -> str:
        return f"Receiver({self.id!r})"

    def check(self) -> None:
        check_id("id", self.id)
        if self.id == DEFAULT_RECEIVER:
            raise Invalid("id", f"{DEFAULT_RECEIVER} is the receiver that --webhook gives")
        _check_choices("channel", [self.channel], get_args(Channel))
        _check_choices("audience", [self.audience], get_args(Audience))
        for name in ("name", "phone", "secret"):
            check_text(name, getattr(self, name))
        if self.channel == "email":
            check_mailbox("address", self.address)
        elif self.address or self.channel != "pagerduty":
            check_url("address", self.address)
        if self.channel == "pagerduty" and not re.fullmatch(r"\w{32}", self.secret):
            raise Invalid("secret", "expected PagerDuty's routing key of 32 characters")
        if self.channel == "webhook" and self.secret:
            signing_key("secret", self.secret)
        if self.fallback and (self.patient_id or self.audience == "relative"):
            raise Invalid("fallback", "a fallback hears of every patient, so it cannot be a relative or a contact")


class Route(Struct, frozen=True):
    """Each step lists receivers, and rotas as `rota:<id>`. With no ward and no patient it is for everyone."""

    id: str
    steps: tuple[tuple[str, ...], ...]
    ward: str | None = None
    patient_id: str | None = None
    priorities: tuple[Priority, ...] = get_args(Priority)
    categories: tuple[Category, ...] = get_args(Category)
    escalate_after_s: float = 120.0

    def check(self) -> None:
        check_id("id", self.id)
        if not 1 <= len(self.steps) <= MAX_STEPS or not all(1 <= len(step) <= MAX_TARGETS for step in self.steps):
            raise Invalid("steps", f"give 1 to {MAX_STEPS} steps, each with 1 to {MAX_TARGETS} receivers or rotas")
        if self.ward is not None:
            check_text("ward", self.ward)
            if self.patient_id is not None or not self.ward:
                raise Invalid("ward", "name a ward, or a patient, or neither")
        _check_choices("priorities", self.priorities, get_args(Priority))
        _check_choices("categories", self.categories, get_args(Category))
        check_range("escalate_after_s", self.escalate_after_s, 1, 86_400)


class Facility(Struct, frozen=True):
    id: str
    name: str
    latitude: float
    longitude: float
    address: str = ""
    phone: str = ""

    def check(self) -> None:
        check_id("id", self.id)
        if not self.name:
            raise Invalid("name", "is needed")
        for name in ("name", "address", "phone"):
            check_text(name, getattr(self, name))
        check_range("latitude", self.latitude, -90, 90)
        check_range("longitude", self.longitude, -180, 180)


def _check_choices(field: str, given: Sequence[str], choices: Sequence[str]) -> None:
    if not given or not set(given) <= set(choices):
        raise Invalid(field, f"choose from {', '.join(choices)}")


class Person(NamedTuple):
    name: str = ""
    ward: str = ""
    bed: str = ""
    address: str = ""
    latitude: float | None = None
    longitude: float | None = None
    discharged: bool = False


class Plan(NamedTuple):
    receivers: list[str]
    next_step_after_s: float | None  # None at the end of the chain


@dataclass
class Directory:
    """The patients and the settings, as of one moment."""

    patients: Mapping[str, Person] = field(default_factory=dict)
    receivers: dict[str, Receiver] = field(default_factory=dict)
    routes: Sequence[Route] = ()
    rotas: Mapping[str, Rota] = field(default_factory=dict)
    facilities: Sequence[Facility] = ()
    limits: Limits = field(default_factory=Limits)
    link_key: bytes = field(default=b"", repr=False)

    def __post_init__(self) -> None:
        self._routes: dict[tuple[str | None, str | None], list[Route]] = {}
        for route in self.routes:
            self._routes.setdefault((route.ward, route.patient_id), []).append(route)
        self._fallback = [receiver.id for receiver in self.receivers.values() if receiver.fallback]

    def person(self, patient_id: str | None) -> Person:
        return self.patients.get(patient_id or "") or Person()

    def plan(self, alarm: Alarm, now: datetime) -> Plan:
        """Everyone who should know of the alarm at its step."""
        routes = self._matching(alarm)
        called: dict[str, None] = {}
        for step in range(alarm.step + 1):
            targets = [target for route in routes for target in (route.steps[step : step + 1] or [()])[0]]
            reached = [receiver for receiver in self.expand(targets, now) if _may_hear(receiver, alarm)]
            called |= dict.fromkeys(receiver.id for receiver in reached)
            nobody_on_call = any(not self.expand([target], now) for target in targets)
            if nobody_on_call or all(receiver.audience == "relative" for receiver in reached):
                called |= dict.fromkeys(self._fallback)
        if alarm.kind == "delivery_failing":
            called.pop(alarm.subject, None)
        waits = [route.escalate_after_s for route in routes if alarm.step < len(route.steps)]
        return Plan(list(called), min(waits, default=None))

    def on_call(self, alarm: Alarm, now: datetime) -> list[Receiver]:
        targets = (target for route in self._matching(alarm) for step in route.steps for target in step)
        return self.expand((target for target in targets if target.startswith(ROTA_PREFIX)), now)

    def expand(self, targets: Iterable[str], now: datetime) -> list[Receiver]:
        ids: list[str] = []
        for target in targets:
            rota = self.rotas.get(target.removeprefix(ROTA_PREFIX)) if target.startswith(ROTA_PREFIX) else None
            ids += rota.on_call(now) if rota else [target]
        return [self.receivers[name] for name in dict.fromkeys(ids) if name in self.receivers]

    def _matching(self, alarm: Alarm) -> list[Route]:
        if alarm.patient_id is not None and alarm.patient_id not in self.patients:
            return []
        scopes: dict[tuple[str | None, str | None], None] = {(None, None): None}
        for patient_id in alarm.concerned:
            scopes |= {(self.person(patient_id).ward, None): None, (None, patient_id): None}
        return [
            route
            for scope in scopes
            for route in self._routes.get(scope, ())
            if alarm.priority in route.priorities and alarm.category in route.categories
        ]


def _may_hear(receiver: Receiver, alarm: Alarm) -> bool:
    return receiver.patient_id is None or receiver.patient_id in alarm.concerned
