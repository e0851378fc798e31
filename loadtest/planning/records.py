"""The reference recordings, with their labels."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from heartward.errors import UserError
from heartward.recordings import open_recording
from heartward.recordings.scoring import Reference, read_reference

PACED = ("102", "104", "107", "217")
DS1 = tuple("101 106 108 109 112 114 115 116 118 119 122 124 201 203 205 207 208 209 215 220 223 230".split())  # noqa: SIM905


@dataclass(frozen=True)
class Labelled:
    name: str
    fs: float
    millivolts: NDArray[np.float32]
    reference: Reference

    @property
    def first_lead(self) -> NDArray[np.float64]:
        return np.nan_to_num(self.millivolts[:, 0].astype(np.float64))

    def times_of(self, *labels: int) -> NDArray[np.float64]:
        return self.reference.times[np.isin(self.reference.labels, labels)]


def headers(database: str) -> list[Path]:
    folder = Path(os.environ.get("HEARTWARD_DATA", "data")) / database
    if not (found := sorted(folder.glob("*.hea"))):
        raise UserError(f"there are no recordings in {folder}; run `make data`, or set HEARTWARD_DATA")
    return found


def load(header: Path) -> Labelled:
    with open_recording(header) as recording:
        leads = recording.leads()
        millivolts = np.column_stack([recording.read(lead) for lead in leads])
    return Labelled(header.stem, leads[0].fs, millivolts, read_reference(header.with_suffix("")))
