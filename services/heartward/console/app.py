"""The web application, put together."""

from typing import Any

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from heartward.console import patient_list
from heartward.console.guard import Guard
from heartward.console.problems import Problem, explain_refusals
from heartward.console.routes import (
    ack,
    alarms,
    devices,
    files,
    limits,
    live,
    login,
    pages,
    patients,
    routing,
    schedules,
    signals,
    users,
)

DESCRIPTION = """\
Everything that the console does. Each route under `/api` needs a session or a token, and its scope names the least
role: `viewer`, `clinician` or `administrator`. What belongs to another ward is answered with 404.
Times are ISO 8601, or whole microseconds since 1970 where the name ends in `_us`. A JSON body is at most 64 KiB.
"""


def create_app() -> FastAPI:
    """It serves requests once `state.context` is set."""
    app = FastAPI(
        title="Heartward",
        version="1",
        description=DESCRIPTION,
        openapi_url="/api/openapi.json",
        docs_url=None,  # those pages load scripts from another host
        redoc_url=None,
        responses={"4XX": {"model": Problem, "description": "Refused"}},
        generate_unique_id_function=lambda route: route.name,
    )
    for module in (
        pages,
        login,
        ack,
        users,
        patients,
        signals,
        live,
        alarms,
        devices,
        limits,
        routing,
        files,
        schedules,
    ):
        app.include_router(module.router)
    app.mount("/static", StaticFiles(directory=pages.STATIC))
    upload_limits = {"/patient-lists": patient_list.MAX_BYTES, "/recordings": files.MAX_UPLOAD_BYTES}
    app.add_middleware(Guard, upload_limits=upload_limits)
    explain_refusals(app)
    return app


def openapi_document() -> dict[str, Any]:
    return create_app().openapi()
