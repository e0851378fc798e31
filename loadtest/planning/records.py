"""The reference recordings, with their labels."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import wfdb
from numpy.typing import NDArray

from heartward.errors import UserError
from heartward.recordings import open_recording

# The classes of ANSI/AAMI EC57, with MIT-BIH's symbols for each.
CLASS_OF = {
    symbol: name for name, own in {"N": "NLRej", "S": "AaJS", "V": "VE", "F": "F", "Q": "Q/f"}.items() for symbol in own
}
PACED = ("102", "104", "107", "217")
DS1 = tuple("101 106 108 109 112 114 115 116 118 119 122 124 201 203 205 207 208 209 215 220 223 230".split())  # noqa: SIM905


@dataclass(frozen=True)
class Labelled:
    """`rhythms` are the start, end and name of each stretch."""

    name: str
    fs: float
    millivolts: NDArray[np.float32]
    beats_s: NDArray[np.float64]
    symbols: NDArray[np.str_]
    rhythms: list[tuple[float, float, str]]

    @property
    def first_lead(self) -> NDArray[np.float64]:
        return np.nan_to_num(self.millivolts[:, 0].astype(np.float64))

    def of_class(self, names: str) -> NDArray[np.float64]:
        return self.beats_s[np.isin(self.symbols, [symbol for symbol, name in CLASS_OF.items() if name in names])]


def headers(database: str) -> list[Path]:
    folder = Path(os.environ.get("HEARTWARD_DATA", "data")) / database
    if not (found := sorted(folder.glob("*.hea"))):
        raise UserError(f"there are no recordings in {folder}; run `make data`, or set HEARTWARD_DATA")
    return found


def load(header: Path) -> Labelled:
    with open_recording(header) as recording:
        leads = recording.leads()
        millivolts = np.column_stack([recording.read(lead) for lead in leads])
    labels, fs = wfdb.rdann(str(header.with_suffix("")), "atr"), leads[0].fs
    times_s, symbols = labels.sample / fs, np.array(labels.symbol)
    starts = [
        (float(t), note.strip("(\0")) for t, note in zip(times_s, labels.aux_note, strict=True) if note[:1] == "("
    ]
    ends = [start for start, _ in starts[1:]] + [len(millivolts) / fs]
    rhythms = [(start, end, name) for (start, name), end in zip(starts, ends, strict=False)]
    beats = np.isin(symbols, list(CLASS_OF))
    return Labelled(header.stem, fs, millivolts, times_s[beats], symbols[beats], rhythms)
