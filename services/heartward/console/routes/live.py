"""The live stream."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request
from fastapi.responses import StreamingResponse

from heartward.console.access import ViewerPermit
from heartward.console.context import Shared
from heartward.console.guard import identify
from heartward.console.live import event
from heartward.console.problems import DATABASE_AWAY, not_found
from heartward.messages.names import UNASSIGNED_PREFIX
from heartward.store import activity
from heartward.store.database import Connection
from heartward.store.users import User

MAX_PATIENTS = 64
MAX_STREAMS = 500
TICK_S = 1.0
CHECK_ACCESS_EVERY_S = 5.0

router = APIRouter(prefix="/api", tags=["signals"])


class EventStream(StreamingResponse):
    media_type = "text/event-stream"


def _visible(connection: Connection, user: User, wanted: set[str]) -> set[str]:
    wards = connection.execute("SELECT id, ward FROM patients WHERE id = ANY(%s)", [list(wanted)])
    patients = {patient_id for patient_id, ward in wards if user.sees(ward)}
    activity.record_view(connection, user.name, "watch_live", patients)
    unworn = {name for name in wanted if name.startswith(UNASSIGNED_PREFIX) and user.is_at_least("clinician")}
    return patients | unworn


@router.get("/live", response_class=EventStream)
async def watch_live(
    user: ViewerPermit,
    request: Request,
    context: Shared,
    patient: Annotated[
        set[str], Query(min_length=1, max_length=MAX_PATIENTS, description="`device:<id>` for one nobody wears")
    ],
) -> EventStream:
    """Server-sent events with JSON data.

    `waveform` is as in a patient's signals, `analysis` has the rate, conditions and new beats, and `measurement` one
    value; each has `patient_id`. `tick` comes every second, with `server_us`, and `flowing` false while the console
    cannot hear the pipeline. What comes before the first tick is a replay of the last seconds.
    The stream ends when the user loses access to one of its patients.
    """
    if len(context.hub) >= MAX_STREAMS:
        raise HTTPException(429, f"this console serves at most {MAX_STREAMS} live streams")
    if await context.pool.run(_visible, user, patient) != patient:
        raise not_found("patient")

    async def until_access_ends() -> None:
        while True:
            await asyncio.sleep(CHECK_ACCESS_EVERY_S)
            with contextlib.suppress(*DATABASE_AWAY):  # a nurse who is watching needs the waveforms most then
                holder = await identify(request)
                if holder is None or await context.pool.run(_visible, holder, patient) != patient:
                    return

    async def events() -> AsyncIterator[bytes]:
        access = asyncio.create_task(until_access_ends())
        try:
            with context.hub.watching(patient) as watcher:
                yield context.hub.replay(patient)
                while not context.stop.is_set() and not access.done():
                    yield event("tick", server_us=time.time_ns() // 1000, flowing=context.hub.flowing)
                    next_tick = time.monotonic() + TICK_S
                    while (left_s := next_tick - time.monotonic()) > 0:
                        if waiting := await watcher.take(left_s):
                            yield waiting
        finally:
            access.cancel()

    return EventStream(events(), headers={"X-Accel-Buffering": "no"})
