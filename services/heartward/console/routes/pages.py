"""The pages, their files, and the health check."""

from pathlib import Path
from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import FileResponse
from pydantic import BaseModel

from heartward.console.context import Shared

STATIC = Path(__file__).parents[1] / "static"
# One document serves them all. It holds no data, and asks for a login where it stands, so links into it keep working.
PAGES = (
    "/", "/alarms", "/alarms/{id}", "/patients", "/patients/{id}", "/patients/{id}/{tab}", "/devices", "/reports",
    "/settings", "/settings/{tab}", "/account",
)  # fmt: skip

router = APIRouter(tags=["health"])


class HealthAnswer(BaseModel):
    status: Literal["ok", "stalled"]
    stalled: list[str]


@router.get("/healthz", responses={503: {"model": HealthAnswer}})
async def check_health(context: Shared, response: Response) -> HealthAnswer:
    """Answers 503 while a part of this process makes no progress."""
    stalled = context.health.stalled()
    response.status_code = 503 if stalled else 200
    return HealthAnswer(status="stalled" if stalled else "ok", stalled=stalled)


async def _page() -> FileResponse:
    return FileResponse(STATIC / "index.html")


for path in PAGES:
    router.add_api_route(path, _page, methods=["GET", "HEAD"], include_in_schema=False)
