"""Reports, exports and uploaded recordings."""

import asyncio
import contextlib
import errno
import re
import tempfile
from collections.abc import AsyncIterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel

from heartward.console import products
from heartward.console.access import ClinicianPermit, ViewerPermit
from heartward.console.context import Shared
from heartward.console.inputs import Line, Period, Time, Zone

MAX_UPLOAD_BYTES = 16 * 2**30
# The report is one file with its styles inside. It has no script, and may load nothing.
REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; frame-ancestors 'none'"
BYTES = {"schema": {"type": "string", "format": "binary"}}

router = APIRouter(prefix="/api/patients/{patient_id}", tags=["reports and files"])


class Imported(BaseModel):
    start_at: datetime
    end_at: datetime
    beats: int
    episodes: int
    notes: list[str]


def file_of(*media_types: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": dict.fromkeys(media_types, BYTES)}}


def as_download(filename: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{filename}"'}


async def _leaving() -> AsyncIterator[contextlib.AsyncExitStack]:
    """Closed once the answer has been sent, or its reader has gone."""
    async with contextlib.AsyncExitStack() as stack:
        yield stack


@router.get("/report", response_class=Response, responses=file_of("text/html", "application/pdf"))
async def make_report(
    user: ViewerPermit,
    context: Shared,
    patient_id: str,
    period: Annotated[Period, Depends()],
    format: Literal["html", "pdf"] = "html",
    time_zone: Zone = "UTC",
) -> Response:
    async with context.jobs.running(products.report, patient_id, period.start, period.end, time_zone, format) as job:
        headers = as_download(job.filename) if format == "pdf" else {"Content-Security-Policy": REPORT_POLICY}
        return Response(await job.read(), media_type=job.media_type, headers=headers)


@router.get("/export", response_class=StreamingResponse, responses=file_of("*/*"))
async def export_recording(
    user: ClinicianPermit,
    context: Shared,
    stack: Annotated[contextlib.AsyncExitStack, Depends(_leaving)],
    patient_id: str,
    period: Annotated[Period, Depends()],
    format: Literal["wfdb", "edf", "csv", "fhir"],
) -> StreamingResponse:
    running = context.jobs.running(products.exported, patient_id, period.start, period.end, format)
    job = await stack.enter_async_context(running)
    return StreamingResponse(job.chunks(), media_type=job.media_type, headers=as_download(job.filename))


@router.post(
    "/recordings",
    status_code=201,
    openapi_extra={"requestBody": {"required": True, "content": {"application/octet-stream": BYTES}}},
)
async def import_recording(
    user: ClinicianPermit,
    context: Shared,
    request: Request,
    patient_id: str,
    filename: Annotated[Line, Query(description="its ending tells EDF, CSV and a zipped WFDB record apart")],
    start: Annotated[Time | None, Query(description="needed if the file has no date")] = None,
    fs: Annotated[float | None, Query(gt=0, le=10**6)] = None,
    units: Literal["mV", "uV"] | None = None,
    lead: Annotated[int | None, Query(ge=0)] = None,
    time_zone: Annotated[Zone, Query(description="of the file's own clock times")] = "UTC",
) -> Imported:
    """Analyses and stores the file that is the body, up to 16 GiB. It raises no alarm."""
    with tempfile.TemporaryDirectory(prefix="heartward-upload-") as folder:
        path = Path(folder, re.sub(r"[^\w. -]", "_", filename)[-60:].lstrip(".") or "upload")
        await _receive(request, path)
        async with context.jobs.running(products.imported, patient_id, path, start, fs, units, lead, time_zone) as job:
            return Imported.model_validate_json(await job.read())


async def _receive(request: Request, path: Path) -> None:
    try:
        with await asyncio.to_thread(lambda: path.open("wb")) as file:
            async for chunk in request.stream():
                await asyncio.to_thread(file.write, chunk)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        raise HTTPException(507, "the console's temporary folder has no room for this file") from None
