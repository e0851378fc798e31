"""Who may do what.

A route names the least role that it needs by taking `Viewer`, `Clinician` or `Administrator`. That also checks that
any patient, device or alarm in its path is in the user's wards, and records the call, so that no route can forget to.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection
from dataclasses import dataclass, field
from typing import Annotated, cast

from fastapi import Depends, HTTPException, Request, Security
from fastapi.security import APIKeyCookie, HTTPBearer, SecurityScopes

from heartward.console.context import Shared
from heartward.console.guard import SAFE_METHODS, SESSION_COOKIE
from heartward.console.problems import not_found
from heartward.messages.names import UNASSIGNED_PREFIX
from heartward.store import activity
from heartward.store.database import Connection
from heartward.store.users import Role, User

# For a query that has `patients p` and is given `Call.wards`.
IN_WARDS = "(%(wards)s::text[] IS NULL OR p.ward = ANY(%(wards)s))"

# For one that has `alarms a LEFT JOIN patients p`. An outage is in its patients' wards, or else in every ward.
ALARM_IN_WARDS = f"""({IN_WARDS} OR p.id IS NULL AND (a.patients = '{{}}' OR EXISTS (
    SELECT FROM patients WHERE id = ANY(a.patients) AND ward = ANY(%(wards)s))))"""


@dataclass
class Call:
    """One request, in one transaction with its record."""

    user: User
    db: Connection
    patient_ids: set[str] = field(default_factory=set)
    detail: str = ""

    @property
    def wards(self) -> dict[str, list[str] | None]:
        return {"wards": self.user.wards}

    def require(self, role: Role) -> None:
        _require(self.user, role)

    def saw(self, patient_ids: Collection[str | None]) -> None:
        self.patient_ids.update(filter(None, patient_ids))

    def reach_patient(self, patient_id: str) -> None:
        self._reach("patient", "SELECT id, ward FROM patients WHERE id = %(id)s", patient_id)

    def reach_device(self, device_id: str) -> None:
        """One that nobody wears belongs to no ward."""
        query = (
            "SELECT p.id, p.ward FROM devices d LEFT JOIN assignments a ON a.device_id = d.id AND a.ended_at IS NULL"
            " LEFT JOIN patients p ON p.id = a.patient_id WHERE d.id = %(id)s"
        )
        self._reach("device", query, device_id)

    def reach_alarm(self, alarm_id: str) -> None:
        query = (
            "SELECT p.id, p.ward FROM alarms a LEFT JOIN patients p ON p.id = a.patient_id"
            f" WHERE a.id = %(id)s AND {ALARM_IN_WARDS}"
        )
        self._reach("alarm", query, alarm_id)

    def reach_wearer(self, wearer_id: str) -> None:
        """A patient, or `device:<id>` for what a device measured while it had none."""
        if wearer_id.startswith(UNASSIGNED_PREFIX):
            self.require("clinician")
        else:
            self.reach_patient(wearer_id)

    def _reach(self, what: str, query: str, key: str) -> None:
        row = self.db.execute(query, {"id": key, **self.wards}).fetchone()
        if row is None or (row[0] is not None and not self.user.sees(row[1])):
            raise not_found(what)
        self.saw([row[0]])

    def _begin(self, path: dict[str, str]) -> None:
        checks: dict[str, Callable[[str], None]] = {
            "patient_id": self.reach_patient,
            "wearer_id": self.reach_wearer,
            "device_id": self.reach_device,
            "alarm_id": self.reach_alarm,
        }
        for name, value in path.items():
            if name in checks:
                checks[name](value)
        self.detail = ", ".join(value for name, value in path.items() if name != "patient_id")

    def _record(self, action: str, method: str) -> None:
        if method not in SAFE_METHODS:
            concerned: list[str | None] = [*sorted(self.patient_ids)]
            for patient_id in concerned or [None]:
                activity.record(self.db, self.user.name, action, patient_id, self.detail)
        elif self.patient_ids:
            activity.record_view(self.db, self.user.name, action, self.patient_ids)


def _require(user: User, role: Role) -> None:
    if not user.is_at_least(role):
        raise HTTPException(403, f"this needs the role {role}")


# The guard has read these already. They are named here for the OpenAPI document.
_token = HTTPBearer(scheme_name="token", auto_error=False, description="An API token. The scope is the least role.")
_session = APIKeyCookie(name=SESSION_COOKIE, scheme_name="session", auto_error=False)


async def _user(
    request: Request,
    needed: SecurityScopes,
    token: Annotated[object, Depends(_token)],
    session: Annotated[object, Depends(_session)],
) -> User:
    user: User = request.state.user
    _require(user, cast(Role, needed.scopes[-1]))
    return user


async def _call(request: Request, context: Shared, user: Annotated[User, Depends(_user)]) -> AsyncIterator[Call]:
    async with context.pool.transaction() as connection:
        call = Call(user, connection)
        if request.path_params:
            await asyncio.to_thread(call._begin, request.path_params)
        yield call
        await asyncio.to_thread(call._record, request.scope["route"].name, request.method)


async def _transaction(call: Annotated[Call, Depends(_call, scope="function")]) -> Call:
    """The scope makes it commit before the answer is sent."""
    return call


async def _permit(request: Request, context: Shared, user: Annotated[User, Depends(_user)]) -> User:
    def check_and_record(connection: Connection) -> None:
        call = Call(user, connection)
        call._begin(request.path_params)
        for patient_id in call.patient_ids:
            activity.record(connection, user.name, request.scope["route"].name, patient_id, request.url.query)

    await context.pool.run(check_and_record)
    return user


Viewer = Annotated[Call, Security(_transaction, scopes=["viewer"])]
Clinician = Annotated[Call, Security(_transaction, scopes=["clinician"])]
Administrator = Annotated[Call, Security(_transaction, scopes=["administrator"])]
# For long work, which must not hold a connection. These check and record beforehand.
ViewerPermit = Annotated[User, Security(_permit, scopes=["viewer"])]
ClinicianPermit = Annotated[User, Security(_permit, scopes=["clinician"])]
