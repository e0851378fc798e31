"""EDF+ with records of one second, and with beats, episodes and stretches without ECG as annotations."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from heartward.messages.readings import MISSING
from heartward.recordings.edf_reader import BLOCK, EDF_MARK, MISSING_NOTE, SIGNAL_FIELDS
from heartward.recordings.export.selection import PAGE_S, Selection
from heartward.recordings.stored import LARGEST_COUNT, Period, Track
from heartward.recordings.timeline import between

MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"
# The longest entry, of a record's own time or of a beat, a month into the file.
ENTRY_BYTES = len("+2678400.000000\x14\x14\0")


def as_edf(selection: Selection) -> Iterator[bytes]:
    period = selection.period
    # A record holds a whole number of samples, so a rate such as 511.6 Hz is resampled.
    tracks = [dataclasses.replace(track, fs=float(math.ceil(track.fs))) for track in selection.tracks]
    notes = _Annotations(period, any(track.signal == "ecg" for track in tracks))
    yield _header(period, tracks, notes.record_bytes // 2)
    for first, last in period.pages(PAGE_S):
        columns = []
        for track in tracks:
            rate = int(track.fs)
            counts = selection.counts(track, first * rate, last * rate).reshape(last - first, rate, track.leads)
            columns.append(counts.transpose(0, 2, 1).reshape(last - first, -1))
        text = b"".join(notes.record(second) for second in range(first, last))
        yield np.hstack([*columns, np.frombuffer(text, "<i2").reshape(last - first, -1)]).astype("<i2").tobytes()


class _Annotations:
    """The header holds whole seconds, so the rest of the start time is added to every onset."""

    def __init__(self, period: Period, with_ecg: bool) -> None:
        self._offset_s, self._beats = period.start.microsecond / 1e6, period.beats()
        self._cuts = np.searchsorted(self._beats["t"], np.arange(math.ceil(period.duration_s) + 1))
        spans = [(episode.start, episode.end or 0.0, episode.kind) for episode in period.episodes()]
        if with_ecg:
            spans += [(start, end, "no ECG") for start, end in between(period.recorded(), period.duration_s)]
        self._episodes: dict[int, str] = {}
        for start, end, text in spans:
            entry = f"+{start + self._offset_s:.6f}\x15{end - start:.3f}\x14{text}\x14\0"
            self._episodes[int(start)] = self._episodes.get(int(start), "") + entry
        most = ENTRY_BYTES * (1 + int(np.diff(self._cuts).max())) + max(map(len, self._episodes.values()), default=0)
        self.record_bytes = most + most % 2

    def record(self, second: int) -> bytes:
        text = f"+{second + self._offset_s:.6f}\x14\x14\0{self._episodes.get(second, '')}"
        for t, label, _ in self._beats[self._cuts[second] : self._cuts[second + 1]].tolist():
            text += f"+{t + self._offset_s:.3f}\x14{label.decode()}\x14\0"
        return text.encode().ljust(self.record_bytes, b"\0")


def _decimal(value: float) -> str:
    """As exact as eight characters allow."""
    texts = (f"{value:.{places}f}" for places in range(6, -1, -1))
    return next((text for text in texts if len(text) <= 8), f"{value:.1e}")


def _header(period: Period, tracks: list[Track], note_samples: int) -> bytes:
    signals = [
        {
            "label": f"ECG {name}" if track.signal == "ecg" and track.leads > 1 else name,
            "transducer": MISSING_NOTE,
            "unit": track.unit,
            "physical minimum": _decimal((MISSING - track.zero) * track.scale),
            "physical maximum": _decimal((LARGEST_COUNT - track.zero) * track.scale),
            "samples in a record": str(int(track.fs)),
        }
        for track in tracks
        for name in track.names
    ]
    signals.append(
        {
            "label": "EDF Annotations",
            "physical minimum": "-1",
            "physical maximum": "1",
            "samples in a record": str(note_samples),
        }
    )
    digital = {"digital minimum": str(MISSING), "digital maximum": str(LARGEST_COUNT)}
    start = period.start
    fields = [
        (f"{period.patient.id} X X X", 80),
        (f"Startdate {start:%d}-{MONTHS[3 * start.month - 3 :][:3]}-{start:%Y} X X Heartward UTC", 80),
        (f"{start:%d.%m.%y%H.%M.%S}", 16),
        (str(BLOCK * (1 + len(signals))), 8),
        ("EDF+C", 44),
        (str(math.ceil(period.duration_s)), 8),
        ("1", 8),
        (str(len(signals)), 4),
        *(((digital | signal).get(name, ""), width) for name, width in SIGNAL_FIELDS.items() for signal in signals),
    ]
    return EDF_MARK + "".join(text[:width].ljust(width) for text, width in fields).encode("ascii")
