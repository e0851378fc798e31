"""Waveforms as packed blocks, each sample stored once however often and in whatever pieces it arrives."""

import collections
import itertools
import operator
from collections.abc import Iterable, Iterator

import msgspec

from heartward.messages.readings import COUNT, Waveform
from heartward.store.database import Connection, from_us
from heartward.store.packing import pack, unpack
from heartward.store.staging import stage, take_write_turn

MAX_BLOCK_US = 20_000_000  # the SQL functions look this far back for a block that reaches into a period
MAX_BLOCK_VALUES = 3840  # even at 16 bits each, the row fits in one page
READ_PAGE_US = 3_600_000_000

Span = tuple[int, int]
Stream = tuple[str, str, str, float, int, float, int]

_stream_of = operator.attrgetter("patient", "signal", "device", "fs", "leads", "scale", "zero")
_STREAM_COLUMNS = "patient_id, signal, device_id, fs, leads, scale, zero"


def write_waveforms(connection: Connection, waveforms: Iterable[Waveform]) -> int:
    """Stores the samples that are not yet stored for each `patient`, and says how many those were."""
    streams: dict[Stream, list[Waveform]] = collections.defaultdict(list)
    for waveform in waveforms:
        streams[_stream_of(waveform)].append(waveform)
    if not streams:
        return 0
    for pieces in streams.values():
        pieces.sort(key=operator.attrgetter("start_us"))
    with connection.transaction():
        take_write_turn(connection)
        rows = [
            (block.start_us, block.end_us, stream_id, len(block), pack(block.as_counts()))
            for pieces, (stream_id, stored) in zip(streams.values(), _look_up(connection, streams), strict=True)
            for run in _runs(_without(pieces, stored) if stored else pieces)
            for block in _blocks(run)
        ]
        columns = {"start_us": "int8", "end_us": "int8", "stream_id": "int4", "samples": "int4", "packed": "bytea"}
        stage(connection, "waveforms", columns, rows)
        connection.execute(
            "INSERT INTO waveform_blocks SELECT from_us(start_us), from_us(end_us), stream_id, samples, packed"
            " FROM staged_waveforms ON CONFLICT DO NOTHING"
        )
    return sum(row[3] for row in rows)


def read_waveforms(connection: Connection, patient: str, signal: str, start_us: int, end_us: int) -> Iterator[Waveform]:
    """The stored runs in time order, cut to the period. Each is at most 20 s; memory does not grow with the period."""
    for page_us in range(start_us - MAX_BLOCK_US, end_us, READ_PAGE_US):
        blocks = connection.cursor(binary=True).execute(
            """
            SELECT device_id, to_us(start_at), to_us(end_at), fs, leads, scale, zero, samples, packed
            FROM streams JOIN all_blocks ON stream_id = id
            WHERE patient_id = %s AND signal = %s AND start_at >= %s AND start_at < %s ORDER BY start_at, id
            """,
            [patient, signal, from_us(page_us), from_us(min(page_us + READ_PAGE_US, end_us))],
        )
        for device, first_us, last_us, fs, leads, scale, zero, samples, packed in blocks.fetchall():
            counts = unpack(packed, samples, leads).astype(COUNT).tobytes()
            block = Waveform(device, signal, first_us, last_us, fs, leads, scale, zero, counts, patient=patient)
            if wanted := block.between(start_us, end_us):
                yield wanted


def _look_up(connection: Connection, streams: dict[Stream, list[Waveform]]) -> list[tuple[int, list[Span]]]:
    """Each stream's id, and the stored blocks that reach into the time of its pieces."""
    spans = [(pieces[0].start_us, max(piece.end_us for piece in pieces)) for pieces in streams.values()]
    kinds = ("text", "text", "text", "float8", "int4", "float8", "int4", "int8", "int8", "int4")
    columns = dict(zip([*_STREAM_COLUMNS.split(", "), "start_us", "end_us", "place"], kinds, strict=True))
    stage(connection, "streams", columns, ((*stream, *spans[place], place) for place, stream in enumerate(streams)))
    connection.execute(
        f"INSERT INTO streams ({_STREAM_COLUMNS})"
        f" SELECT {_STREAM_COLUMNS} FROM staged_streams EXCEPT SELECT {_STREAM_COLUMNS} FROM streams"
    )
    found = connection.execute(
        f"""
        SELECT id, ARRAY(
            SELECT ARRAY[to_us(start_at), to_us(end_at)] FROM all_blocks
            WHERE stream_id = id AND start_at >= %(earliest)s
              AND start_at >= from_us(start_us - %(block)s) AND start_at < from_us(end_us)
              AND end_at > from_us(start_us)
            ORDER BY start_at)
        FROM staged_streams JOIN streams USING ({_STREAM_COLUMNS}) ORDER BY place
        """,
        {"earliest": from_us(min(spans)[0] - MAX_BLOCK_US), "block": MAX_BLOCK_US},
        prepare=False,  # chunks are ruled out at planning, which needs the value
    )
    return [(stream_id, [(start, end) for start, end in stored]) for stream_id, stored in found]


def _without(pieces: list[Waveform], stored: list[Span]) -> list[Waveform]:
    """The parts of the pieces that lie between the stored blocks. Both are in time order."""
    kept: list[Waveform | None] = []
    passed = 0
    for piece in pieces:
        while passed < len(stored) and stored[passed][1] <= piece.start_us:
            passed += 1
        free_us = piece.start_us
        for start_us, end_us in itertools.islice(stored, passed, None):
            if start_us >= piece.end_us:
                break
            kept.append(piece.between(free_us, start_us))
            free_us = max(free_us, end_us)
        kept.append(piece.between(free_us, piece.end_us))
    return sorted(filter(None, kept), key=operator.attrgetter("start_us"))


def _runs(pieces: list[Waveform]) -> Iterator[Waveform]:
    """Joins pieces that continue each other, and drops what they repeat.

    A block's samples are taken as evenly spaced, so a run is ended once it is long enough for a block: drift over
    hours would otherwise move the samples in its middle.
    """
    if not pieces:
        return
    slack_us = pieces[0].slack_us
    first, end_us, parts = pieces[0], pieces[0].end_us, [pieces[0].counts]
    for piece in pieces[1:]:
        if piece.start_us < end_us - slack_us:
            rest = piece.between(end_us, piece.end_us)
            if rest is None:
                continue
            piece = rest
        if piece.start_us > end_us + slack_us or piece.end_us - first.start_us > MAX_BLOCK_US:
            yield msgspec.structs.replace(first, end_us=end_us, counts=b"".join(parts))
            first, parts = piece, []
        parts.append(piece.counts)
        end_us = piece.end_us
    yield msgspec.structs.replace(first, end_us=end_us, counts=b"".join(parts))


def _blocks(run: Waveform) -> Iterator[Waveform]:
    span_us = run.end_us - run.start_us
    # One sample to spare, since the cuts are rounded to samples.
    count = max(-(-len(run) // (MAX_BLOCK_VALUES // run.leads - 1)), -(-span_us // MAX_BLOCK_US))
    if count == 1:
        yield run
        return
    cuts = [run.start_us + span_us * part // count for part in range(count + 1)]
    yield from filter(None, itertools.starmap(run.between, itertools.pairwise(cuts)))
