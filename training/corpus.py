"""The public recordings, and which of them a model may be fitted on."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import wfdb
from numpy.typing import NDArray

from heartward.errors import UserError
from heartward.recordings.scoring import Reference, read_reference

DS1 = "101 106 108 109 112 114 115 116 118 119 122 124 201 203 205 207 208 209 215 220 223 230".split()  # noqa: SIM905
DS2 = "100 103 105 111 113 117 121 123 200 202 210 212 213 214 219 221 222 228 231 232 233 234".split()  # noqa: SIM905
PACED = ["102", "104", "107", "217"]
STRESSED = ["118", "119"]  # the noise stress test is made of these, so nothing is fitted on them
FOLDS = 3


@dataclass(frozen=True)
class Recording:
    name: str  # such as "mitdb/100"
    fs: float
    ecg: NDArray[np.float32]  # millivolts, one column a lead
    pleth: NDArray[np.float32] | None
    reference: Reference | None
    alarm: str | None  # for an ICU alarm: its kind
    alarm_is_true: bool

    @property
    def seconds(self) -> float:
        return len(self.ecg) / self.fs

    @property
    def annotations(self) -> Reference:
        if self.reference is None:
            raise UserError(f"{self.name} has no annotation file")
        return self.reference


def folder() -> Path:
    return Path(os.environ.get("HEARTWARD_DATA", "data"))


def names(database: str) -> list[str]:
    found = sorted(f"{database}/{path.stem}" for path in (folder() / database).glob("*.hea"))
    if not found:
        raise UserError(f"{folder() / database} holds no records; run `make data` or set HEARTWARD_DATA")
    return found


def mitdb(numbers: list[str]) -> list[str]:
    return [f"mitdb/{number}" for number in numbers]


def held_out(database: str, fold: int) -> list[str]:
    """Every third record. ICU alarms are first ordered by kind and truth, so that each fold gets its share."""
    records = names(database)
    if database == "alarms2015":
        records.sort(key=lambda name: (load(name).alarm, load(name).alarm_is_true))
    return records[fold::FOLDS]


def fitted_on(database: str, fold: int | None) -> list[str]:
    """The records that the models of `fold` learn from. The released models are those of no fold."""
    if database == "mitdb":
        return mitdb([number for number in DS1 if number not in STRESSED])
    left_out = [] if fold is None else held_out(database, fold)
    return [name for name in names(database) if name not in left_out]


@cache
def load(name: str) -> Recording:
    path = folder() / name
    record = wfdb.rdrecord(str(path), return_res=32)
    is_pleth = np.array([signal == "PLETH" for signal in record.sig_name])
    is_alarm = name.startswith("alarms2015/")
    return Recording(
        name=name,
        fs=record.fs,
        ecg=np.ascontiguousarray(record.p_signal[:, ~is_pleth]),
        pleth=record.p_signal[:, is_pleth][:, 0] if is_pleth.any() else None,
        reference=read_reference(path) if path.with_suffix(".atr").exists() else None,
        alarm=record.comments[0] if is_alarm else None,
        alarm_is_true=is_alarm and record.comments[1].startswith("True"),
    )
