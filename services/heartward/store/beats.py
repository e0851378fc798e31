"""Beats as packed blocks. Analysing the same signal twice gives nearly the same beats, so repeats are told by time."""

import collections
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from heartward.messages.findings import BEAT, Report
from heartward.store.database import Connection, from_us
from heartward.store.staging import stage

MAX_BLOCK_US = 20_000_000  # the SQL function looks this far back
SAME_BEAT_US = 150_000  # as in EC57
# A block claims all the time between its beats, so it must not span a hole that a backlog may yet fill.
HOLE_US = 2_000_000
STORED_BEAT = np.dtype(
    [("time_us", ">u4"), ("label", "S1"), ("rr_ms", ">u2"), ("qrs_ms", "u1"), ("q_ms", "u1"), ("s_ms", "u1")]
)

Beats = NDArray[np.void]


def write_beats(connection: Connection, reports: Iterable[Report]) -> None:
    """Call it within the write turn."""
    parts: dict[str, list[bytes]] = collections.defaultdict(list)
    for report in reports:
        if report.beats:
            parts[report.patient].append(report.beats)
    if not parts:
        return
    patients, joined = list(parts), [b"".join(each) for each in parts.values()]
    beats = np.frombuffer(b"".join(joined), BEAT)
    owners = np.repeat(np.arange(len(patients)), [len(each) // BEAT.itemsize for each in joined])
    order = np.lexsort((beats["time_us"], owners))
    beats, owners = beats[order], owners[order]
    fresh = _not_stored(connection, patients, owners, beats["time_us"])
    fresh[1:] &= (np.diff(owners) != 0) | (np.diff(beats["time_us"]) > SAME_BEAT_US)
    columns = {"start_us": "int8", "end_us": "int8", "patient_id": "text", "packed": "bytea"}
    stage(connection, "beats", columns, _blocks(patients, owners[fresh], beats[fresh]))
    connection.execute(
        "INSERT INTO beat_blocks SELECT from_us(start_us), from_us(end_us), patient_id, packed FROM staged_beats"
        " ON CONFLICT DO NOTHING"
    )


def read_beats(connection: Connection, patient: str, start_us: int, end_us: int) -> Beats:
    """An array of `messages.findings.BEAT`, in time order."""
    blocks = (
        connection.cursor(binary=True)
        .execute(
            "SELECT to_us(start_at), packed FROM beat_blocks"
            " WHERE patient_id = %s AND start_at >= %s AND start_at < %s",
            [patient, from_us(start_us - MAX_BLOCK_US), from_us(end_us)],
        )
        .fetchall()
    )
    beats = np.frombuffer(b"".join(packed for _, packed in blocks), STORED_BEAT).astype(BEAT)
    starts = np.array([first_us for first_us, _ in blocks], np.int64)
    beats["time_us"] += np.repeat(starts, [len(packed) // STORED_BEAT.itemsize for _, packed in blocks])
    beats = beats[np.argsort(beats["time_us"])]
    return beats[(beats["time_us"] >= start_us) & (beats["time_us"] < end_us)]


def _not_stored(
    connection: Connection, patients: list[str], owners: NDArray[np.int64], times: NDArray[np.int64]
) -> NDArray[np.bool_]:
    edges = np.searchsorted(owners, np.arange(len(patients) + 1))
    firsts, lasts = times[edges[:-1]] - SAME_BEAT_US, times[edges[1:] - 1] + SAME_BEAT_US
    columns = {"patient_id": "text", "start_us": "int8", "end_us": "int8", "place": "int4"}
    spans = zip(patients, firsts.tolist(), lasts.tolist(), range(len(patients)), strict=True)
    stage(connection, "beat_spans", columns, spans)
    overlapping = connection.execute(
        """
        SELECT place, to_us(start_at), to_us(end_at) FROM staged_beat_spans s, LATERAL (
            SELECT start_at, end_at FROM beat_blocks
            WHERE patient_id = s.patient_id AND start_at >= %(earliest)s AND start_at >= from_us(start_us - %(block)s)
              AND start_at <= from_us(end_us) AND end_at >= from_us(start_us)
            OFFSET 0  -- keeps this an index probe for each patient
        ) AS stored
        """,
        {"earliest": from_us(int(firsts.min()) - MAX_BLOCK_US), "block": MAX_BLOCK_US},
        prepare=False,
    )
    fresh = np.ones(len(times), bool)
    for place, start_us, end_us in overlapping:
        own = slice(edges[place], edges[place + 1])
        first, last = np.searchsorted(times[own], [start_us - SAME_BEAT_US, end_us + SAME_BEAT_US + 1])
        fresh[own][first:last] = False
    return fresh


def _blocks(patients: list[str], owners: NDArray[np.int64], beats: Beats) -> Iterator[tuple[int, int, str, bytes]]:
    if not len(beats):
        return
    times = beats["time_us"].copy()
    opens = np.ones(len(beats), bool)
    opens[1:] = (np.diff(owners) != 0) | (np.diff(times) > HOLE_US) | (beats["rr_ms"][1:] == 0)
    periods = (times - times[opens][np.cumsum(opens) - 1]) // MAX_BLOCK_US
    opens[1:] |= np.diff(periods) != 0
    beats["time_us"] -= times[opens][np.cumsum(opens) - 1]
    packed, size = beats.astype(STORED_BEAT).tobytes(), STORED_BEAT.itemsize
    firsts = np.flatnonzero(opens)
    ends = np.append(firsts[1:], len(beats))
    for first, end, owner, start_us, end_us in zip(
        *(column.tolist() for column in (firsts, ends, owners[firsts], times[firsts], times[ends - 1])), strict=True
    ):
        yield start_us, end_us, patients[owner], packed[first * size : end * size]
