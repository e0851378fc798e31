"""A zip of WFDB records, one for each signal, since most tools average signals of several rates down to the lowest."""

import io
import zipfile
from collections.abc import Iterator

import numpy as np

from heartward.recordings.annotations import annotation_file
from heartward.recordings.export.selection import Selection
from heartward.recordings.stored import Track


class _Pipe(io.RawIOBase):
    """Holds what the archive writes until it is sent."""

    def __init__(self) -> None:
        self._held = bytearray()

    def write(self, data: object) -> int:
        view = memoryview(data)  # type: ignore[arg-type]
        self._held += view
        return view.nbytes

    def take(self) -> bytes:
        data = bytes(self._held)
        self._held.clear()
        return data


def as_wfdb(selection: Selection) -> Iterator[bytes]:
    pipe = _Pipe()
    with zipfile.ZipFile(pipe, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for track in selection.tracks:
            for name, chunks in _files(selection, track):
                with archive.open(name, "w", force_zip64=name.endswith(".dat")) as file:
                    for chunk in chunks:
                        file.write(chunk)
                        yield pipe.take()
    yield pipe.take()


def _files(selection: Selection, track: Track) -> Iterator[tuple[str, Iterator[bytes]]]:
    period = selection.period
    name = selection.name if track.signal == "ecg" else f"{selection.name}_{track.signal}"
    sums = np.zeros(track.leads, np.int64)

    def samples() -> Iterator[bytes]:
        for first, last in selection.pages(track):
            counts = selection.counts(track, first, last)
            sums[:] += counts.sum(axis=0, dtype=np.int64)
            yield counts.astype("<i2").tobytes()

    yield f"{name}.dat", samples()
    clock = f"{period.start:%H:%M:%S.%f}".removesuffix(".000000")
    lines = [f"{name} {track.leads} {track.fs:.12g} {selection.samples(track)} {clock} {period.start:%d/%m/%Y}"]
    calibration = f"{1 / track.scale:.12g}({track.zero})/{track.unit}"
    for lead, initial, checksum in zip(
        track.names, selection.counts(track, 0, 1)[0], sums.astype(np.int16), strict=True
    ):
        lines.append(f"{name}.dat 16 {calibration} 16 0 {initial} {checksum} 0 {lead}")
    lines += [f"# Patient: {period.patient.id}", "# Times are UTC. Annotations are Heartward's, and not reviewed.", ""]
    yield f"{name}.hea", iter(["\n".join(lines).encode()])
    if track.signal == "ecg":
        beats = period.beats()
        marks = zip(map(float, beats["t"]), beats["label"], strict=True)
        yield f"{name}.atr", annotation_file(track.fs, marks, period.episodes())
