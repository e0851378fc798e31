"""A period of a patient's stored data, seen as a recording: even samples, and seconds from its start."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

import numpy as np
from numpy.typing import NDArray

from heartward.errors import UserError
from heartward.messages.names import is_id
from heartward.messages.readings import MISSING
from heartward.recordings.signals import MAX_DAYS, Samples
from heartward.recordings.timeline import BEAT, Episode, Span, merged
from heartward.store.beats import read_beats
from heartward.store.database import EPOCH, Connection, from_us, to_us
from heartward.store.registry import Patient, find_patient
from heartward.store.waveforms import MAX_BLOCK_US, read_waveforms

DAY_S = 86_400
LAST_YEAR = 2199
LARGEST_COUNT = 32767


@dataclass(frozen=True)
class Track:
    """One signal over the whole period, whichever devices sent it: value = (count - zero) * scale."""

    signal: str
    fs: float
    leads: int
    scale: float
    zero: int
    first_us: int
    last_us: int

    @property
    def names(self) -> list[str]:
        name = "SpO2" if self.signal == "spo2" else self.signal.upper()
        return [name] if self.leads == 1 else [f"{name}{lead + 1}" for lead in range(self.leads)]

    @property
    def unit(self) -> str:
        return {"ecg": "mV", "spo2": "%"}.get(self.signal, "NU")

    def values(self, counts: NDArray[np.int16]) -> Samples:
        return np.where(counts == MISSING, np.nan, (counts - float(self.zero)) * self.scale).astype(np.float32)


def known_patient(connection: Connection, patient_id: str) -> Patient:
    if not (patient := is_id(patient_id) and find_patient(connection, patient_id)):
        raise UserError(f"no patient has the id {patient_id[:80]!r}")
    return patient


class Period:
    def __init__(self, connection: Connection, patient_id: str, start: datetime, end: datetime) -> None:
        if to_us(end) <= to_us(start):
            raise UserError("the period must end after it starts")
        if end - start > timedelta(days=MAX_DAYS, hours=1):  # a month may hold a change of the clocks
            raise UserError(f"the period is {(end - start) / timedelta(days=1):.1f} days long; the limit is {MAX_DAYS}")
        if start < EPOCH or end.year > LAST_YEAR:
            raise UserError(f"the period must lie between {EPOCH.year} and {LAST_YEAR}")
        self.connection, self.patient = connection, known_patient(connection, patient_id)
        self.start_us, self.end_us = to_us(start), to_us(end)

    @property
    def start(self) -> datetime:
        return from_us(self.start_us)

    @property
    def duration_s(self) -> float:
        return (self.end_us - self.start_us) / 1e6

    @property
    def bounds(self) -> dict[str, object]:
        """Parameters for a query."""
        return {
            "patient": self.patient.id,
            "start": self.start,
            "end": from_us(self.end_us),
            "early": from_us(self.start_us - MAX_BLOCK_US),
        }

    def part(self, start_us: int, end_us: int) -> Self:
        part = copy.copy(self)
        part.start_us, part.end_us = start_us, end_us
        return part

    def seconds(self, time: datetime) -> float:
        return (to_us(time) - self.start_us) / 1e6

    def tracks(self) -> list[Track]:
        """ECG first. After a change of device, a track has the highest rate and the scale that holds every sample."""
        rows = self.connection.execute(
            """
            SELECT signal, fs, leads, abs(scale), zero, to_us(min(start_at)), to_us(max(end_at))
            FROM streams JOIN all_blocks ON stream_id = id
            WHERE patient_id = %(patient)s AND start_at >= %(early)s AND start_at < %(end)s AND end_at > %(start)s
            GROUP BY id ORDER BY signal <> 'ecg', signal
            """,
            self.bounds,
        ).fetchall()
        tracks = []
        for signal in dict.fromkeys(row[0] for row in rows):
            _, rates, leads, scales, zeros, firsts, lasts = zip(*(r for r in rows if r[0] == signal), strict=True)
            zero = zeros[0] if len(set(zeros)) == 1 else 0
            first_us, last_us = max(min(firsts), self.start_us), min(max(lasts), self.end_us)
            tracks.append(Track(signal, max(rates), max(leads), max(scales) or 1.0, zero, first_us, last_us))
        return tracks

    def counts(self, track: Track, first: int, last: int) -> NDArray[np.int16]:
        """Samples `first` to `last` of an even grid from the period's start, one column a lead.

        Each is the stored sample nearest in time, so that a drifting clock repeats or skips one now and then, and
        nothing is shifted against the beats. A slower device's samples are interpolated.
        """
        counts = np.full((last - first, track.leads), MISSING, np.int16)
        step_us = 1e6 / track.fs
        since_us = self.start_us + math.floor((first - 2) * step_us)
        until_us = min(self.start_us + math.ceil((last + 2) * step_us), self.end_us)
        for block in read_waveforms(self.connection, self.patient.id, track.signal, since_us, until_us):
            opens, closes = ((us - self.start_us) / step_us for us in (block.start_us, block.end_us))
            begin, end = max(first, round(opens)), min(last, round(closes))
            if begin >= end:
                continue
            places = (np.arange(begin, end) - opens) * len(block) / (closes - opens)
            if (block.fs, block.scale, block.zero) == (track.fs, track.scale, track.zero):
                own = block.as_counts()[np.clip(np.floor(places + 0.5).astype(np.intp), 0, len(block) - 1)]
            else:
                leads = [np.interp(places, np.arange(len(block)), lead) for lead in block.as_values().T]
                own = to_counts(np.column_stack(leads), track.scale, track.zero)
            counts[begin - first : end - first, : block.leads] = own[:, : track.leads]
        return counts

    def beats(self) -> NDArray[np.void]:
        days = []
        for since_us in range(self.start_us, self.end_us, DAY_S * 10**6):
            stored = read_beats(self.connection, self.patient.id, since_us, min(since_us + DAY_S * 10**6, self.end_us))
            day = np.empty(len(stored), BEAT)
            day["t"], day["label"] = (stored["time_us"] - self.start_us) / 1e6, stored["label"]
            day["rr_s"] = stored["rr_ms"] / 1e3
            days.append(day)
        return np.concatenate(days)

    def episodes(self) -> list[Episode]:
        """Cut to the period. One that still holds ends when it was last seen."""
        rows = self.connection.execute(
            """
            SELECT kind, greatest(start_at, %(start)s), raised_at, least(end_at, %(end)s) FROM episodes
            WHERE patient_id = %(patient)s AND start_at < %(end)s AND end_at > %(start)s ORDER BY start_at
            """,
            self.bounds,
        )
        return [Episode(kind, *map(self.seconds, times)) for kind, *times in rows]

    def recorded(self) -> list[Span]:
        """When there was ECG. Trends and beats still tell after the waveform has passed its retention."""
        spans = self.connection.execute(
            """
            SELECT lower(span), upper(span) FROM unnest((
                SELECT range_agg(tstzrange(since, until)) * tstzmultirange(tstzrange(%(start)s, %(end)s)) FROM (
                    SELECT start_at, start_at + interval '1 s' * least(10, round(analysed_s + noise_s))
                    FROM trends WHERE patient_id = %(patient)s AND start_at >= %(early)s AND start_at < %(end)s
                    UNION ALL
                    SELECT start_at, end_at
                    FROM beat_blocks WHERE patient_id = %(patient)s AND start_at >= %(early)s AND start_at < %(end)s
                    UNION ALL
                    SELECT start_at, end_at + interval '1 ms' FROM streams JOIN all_blocks ON stream_id = id
                    WHERE patient_id = %(patient)s AND signal = 'ecg' AND start_at >= %(early)s AND start_at < %(end)s
                ) AS piece (since, until)
            )) AS span
            """,
            self.bounds,
        )
        return merged((self.seconds(since), self.seconds(until)) for since, until in spans)

    def has_measurements(self) -> bool:
        query = "SELECT FROM measurements WHERE patient_id = %(patient)s AND measured_at >= %(start)s"
        return bool(self.connection.execute(f"{query} AND measured_at < %(end)s LIMIT 1", self.bounds).rowcount)

    def measurements(self, signal: str, first_s: float, last_s: float) -> NDArray[np.float64]:
        """Rows of time and value, which is NaN where the sensor could not measure."""
        rows = self.connection.cursor(binary=True).execute(
            """
            SELECT date_part('epoch', measured_at - %(start)s), coalesce(value, 'NaN') FROM measurements
            WHERE patient_id = %(patient)s AND signal = %(signal)s AND text IS NULL
              AND measured_at >= %(since)s AND measured_at < least(%(until)s, %(end)s) ORDER BY measured_at
            """,
            self.bounds
            | {
                "signal": signal,
                "since": self.start + timedelta(0, first_s),
                "until": self.start + timedelta(0, last_s),
            },
        )
        return np.array(rows.fetchall(), float).reshape(-1, 2)

    def pages(self, seconds: int) -> Iterator[tuple[int, int]]:
        """The period in whole seconds, a piece at a time."""
        total = math.ceil(self.duration_s)
        return ((first, min(first + seconds, total)) for first in range(0, total, seconds))


def to_counts(values: NDArray[np.floating], scale: float, zero: int) -> NDArray[np.int16]:
    counts = np.clip(np.rint(values / scale + zero), -LARGEST_COUNT, LARGEST_COUNT)
    return np.where(np.isnan(counts), MISSING, counts).astype(np.int16)
