"""The page behind an alarm's link. It needs no login and no script, and names nobody."""

import functools
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from heartward.alarms.content import QUOTED, describe
from heartward.alarms.kinds import kind_of
from heartward.alarms.routing import Receiver
from heartward.console import strip
from heartward.console.context import Shared
from heartward.console.problems import DATABASE_AWAY
from heartward.store import activity, alarms, registry
from heartward.store.alarm_settings import find_setting
from heartward.store.database import Connection, from_us, to_us
from heartward.store.registry import Refused

MARKS = {"high": "!!!", "medium": "!!", "low": "!"}
ONSET_ROWS, LATEST_ROWS = 3, 2
STORED_WITHIN_US = 2_000_000  # while a patient has an episode
AWAY = "Heartward cannot reach its records just now. The alarm is real: act on it, and try this page again shortly."

router = APIRouter(tags=["alarms"])


@functools.cache
def _template() -> jinja2.Template:
    text = (Path(__file__).parents[1] / "ack.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(text, {"strip": strip, "from_us": from_us, "UTC": UTC, "marks": MARKS})


def _gather(connection: Connection, token: str) -> dict[str, Any]:
    alarm, actor = alarms.follow_link(connection, token)
    patient = registry.find_patient(connection, alarm.patient_id or "")
    receiver = find_setting(connection, Receiver, actor.partition(" ")[0])
    strips = {}
    if alarm.patient_id:
        now_us = to_us(datetime.now(UTC)) - STORED_WITHIN_US
        first_us = to_us(alarm.started_at) - strip.ROW_US
        rows = strip.strip_rows(connection, alarm.patient_id, first_us, ONSET_ROWS)
        strips["ECG at the start"] = [row for row in rows if row.path or row.start_us < now_us]
        # The link covers this alarm, and so nothing after it.
        last_us = min(now_us, to_us(alarm.last_at)) - LATEST_ROWS * strip.ROW_US
        if last_us >= first_us + ONSET_ROWS * strip.ROW_US:
            strips["ECG when last seen"] = strip.strip_rows(connection, alarm.patient_id, last_us, LATEST_ROWS)
    return {
        "alarm": alarm,
        "patient": patient,
        "headline": describe(alarm),
        "advice": kind_of(alarm.kind).plain if receiver and receiver.audience == "relative" else "",
        "values": [
            f"{noun} {value:.{int(unit == '°C')}f} {unit}"
            for signal, (noun, unit) in QUOTED.items()
            if isinstance(value := alarm.vitals.get(signal), float | int)
        ],
        "strips": strips,
    }


def _page(status: int = 200, **values: Any) -> HTMLResponse:
    return HTMLResponse(_template().render(values), status, {"X-Robots-Tag": "noindex"})


@router.get("/ack/{token}", response_class=HTMLResponse)
async def view_alarm_by_link(token: str, context: Shared) -> HTMLResponse:
    """The alarm, its ECG and a button. It changes nothing, since mail and chat programs follow links by themselves."""
    try:
        values = await context.pool.run(_gather, token)
    except Refused as refused:
        return _page(404, problem=refused.problem)
    except DATABASE_AWAY:
        return _page(503, problem=AWAY)
    return _page(**values)


def _acknowledge(connection: Connection, token: str) -> None:
    with connection.transaction():
        alarm, actor = alarms.follow_link(connection, token)
        alarms.acknowledge(connection, alarm.id, actor)
        activity.record(connection, actor, "acknowledge_alarm", alarm.patient_id, alarm.id)


@router.post("/ack/{token}", status_code=303, response_class=RedirectResponse)
async def acknowledge_by_link(token: str, context: Shared) -> Response:
    try:
        await context.pool.run(_acknowledge, token)
    except Refused as refused:
        return _page(404, problem=refused.problem)
    except DATABASE_AWAY:
        return _page(503, problem=AWAY)
    return RedirectResponse(f"/ack/{quote(token)}", 303)
