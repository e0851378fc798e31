"""Every refusal has one shape: what is wrong, and the field at fault if there is one."""

from collections.abc import Mapping

import psycopg
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from heartward.console.jobs import Busy, JobFailed
from heartward.errors import UserError

# What a full disk, a dead server or an exhausted pool raise.
DATABASE_AWAY = (psycopg.OperationalError, psycopg.InterfaceError, psycopg.errors.ReadOnlySqlTransaction)


class Problem(BaseModel):
    problem: str
    field: str | None = None


def refusal(
    status: int, problem: str, field: str | None = None, headers: Mapping[str, str] | None = None
) -> JSONResponse:
    readable = problem.encode(errors="replace").decode()
    return JSONResponse({"problem": readable, "field": field}, status, headers)


def database_away() -> JSONResponse:
    return refusal(503, "the console cannot use its database", headers={"Retry-After": "2"})


def not_found(what: str) -> HTTPException:
    """Also the answer for what belongs to another ward, so that it does not tell what exists."""
    return HTTPException(404, f"there is no such {what} in your wards")


async def _explain(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, HTTPException):
        return refusal(error.status_code, error.detail, headers=error.headers)
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        if first["type"] == "json_invalid":
            return refusal(422, "the body is not valid JSON")
        field = next((part for part in reversed(first["loc"][1:]) if isinstance(part, str)), None)
        missing = first["type"] == "missing" or (first.get("input") is None and field is not None)
        return refusal(422, "is required" if missing else _in_our_voice(first["msg"]), field)
    if isinstance(error, UserError):
        return refusal(422, getattr(error, "problem", str(error)), getattr(error, "field", None))
    if isinstance(error, psycopg.DataError | UnicodeError):
        return refusal(422, "a value holds a control character or broken text, or is out of range")
    if isinstance(error, ClientDisconnect):
        return refusal(400, "the upload was broken off")
    if isinstance(error, Busy):
        return refusal(429, "too many reports, exports and imports are waiting; try again in a minute")
    if isinstance(error, JobFailed):
        return refusal(500, "the work failed; the console's log has the cause")
    return database_away()


def _in_our_voice(message: str) -> str:
    for start in ("Input should", "String should", "List should"):
        message = message.replace(start, "must", 1)
    return message.removeprefix("Value error, ")


def explain_refusals(app: FastAPI) -> None:
    bad_input = (RequestValidationError, ClientDisconnect, UserError, psycopg.DataError, UnicodeError)
    for kind in (HTTPException, Busy, JobFailed, *bad_input, *DATABASE_AWAY):
        app.add_exception_handler(kind, _explain)
