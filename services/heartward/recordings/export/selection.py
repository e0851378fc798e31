"""What an export holds: the part of the period that has data, and its signals."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from heartward.errors import UserError
from heartward.recordings.stored import Period, Track, to_counts
from heartward.store.database import from_us
from heartward.store.waveforms import read_waveforms

PAGE_S = 300
SPO2_SCALE = 0.01


@dataclass(frozen=True)
class Selection:
    """`period` is cut to the data, `asked` is as it was given. SpO2 is among the tracks, at one value a second."""

    period: Period
    asked: Period
    tracks: list[Track]

    @property
    def name(self) -> str:
        """Also a valid name for a WFDB record."""
        return f"{self.period.patient.id.replace('.', '_')}_{self.period.start:%Y%m%dT%H%M%S}Z"

    def samples(self, track: Track) -> int:
        return max(1, round(self.period.duration_s * track.fs))

    def pages(self, track: Track) -> Iterator[tuple[int, int]]:
        step, total = math.ceil(PAGE_S * track.fs), self.samples(track)
        return ((first, min(first + step, total)) for first in range(0, total, step))

    def counts(self, track: Track, first: int, last: int) -> NDArray[np.int16]:
        if track.signal != "spo2":
            return self.period.counts(track, first, last)
        times = np.arange(first, last) / track.fs
        readings = self.period.measurements("spo2", max(0, times[0] - 2), times[-1] + 1)
        readings = np.vstack([(-np.inf, np.nan), readings])
        # Each reading holds until the next, for at most a second and a half.
        newest = readings[np.searchsorted(readings[:, 0], times + 1e-6, "right") - 1]
        values = np.where(times - newest[:, 0] < 1.5, newest[:, 1], np.nan)
        return to_counts(values[:, None], track.scale, track.zero)


def select(asked: Period, with_vitals: bool) -> Selection:
    """`with_vitals` says that the format has a use for heart rates alone."""
    connection, patient = asked.connection, asked.patient.id
    tracks = [track for track in asked.tracks() if track.signal != "spo2"]
    first_us, last_us = connection.execute(
        "SELECT to_us(min(measured_at)), to_us(max(measured_at)) FROM measurements"
        " WHERE patient_id = %(patient)s AND signal = 'spo2' AND measured_at >= %(start)s AND measured_at < %(end)s",
        asked.bounds,
    ).fetchall()[0]
    if first_us is not None:
        tracks.append(Track("spo2", 1.0, 1, SPO2_SCALE, 0, first_us, min(last_us + 1_000_000, asked.end_us)))
    if not tracks:
        if with_vitals and (asked.recorded() or asked.has_measurements()):
            return Selection(asked, asked, [])
        period = f"from {asked.start:%Y-%m-%d %H:%M:%S} to {from_us(asked.end_us):%Y-%m-%d %H:%M:%S} UTC"
        raise UserError(f"no signal is stored for {patient} {period}")
    # The grid runs through the first track's own samples, so that these are exported at their true times.
    lead = tracks[0]
    opening = next(read_waveforms(connection, patient, lead.signal, lead.first_us, lead.last_us), None)
    origin_us = opening.start_us if opening else lead.first_us
    early = max(0, round((origin_us - min(track.first_us for track in tracks)) * lead.fs / 1e6))
    start_us = max(0, origin_us - round(early * 1e6 / lead.fs))
    end_us = max(start_us + 1, *(track.last_us for track in tracks))
    return Selection(asked.part(start_us, end_us), asked, tracks)
