"""The web application, put together."""

from typing import Any

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from heartward.console.guard import Guard
from heartward.console.problems import Problem, explain_refusals
from heartward.console.routes import login, pages


def create_app() -> FastAPI:
    """It serves requests once `state.context` is set."""
    app = FastAPI(title="Heartward", version="1", openapi_url=None, responses={"4XX": {"model": Problem}})
    for module in (login, pages):
        app.include_router(module.router)
    app.mount("/static", StaticFiles(directory=pages.STATIC))
    app.add_middleware(Guard, upload_limits={})
    explain_refusals(app)
    return app


def openapi_document() -> dict[str, Any]:
    return create_app().openapi()
