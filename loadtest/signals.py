"""The ECG that load and fault runs send: any patient's samples at any time, with lethal events planted in them."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.signal import resample_poly

from heartward.messages.readings import COUNT
from heartward.recordings import open_recording
from heartward.simulation.patients import Arrest, SyntheticBody

FS = 250
MV_PER_COUNT = 0.005  # MIT-BIH's own step
LOOP_S = 1800
EVENT_S = 25
# Bundle branch block, ectopic beats and some noise, but nothing that raises an alarm: any is then a fault's doing.
QUIET_RECORDS = ("100", "101", "103", "109", "112", "115", "118", "122", "220", "230")
RECORDS = (*QUIET_RECORDS, "116", "234")  # these add a fading signal, and SVT
VF_RECORD, VF_FROM_S = "424", 1260


@dataclass(frozen=True)
class Event:
    patient: int
    kind: str  # vf or asystole
    start_s: float


class Signals:
    """Real recordings where HEARTWARD_DATA has them, and otherwise synthetic ones; `origin` says which."""

    def __init__(self, records: tuple[str, ...] = RECORDS) -> None:
        data = Path(os.environ.get("HEARTWARD_DATA", "data"))
        if (data / "mitdb").is_dir() and (data / "vfdb").is_dir():
            self.origin = "mitdb and vfdb"
            rhythms = [_read(data / "mitdb" / f"{name}.hea", 0, LOOP_S) for name in records]
            vf = _read(data / "vfdb" / f"{VF_RECORD}.hea", VF_FROM_S, EVENT_S)
        else:
            self.origin = "synthetic; run `make data` for real ECG"
            seconds = np.arange(LOOP_S * FS).reshape(-1, 10 * FS) / FS
            bodies = [SyntheticBody(60 + 6 * seed, seed) for seed in range(6)]
            rhythms = [np.concatenate([body.ecg(times) for times in seconds]) for body in bodies]
            vf = SyntheticBody(arrest=Arrest("vf", 0, 2 * EVENT_S)).ecg(np.arange(EVENT_S * FS) / FS + 1)
        # A little of the start follows the end, so that a slice never has to wrap.
        self._rhythms = [_packed(np.concatenate([rhythm, rhythm[: 10 * FS]])) for rhythm in rhythms]
        flat = np.random.default_rng(0).normal(0, 0.01, EVENT_S * FS)
        self._planted = {"vf": _packed(vf), "asystole": _packed(flat)}
        self.events: dict[int, Event] = {}

    def plant(self, patient: int, start_s: float) -> Event:
        """One event for a patient, VF and asystole by turns."""
        self.events[patient] = Event(patient, ("vf", "asystole")[len(self.events) % 2], start_s)
        return self.events[patient]

    def counts(self, patient: int, first: int, last: int) -> bytes:
        """At most ten seconds, by sample number."""
        at = (patient * 104_729 + first) % (LOOP_S * FS)
        own = self._rhythms[patient % len(self._rhythms)][2 * at : 2 * (at + last - first)]
        if (event := self.events.get(patient)) is None:
            return own
        start = round(event.start_s * FS)
        begin, end = max(first, start), min(last, start + EVENT_S * FS)
        if begin >= end:
            return own
        planted = self._planted[event.kind][2 * (begin - start) : 2 * (end - start)]
        return own[: 2 * (begin - first)] + planted + own[2 * (end - first) :]


def _read(path: Path, from_s: int, seconds: int) -> NDArray[np.float64]:
    with open_recording(path, lead=0) as recording:
        [lead] = recording.leads()
        fs = round(lead.fs)
        mv = np.nan_to_num(recording.read(lead, from_s * fs, (from_s + seconds) * fs))
    return np.asarray(resample_poly(mv - np.median(mv), FS, fs), np.float64)


def _packed(mv: NDArray[np.float64]) -> bytes:
    return np.rint(mv / MV_PER_COUNT).astype(COUNT).tobytes()
