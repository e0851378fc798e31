"""Limits, receivers, routes, rotas and facilities. A change is checked whole, and a refused one changes nothing."""

import contextlib
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import TypeVar

import msgspec
from psycopg import sql

from heartward.alarms.checks import Invalid
from heartward.alarms.limits import PRESETS, Limit, Limits, Rule, check_consistent, check_limit, rules_from
from heartward.alarms.rota import Rota
from heartward.alarms.routing import DEFAULT_RECEIVER, ROTA_PREFIX, Directory, Facility, Person, Receiver, Route
from heartward.messages.names import is_id
from heartward.store.database import Connection
from heartward.store.registry import Refused, find_patient
from heartward.store.rows import insert, select

Setting = TypeVar("Setting", Receiver, Route, Rota, Facility)

TABLES: dict[type, str] = {Receiver: "receivers", Route: "routes", Rota: "rotas", Facility: "facilities"}
LOCK = 0x524F555445  # "ROUTE"


@contextlib.contextmanager
def refusing() -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        raise Refused(error.field, error.problem) from None


def list_settings(connection: Connection, kind: type[Setting]) -> list[Setting]:
    """Receivers come with their secrets; `without_secrets` makes one fit to show."""
    return select(connection, kind, f"SELECT * FROM {TABLES[kind]} ORDER BY id")


def find_setting(connection: Connection, kind: type[Setting], setting_id: str) -> Setting | None:
    query = f"SELECT * FROM {TABLES[kind]} WHERE id = %s"
    return next(iter(select(connection, kind, query, [setting_id])), None) if is_id(setting_id) else None


def without_secrets(receiver: Receiver) -> Receiver:
    """Of a URL only the host is left, since Slack's and many others hold their secret in the path."""
    scheme, mark, rest = receiver.address.partition("://")
    host = rest.split("/")[0].split("?")[0].split("#")[0].rpartition("@")[2]
    address = f"{scheme}://{host}/…" if mark else receiver.address
    return msgspec.structs.replace(receiver, address=address, secret="…" if receiver.secret else "")


def save_setting(connection: Connection, setting: Receiver | Route | Rota | Facility, actor: str) -> None:
    """Adds it, or replaces the one with its id."""
    with _changing(connection):
        setting.check()
        patient_id = getattr(setting, "patient_id", None)
        _check_patient(connection, patient_id)
        known = {DEFAULT_RECEIVER} | {receiver.id for receiver in list_settings(connection, Receiver)}
        if isinstance(setting, Route):
            known |= {ROTA_PREFIX + rota.id for rota in list_settings(connection, Rota)}
        if isinstance(setting, Route | Rota) and (unknown := _targets(setting) - known):
            field = "steps" if isinstance(setting, Route) else "receiver_id"
            raise Refused(field, f"there is no receiver or rota {min(unknown)[:80]!r}")
        table = TABLES[type(setting)]
        insert(connection, table, [setting], ["id"])
        shown = without_secrets(setting) if isinstance(setting, Receiver) else setting
        _note(connection, actor, patient_id, f"{table}/{setting.id}", shown)


def remove_setting(connection: Connection, kind: type[Setting], setting_id: str, actor: str) -> None:
    """One that a route or a rota still names is refused."""
    with _changing(connection):
        if (setting := find_setting(connection, kind, setting_id)) is None:
            raise Refused("id", f"there is no {kind.__name__.lower()} {setting_id[:80]!r}")
        target = {Receiver: setting_id, Rota: ROTA_PREFIX + setting_id}.get(kind)
        users: list[Route | Rota] = [*list_settings(connection, Route), *list_settings(connection, Rota)]
        if user := next((user for user in users if target in _targets(user)), None):
            raise Refused("id", f"the {type(user).__name__.lower()} {user.id} names {setting_id}; change that first")
        connection.execute(sql.SQL("DELETE FROM {} WHERE id = %s").format(sql.Identifier(TABLES[kind])), [setting_id])
        _note(connection, actor, getattr(setting, "patient_id", None), f"{TABLES[kind]}/{setting_id}", None)


def list_limits(connection: Connection) -> list[Limit]:
    return select(connection, Limit, "SELECT * FROM alarm_limits ORDER BY ward, patient_id, kind")


def effective_limits(connection: Connection, ward: str | None = None, patient_id: str | None = None) -> list[Rule]:
    """What applies to everyone, to a ward, or to a patient in their present ward."""
    _check_patient(connection, patient_id)
    if patient_id is not None and (patient := find_patient(connection, patient_id)):
        ward = patient.ward
    return list(rules_from(Limits(list_limits(connection)).applying(ward, patient_id)).values())


def set_limits(connection: Connection, limits: Sequence[Limit], actor: str) -> None:
    """Each replaces the one of its kind and scope, and one with nothing set removes it. They are checked together."""
    with _changing(connection):
        for limit in limits:
            check_limit(limit)
            _check_patient(connection, limit.patient_id)
            connection.execute(
                "DELETE FROM alarm_limits WHERE (kind, ward, patient_id) IS NOT DISTINCT FROM (%s, %s, %s)",
                [limit.kind, limit.ward, limit.patient_id],
            )
            if limit != Limit(limit.kind, limit.ward, limit.patient_id):
                insert(connection, "alarm_limits", [limit])
            _note(connection, actor, limit.patient_id, f"limits/{limit.kind}", limit)
        _check_scopes(connection, limits)


def apply_preset(
    connection: Connection, preset: str, actor: str, ward: str | None = None, patient_id: str | None = None
) -> None:
    """Replaces all the limits of that scope. `standard` leaves it none of its own."""
    if preset not in PRESETS:
        raise Refused("preset", f"choose from {', '.join(PRESETS)}")
    with _changing(connection):
        _check_patient(connection, patient_id)
        own = (limit for limit in list_limits(connection) if (limit.ward, limit.patient_id) == (ward, patient_id))
        wanted = {limit.kind: Limit(limit.kind) for limit in own} | {limit.kind: limit for limit in PRESETS[preset]}
        scoped = [msgspec.structs.replace(limit, ward=ward, patient_id=patient_id) for limit in wanted.values()]
        set_limits(connection, scoped, actor)


def on_call(connection: Connection, now: datetime | None = None) -> dict[str, list[str]]:
    """Each rota's receivers."""
    return {rota.id: rota.on_call(now or datetime.now(UTC)) for rota in list_settings(connection, Rota)}


def directory_version(connection: Connection) -> tuple[int, int]:
    query = "SELECT version, (SELECT coalesce(max(id), 0) FROM alarm_setting_changes) FROM registry_version"
    [(registry, settings)] = connection.execute(query).fetchall()
    return registry, settings


def read_directory(connection: Connection, default: Receiver | None = None) -> Directory:
    patients = connection.execute(
        "SELECT id, name, ward, bed, address, latitude, longitude, discharged_at IS NOT NULL FROM patients"
    ).fetchall()
    [(link_key,)] = connection.execute("SELECT key FROM alarm_link_key").fetchall()
    receivers = list_settings(connection, Receiver) + ([default] if default else [])
    return Directory(
        {row[0]: Person(*row[1:]) for row in patients},
        {receiver.id: receiver for receiver in receivers},
        list_settings(connection, Route),
        {rota.id: rota for rota in list_settings(connection, Rota)},
        list_settings(connection, Facility),
        Limits(list_limits(connection)),
        link_key,
    )


@contextlib.contextmanager
def _changing(connection: Connection) -> Iterator[None]:
    with connection.transaction(), refusing():
        connection.execute("SELECT pg_advisory_xact_lock(%s)", [LOCK])
        yield


def _targets(setting: Route | Rota) -> set[str]:
    if isinstance(setting, Route):
        return {target for step in setting.steps for target in step}
    return {shift.receiver_id for shift in setting.shifts} | {override.receiver_id for override in setting.overrides}


def _check_patient(connection: Connection, patient_id: str | None) -> None:
    if patient_id is not None and not (is_id(patient_id) and find_patient(connection, patient_id)):
        raise Refused("patient_id", f"there is no patient {patient_id[:80]!r}")


def _check_scopes(connection: Connection, changed: Sequence[Limit]) -> None:
    """A change for everyone can contradict a ward's own limit, and a ward's can contradict a patient's."""
    stored = list_limits(connection)
    patients = connection.execute(
        "SELECT ward, id FROM patients WHERE id = ANY (%s) OR discharged_at IS NULL AND id = ANY (%s)",
        [[limit.patient_id for limit in limits if limit.patient_id] for limits in (changed, stored)],
    ).fetchall()
    limits, touched = Limits(stored), {(limit.ward, limit.patient_id) for limit in changed}
    for ward, patient_id in [(None, None), *{(limit.ward, None) for limit in stored if limit.ward}, *patients]:
        if touched & {(None, None), (ward, None), (None, patient_id)}:
            whose = f" for patient {patient_id}" if patient_id else f" in ward {ward}" if ward else ""
            check_consistent(rules_from(limits.applying(ward, patient_id)), whose)


def _note(connection: Connection, actor: str, patient_id: str | None, setting: str, value: object) -> None:
    connection.execute(
        "INSERT INTO alarm_setting_changes (actor, patient_id, setting, value) VALUES (%s, %s, %s, %s::jsonb)",
        [actor, patient_id, setting, None if value is None else msgspec.json.encode(value).decode()],
    )
