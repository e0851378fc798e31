"""One's own account, other users, API tokens and the record of activity."""

import time
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from heartward.console.access import IN_WARDS, Administrator, Viewer, ViewerPermit
from heartward.console.context import Shared
from heartward.console.guard import SESSION_COOKIE
from heartward.console.inputs import Form, Line
from heartward.console.problems import not_found
from heartward.console.routes.login import address_of, throttle
from heartward.store import activity, users
from heartward.store.database import Connection
from heartward.store.registry import Refused
from heartward.store.users import Role, Token, User

router = APIRouter(prefix="/api", tags=["users"])


@dataclass
class Session:
    user: User
    wards: Annotated[list[str], Field(description="those of the user's wards that have patients")]
    server_us: int


class PasswordChange(Form):
    current: Annotated[str, Field(max_length=200, description="not needed while there is none")] = ""
    password: str


class UserDetails(Form):
    role: Role
    wards: Annotated[list[Line] | None, Field(description="null for every ward")] = None
    email: Line = ""


class NewUser(UserDetails):
    name: Line


class NewToken(Form):
    label: Line
    days: Annotated[int, Field(ge=1, le=3650)] = 365


@dataclass
class LoginLink:
    link: Annotated[str, Field(description="logs in once, within a day")]


@dataclass
class Secret:
    token: Annotated[str, Field(description="shown only now")]


@router.get("/session")
def view_session(call: Viewer) -> Session:
    query = f"SELECT DISTINCT ward FROM patients p WHERE discharged_at IS NULL AND {IN_WARDS} ORDER BY 1"
    return Session(call.user, [ward for (ward,) in call.db.execute(query, call.wards)], time.time_ns() // 1000)


@router.delete("/session", status_code=204)
def log_out(call: Viewer, request: Request, response: Response) -> None:
    users.use_up(call.db, "session", request.cookies.get(SESSION_COOKIE, ""))
    response.delete_cookie(SESSION_COOKIE)


@router.put("/session/password", status_code=204)
async def change_password(user: ViewerPermit, change: PasswordChange, context: Shared, request: Request) -> None:
    """Ends the user's other sessions."""

    def replace(connection: Connection) -> None:
        if user.has_password and not users.check_password(connection, user.name, change.current):
            raise Refused("current", "is not your password")
        users.set_password(connection, user.name, change.password, request.cookies.get(SESSION_COOKIE, ""))
        activity.record(connection, user.name, "change_password")

    if user.has_password:
        throttle(context, request, user.name)
    await context.pool.run(replace)
    context.logins.succeeded(user.name, address_of(request))


@router.get("/tokens")
def list_tokens(call: Viewer) -> list[Token]:
    """One's own; an administrator sees everybody's."""
    return users.list_tokens(call.db, None if call.user.is_at_least("administrator") else call.user.name)


@router.post("/tokens", status_code=201)
def make_token(call: Viewer, token: NewToken) -> Secret:
    """The token acts as its maker."""
    call.detail = token.label
    return Secret(users.issue(call.db, "token", call.user.name, timedelta(days=token.days), token.label))


@router.delete("/tokens/{token_id}", status_code=204)
def revoke_token(call: Viewer, token_id: int) -> None:
    if not users.revoke_token(call.db, token_id, None if call.user.is_at_least("administrator") else call.user.name):
        raise not_found("token")


@router.get("/users")
def list_users(call: Administrator) -> list[User]:
    return users.list_users(call.db)


def _rights(user: User) -> str:
    return f"{user.name} as {user.role} in {', '.join(user.wards or ['every ward'])}"


@router.post("/users", status_code=201)
def add_user(call: Administrator, new: NewUser, context: Shared) -> LoginLink:
    """The new user follows the link and chooses a password."""
    user = User(new.name.lower(), new.role, new.wards, new.email)
    users.add_user(call.db, user)
    call.detail = _rights(user)
    return LoginLink(users.login_link(call.db, context.url, user.name))


@router.put("/users/{name}", status_code=204)
def change_user(call: Administrator, name: str, details: UserDetails) -> None:
    user = User(name, details.role, details.wards, details.email)
    users.change_user(call.db, user)
    call.detail = _rights(user)


@router.post("/users/{name}/reset")
def reset_password(call: Administrator, name: str, context: Shared) -> LoginLink:
    """Takes away the password and ends the sessions. The user follows the link and chooses a new one."""
    users.set_password(call.db, name, None)
    return LoginLink(users.login_link(call.db, context.url, name))


@router.delete("/users/{name}", status_code=204)
def remove_user(call: Administrator, name: str) -> None:
    users.remove_user(call.db, name)


@router.get("/activity")
def list_activity(
    call: Administrator,
    user: str | None = None,
    patient: str | None = None,
    before: Annotated[int | None, Query(description="an id, to page back from")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> list[activity.Activity]:
    """Who viewed or changed what, newest first. The same view within 15 minutes is recorded once."""
    return activity.list_activity(call.db, user, patient, before, limit)
