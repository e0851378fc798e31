"""One table at the rate of the first signal. It holds no text of users, so nothing in it can be a formula."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from heartward.messages.readings import MISSING
from heartward.recordings.export.selection import Selection
from heartward.recordings.stored import Track


def as_csv(selection: Selection) -> Iterator[bytes]:
    period, lead = selection.period, selection.tracks[0]
    tracks = [dataclasses.replace(track, fs=lead.fs) for track in selection.tracks]
    names = [f"{name} [{track.unit}]" for track in tracks for name in track.names]
    yield ",".join(["time", *names, "beat\r\n"]).encode()
    beats = period.beats()
    beat_rows = np.rint(beats["t"] * lead.fs).astype(np.int64)
    for first, last in selection.pages(lead):
        counts = [selection.counts(track, first, last) for track in tracks]
        labels = np.full(last - first, "\r\n", object)
        own = slice(*np.searchsorted(beat_rows, [first, last]))
        labels[beat_rows[own] - first] = [f"{label.decode()}\r\n" for label in beats["label"][own]]
        rows = np.flatnonzero((np.hstack(counts) != MISSING).any(axis=1) | (labels != "\r\n"))
        times_us = period.start_us + np.rint((first + rows) * 1e6 / lead.fs).astype(np.int64)
        times = np.datetime_as_string(times_us.astype("datetime64[us]"), timezone="UTC").tolist()
        cells = [_texts(track, column) for track, own in zip(tracks, counts, strict=True) for column in own[rows].T]
        yield "".join(map(",".join, zip(times, *cells, labels[rows].tolist(), strict=True))).encode()


def _texts(track: Track, counts: NDArray[np.int16]) -> list[str]:
    """Each distinct count is formatted once."""
    distinct, places = np.unique(counts, return_inverse=True)
    texts = ["" if count == MISSING else f"{(count - track.zero) * track.scale:.7g}" for count in distinct.tolist()]
    cells: list[str] = np.array(texts, object)[places].tolist()
    return cells
