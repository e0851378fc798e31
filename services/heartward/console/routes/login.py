"""Getting a session, with a password or a one-time link. These routes need no login."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import BaseModel, Field

from heartward.console.context import Context, Shared
from heartward.console.guard import SESSION_COOKIE, identify
from heartward.store import activity, users
from heartward.store.database import Connection

router = APIRouter(tags=["login"])


class Login(BaseModel):
    name: Annotated[str, Field(max_length=64)]
    password: Annotated[str, Field(max_length=users.PASSWORD_LENGTHS[1])]


def address_of(request: Request) -> str:
    return request.client.host if request.client else ""


def throttle(context: Context, request: Request, name: str) -> None:
    if wait_s := context.logins.attempt(name, address_of(request)):
        raise HTTPException(429, f"too many attempts; try again in {wait_s} s", {"Retry-After": str(wait_s)})


async def _start_session(context: Context, request: Request, response: Response, name: str) -> None:
    secret = await context.pool.run(users.issue, "session", name, users.SESSION_IDLE)
    secure = request.url.scheme == "https" or request.headers.get("Origin", "").startswith("https:")
    secure = secure or context.url == f"https://{request.headers.get('Host')}"
    response.set_cookie(SESSION_COOKIE, secret, httponly=True, samesite="strict", secure=secure)


def _check(connection: Connection, name: str, password: str, address: str) -> bool:
    correct = users.check_password(connection, name, password)
    # An unknown name may be a password typed in the wrong box, so it is not kept.
    known = name if users.find_user(connection, name) else "(unknown)"
    activity.record(connection, known, "log_in" if correct else "fail_to_log_in", detail=f"from {address}")
    return correct


@router.post("/login", status_code=204)
async def log_in(login: Login, request: Request, response: Response, context: Shared) -> None:
    """Sets the session cookie. Five wrong passwords in five minutes are answered with 429."""
    name = login.name.strip().lower()
    throttle(context, request, name)
    if not await context.pool.run(_check, name, login.password, address_of(request)):
        raise HTTPException(401, "wrong name or password")
    context.logins.succeeded(name, address_of(request))
    await _start_session(context, request, response, name)


@router.get("/login/{secret}", status_code=303, response_class=RedirectResponse)
async def log_in_by_link(secret: str, request: Request, context: Shared) -> RedirectResponse:
    """Uses up a one-time link, sets the session cookie and leads to the central station."""
    name = await context.pool.run(users.use_up, "link", secret)
    response = RedirectResponse("/" if name or await identify(request) else "/?link=used", 303)
    if name:
        await context.pool.run(activity.record, name, "log_in_by_link", detail=f"from {address_of(request)}")
        await _start_session(context, request, response, name)
    return response
