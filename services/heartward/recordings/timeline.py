"""Beats and episodes, in seconds from the start of a recording or a period."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
from msgspec import Struct

Span = tuple[float, float]

# `rr_s` is 0 where no interval is known.
BEAT = np.dtype([("t", "f8"), ("label", "S1"), ("rr_s", "f4")])
UNREADABLE = ("noise", "lead_off", "gap")


class Episode(Struct):
    """`end` is None if the episode outlasts the recording."""

    kind: str
    start: float
    raised: float
    end: float | None


def spans_of(
    episodes: Iterable[Episode], kinds: Iterable[str], until: float = math.inf, overlap_s: float = 0.0
) -> list[Span]:
    """When an episode of any of `kinds` held, in order and merged."""
    wanted = set(kinds)
    own = (episode for episode in episodes if episode.kind in wanted)
    return merged(((max(0.0, e.start), until if e.end is None else min(e.end, until)) for e in own), overlap_s)


def merged(spans: Iterable[Span], overlap_s: float = 0.0) -> list[Span]:
    """Joins the spans that overlap by `overlap_s` or more."""
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1] - overlap_s:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        elif start < end:
            joined.append((start, end))
    return joined


def between(spans: list[Span], until: float) -> Iterator[Span]:
    """The time from 0 to `until` that the merged `spans` leave free."""
    for (_, start), (end, _) in itertools.pairwise([(0.0, 0.0), *spans, (until, until)]):
        if start < min(end, until):
            yield start, min(end, until)
