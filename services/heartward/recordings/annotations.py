"""Writes beats and episodes as a WFDB annotation file, in the MIT format.

The wfdb package's writer is not used: it takes seconds to import, refuses a file without beats, and cannot stream.
"""

import heapq
import math
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from heartward.recordings.timeline import UNREADABLE, Episode, spans_of

BEAT_CODES = {b"N": 1, b"V": 5, b"F": 6, b"S": 9, b"Q": 13}
NOISE, NOTE, RHYTHM, VF_ON, VF_OFF, SKIP, SUBTYPE, AUX = 14, 22, 28, 32, 33, 59, 61, 63
# WFDB knows one rhythm at a time, so the first of these that holds is written.
RHYTHMS = {
    "vf": "(VF", "asystole": "(ASYS", "vt": "(VT", "svt": "(SVTA", "af": "(AFIB", "bigeminy": "(B", "trigeminy": "(T"
}  # fmt: skip
ALL_UNREADABLE = 0xFF
LONGEST_STEP, LONGEST_SKIP = 1023, 2**31 - 1
BATCH_BYTES = 65_536


class _Mark(NamedTuple):
    t: float
    code: int
    text: str = ""
    subtype: int = 0


def annotation_file(fs: float, beats: Iterable[tuple[float, bytes]], episodes: list[Episode]) -> Iterator[bytes]:
    """`beats` are times and labels, in order."""
    labelled = (_Mark(t, BEAT_CODES[label]) for t, label in beats)
    out = bytearray(_encode(_Mark(0, NOTE, f"## time resolution: {fs:.12g}"), 0))
    # Readers take every note at time 0 for a definition until time has moved, so it steps back and forth once.
    out += _skip(-1) + struct.pack("<H", 1)
    previous = 0
    for mark in heapq.merge(_episode_marks(episodes, fs), labelled, key=lambda mark: mark.t):
        sample = max(previous, round(mark.t * fs))
        out += _encode(mark, sample - previous)
        previous = sample
        if len(out) > BATCH_BYTES:
            yield bytes(out)
            out.clear()
    yield bytes(out) + b"\0\0"


def _episode_marks(episodes: list[Episode], fs: float) -> list[_Mark]:
    marks = list(_rhythm_changes(episodes))
    for start, end in spans_of(episodes, ["vf"]):
        marks += [_Mark(start, VF_ON), _Mark(end, VF_OFF)]
    for start, end in spans_of(episodes, UNREADABLE):
        marks += [_Mark(start, NOISE, subtype=ALL_UNREADABLE), _Mark(end, NOISE)]
    marks += [_Mark(max(e.start, 1 / fs), NOTE, e.kind) for e in episodes if e.kind not in RHYTHMS]
    return sorted((mark for mark in marks if math.isfinite(mark.t)), key=lambda mark: mark.t)


def _rhythm_changes(episodes: list[Episode]) -> Iterator[_Mark]:
    edges: dict[float, Counter[str]] = {0.0: Counter()}
    for kind in RHYTHMS:
        for start, end in spans_of(episodes, [kind]):
            edges.setdefault(start, Counter())[kind] += 1
            edges.setdefault(end, Counter())[kind] -= 1
    holding: Counter[str] = Counter()
    written = None
    for t in sorted(edges):
        holding.update(edges[t])
        rhythm = next((name for kind, name in RHYTHMS.items() if holding[kind]), "(N")
        if rhythm != written:
            yield _Mark(t, RHYTHM, rhythm)
            written = rhythm


def _skip(samples: int) -> bytes:
    return struct.pack("<HhH", SKIP << 10, samples >> 16, samples & 0xFFFF)


def _encode(mark: _Mark, step: int) -> bytes:
    out = b""
    while step > LONGEST_STEP:
        out += _skip(min(step, LONGEST_SKIP))
        step -= min(step, LONGEST_SKIP)
    out += struct.pack("<H", mark.code << 10 | step)
    if mark.subtype:
        out += struct.pack("<H", SUBTYPE << 10 | mark.subtype)
    if text := mark.text.encode():
        out += struct.pack("<H", AUX << 10 | len(text)) + text + b"\0" * (len(text) % 2)
    return out
