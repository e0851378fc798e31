"""Stored waveforms, beats, episodes and trends."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query
from psycopg.rows import class_row
from pydantic import BaseModel, Field

from heartward.console.access import Viewer
from heartward.console.inputs import Period, Time
from heartward.console.live import waveform_fields
from heartward.store.beats import read_beats
from heartward.store.database import from_us
from heartward.store.waveforms import read_waveforms

MAX_SIGNAL_PERIOD = timedelta(minutes=10)
MAX_TREND_POINTS = 720
TREND_S, ROLLUP_S = 10, 600

Wearer = Annotated[str, Path(description="a patient, or `device:<id>` for a device's readings while it had none")]

router = APIRouter(prefix="/api/patients/{wearer_id}", tags=["signals"])


class Run(BaseModel):
    """Evenly spaced samples. Time between runs is a gap."""

    device_id: str
    signal: str
    start_us: int
    end_us: Annotated[int, Field(description="when the sample after the last one is due")]
    fs: float
    leads: int
    scale: Annotated[float, Field(description="value = (count - zero) * scale; millivolts for ECG")]
    zero: int
    counts: Annotated[str, Field(description="base64 of little-endian int16, leads interleaved; -32768 is missing")]


@dataclass
class Beat:
    time_us: int
    label: Annotated[str, Field(description="N, S, V, F or Q")]
    rr_ms: int | None
    qrs_ms: int | None


@dataclass
class Episode:
    kind: str
    start_at: datetime
    end_at: Annotated[datetime, Field(description="until it has ended, the last time that it was seen to hold")]
    ended: bool
    late: bool


@dataclass
class Signals:
    waveforms: list[Run]
    beats: list[Beat]
    episodes: list[Episode]


@dataclass
class Extent:
    """Of the stored waveforms. Both are null where there are none."""

    start_at: datetime | None
    end_at: datetime | None


@dataclass
class TrendPoint:
    start_at: datetime
    mean: float
    low: float
    high: float


@dataclass
class Trends:
    step_s: int
    signals: Annotated[dict[str, list[TrendPoint]], Field(description="`ecg_rate`, and each measured signal")]


@router.get("/signals")
def view_signals(call: Viewer, wearer_id: Wearer, period: Annotated[Period, Depends()]) -> Signals:
    """ECG and pleth, with beats and episodes, for at most ten minutes. Export a longer period."""
    period.limit_to(MAX_SIGNAL_PERIOD, "10 minutes")
    runs = [
        Run(**waveform_fields(waveform))
        for signal in ("ecg", "pleth")
        for waveform in read_waveforms(call.db, wearer_id, signal, *period.us)
    ]
    beats = [
        Beat(time_us, label.decode("latin-1"), rr_ms or None, qrs_ms or None)
        for time_us, label, rr_ms, qrs_ms, *_ in read_beats(call.db, wearer_id, *period.us).tolist()
    ]
    return Signals(runs, beats, view_episodes(call, wearer_id, period, limit=1000)[::-1])


@router.get("/extent")
def view_extent(call: Viewer, wearer_id: Wearer) -> Extent:
    [(start_at, end_at)] = call.db.execute(
        """
        SELECT min((SELECT start_at FROM all_blocks WHERE stream_id = id ORDER BY start_at LIMIT 1)),
               max((SELECT end_at FROM all_blocks WHERE stream_id = id ORDER BY start_at DESC LIMIT 1))
        FROM streams WHERE patient_id = %s
        """,
        [wearer_id],
    )
    return Extent(start_at, end_at)


@router.get("/episodes")
def view_episodes(
    call: Viewer,
    wearer_id: Wearer,
    period: Annotated[Period, Depends()],
    limit: Annotated[int, Query(ge=1, le=5000)] = 1000,
) -> list[Episode]:
    """Those that reach into the period, newest first."""
    query = (
        "SELECT kind, start_at, end_at, ended, late FROM episodes"
        " WHERE patient_id = %s AND end_at >= %s AND start_at < %s ORDER BY start_at DESC LIMIT %s"
    )
    cursor = call.db.cursor(row_factory=class_row(Episode))
    return cursor.execute(query, [wearer_id, period.start, period.end, limit]).fetchall()


@router.get("/next-episode")
def view_next_episode(
    call: Viewer, wearer_id: Wearer, at: Time, backwards: bool = False, kind: str | None = None
) -> Episode | None:
    """The first to start after a moment, or the last to start before it."""
    query = (
        "SELECT kind, start_at, end_at, ended, late FROM episodes WHERE patient_id = %s AND kind = coalesce(%s, kind)"
        f" AND start_at {'< %s ORDER BY start_at DESC' if backwards else '> %s ORDER BY start_at'} LIMIT 1"
    )
    return call.db.cursor(row_factory=class_row(Episode)).execute(query, [wearer_id, kind, at]).fetchone()


_FINE = """
    SELECT 'ecg_rate' AS signal, start_at AS at, heart_rate AS total, 1 AS count,
           coalesce(heart_rate_min, heart_rate) AS low, coalesce(heart_rate_max, heart_rate) AS high
    FROM trends WHERE patient_id = %(patient)s AND start_at >= %(start)s AND start_at < %(end)s AND heart_rate > 0
    UNION ALL
    SELECT m.signal, m.measured_at, m.value, 1, m.value, m.value
    FROM latest_measurements known JOIN measurements m USING (patient_id, signal)
    WHERE patient_id = %(patient)s AND m.measured_at >= %(start)s AND m.measured_at < %(end)s AND m.value IS NOT NULL
"""
_ROLLED_UP = """
    SELECT 'ecg_rate' AS signal, start_at AS at, heart_rate_sum AS total, heart_rate_count AS count,
           heart_rate_min AS low, heart_rate_max AS high
    FROM trend_rollups
    WHERE patient_id = %(patient)s AND start_at >= %(start)s AND start_at < %(end)s AND heart_rate_count > 0
    UNION ALL
    SELECT signal, start_at, value_sum, value_count, value_min, value_max FROM measurement_rollups
    WHERE patient_id = %(patient)s AND start_at >= %(start)s AND start_at < %(end)s
"""


@router.get("/trends")
def view_trends(call: Viewer, wearer_id: Wearer, period: Annotated[Period, Depends()]) -> Trends:
    """At most 720 steps. A step without data is left out."""
    start_us, end_us = period.us
    seconds = (end_us - start_us) / 1e6
    source, grain_s = (_FINE, TREND_S) if seconds <= 8 * 3600 else (_ROLLED_UP, ROLLUP_S)
    step_s = grain_s * math.ceil(seconds / MAX_TREND_POINTS / grain_s)
    rows = call.db.execute(
        "SELECT signal, date_bin(%(step)s, at, 'epoch'), sum(total) / sum(count) AS mean,"
        " coalesce(min(low), sum(total) / sum(count)), coalesce(max(high), sum(total) / sum(count))"
        f" FROM ({source}) AS source GROUP BY 1, 2 ORDER BY 1, 2",
        {
            "patient": wearer_id,
            "start": from_us(start_us - start_us % (step_s * 10**6)),
            "end": period.end,
            "step": timedelta(seconds=step_s),
        },
        prepare=False,  # chunks are ruled out at planning, which needs the values
    )
    signals: dict[str, list[TrendPoint]] = {}
    for signal, *point in rows:
        signals.setdefault(signal, []).append(TrendPoint(*point))
    return Trends(step_s, signals)
