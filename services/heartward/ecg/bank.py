"""The analysis of many patients at once, each in a slot, with one call into compiled code for all of them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from heartward.ecg import state, stream
from heartward.ecg.classification import LABEL_DELAY_S, TRACE
from heartward.ecg.detection import QUEUE
from heartward.ecg.results import BEAT, BLOCK, CHANGE, KINDS, VITALS
from heartward.ecg.stream import PLETH_FS_RANGE

__all__ = ["BEAT", "BLOCK", "CHANGE", "FS_RANGE", "MAX_LEADS", "PLETH_FS_RANGE", "VITALS", "Bank", "check_rate"]

FS_RANGE = (100, 1000)
MAX_LEADS = 3
Rows = NDArray[np.void]


def check_rate(name: str, fs: float, limits: tuple[int, int]) -> float:
    if not isinstance(fs, int | float | np.integer | np.floating) or not limits[0] <= fs <= limits[1]:
        raise ValueError(f"the {name} sampling rate must be from {limits[0]} to {limits[1]} Hz, not {fs!r}")
    return float(fs)


class Bank:
    """One thread at a time may use a bank. `model` and `trace` are for training, which reads the beats' features."""

    def __init__(self, model: Rows | None = None, trace: Rows | None = None) -> None:
        self._model = state.released_model() if model is None else model
        self._trace = np.empty(0, TRACE) if trace is None else trace
        self._scratch = state.zeros(1, state.SCRATCH)
        self._patients = state.zeros(1, state.PATIENT)
        self._leads = state.zeros(MAX_LEADS, state.LEAD)
        self._slots_made = self._leads_made = 0
        self._closed: dict[int, list[int]] = {leads: [] for leads in range(1, MAX_LEADS + 1)}
        self._beats, self._changes = np.empty(0, BEAT), np.empty(0, CHANGE)

    def open(self, fs: float, leads: int = 1) -> int:
        """Starts a patient's timeline at 0 s, and returns their slot."""
        fs = check_rate("ECG", fs, FS_RANGE)
        if not isinstance(leads, int | np.integer) or not 1 <= leads <= MAX_LEADS:
            raise ValueError(f"the analysis takes 1 to {MAX_LEADS} leads, not {leads!r}")
        if self._closed[leads]:
            slot = self._closed[leads].pop()
            first = int(self._patients[slot]["first_lead"])
            self._patients[slot : slot + 1].view(np.uint8)[:] = 0
            self._leads[first : first + leads].view(np.uint8)[:] = 0
        else:
            slot, first = self._slots_made, self._leads_made
            self._slots_made, self._leads_made = slot + 1, first + leads
            self._patients = _grown(self._patients, self._slots_made)
            self._leads = _grown(self._leads, self._leads_made)
        patient = self._patients[slot]
        patient["slot"], patient["first_lead"], patient["leads"], patient["fs"] = slot, first, leads, fs
        # As if after a long hole, so that the first sample's offset is no step.
        self._leads["hole"][first : first + leads] = FS_RANGE[1]
        return slot

    def close(self, slot: int) -> None:
        patient = self._patients[self._opened(slot)[0]]
        self._closed[int(patient["leads"])].append(slot)
        patient["leads"] = 0

    def push(self, blocks: Rows, samples: NDArray[np.float32]) -> tuple[Rows, Rows]:
        """Analyses rows of BLOCK without the GIL, and returns new rows of BEAT and CHANGE.

        ECG is in millivolts, and what is not finite counts as missing. An ECG block that starts late follows a gap.
        If any block is wrong, none is taken.
        """
        if blocks.dtype != BLOCK or blocks.ndim != 1 or samples.ndim != 1:
            raise ValueError("blocks must be a flat array of BLOCK, and samples a flat array")
        # Any other layout, even a read-only one, would be compiled anew.
        blocks, samples = np.require(blocks, BLOCK, ["C", "A", "W"]), np.require(samples, np.float32, ["C", "A", "W"])
        wrong, steps = stream.survey(self._patients, blocks, len(samples))
        if wrong >= 0:
            raise ValueError(
                f"block {wrong} needs an open slot, a finite start, a pleth rate from {PLETH_FS_RANGE[0]} to "
                f"{PLETH_FS_RANGE[1]} Hz or 0, and a place within the {len(samples)} samples: {blocks[wrong]}"
            )
        # Room for the worst case costs nothing until it is written to.
        most_beats, most_changes = 2 * steps + QUEUE * len(blocks), len(KINDS) * steps
        if len(self._beats) < most_beats or len(self._changes) < most_changes:
            self._beats, self._changes = np.empty(2 * most_beats, BEAT), np.empty(2 * most_changes, CHANGE)
        beats, changes = stream.push(
            self._patients, self._leads, self._model, self._scratch,
            blocks, samples, self._beats, self._changes, self._trace,
        )  # fmt: skip
        return self._beats[:beats].copy(), self._changes[:changes].copy()

    def finish(self, slot: int) -> tuple[Rows, Rows]:
        """Labels the beats that were waiting for more signal. After this the slot is only good for `vitals`."""
        patient = self._patients[self._opened(slot)[0]]
        count = int(patient["count"])
        patient["finishing"], patient["now"] = True, count / patient["fs"]
        rows = self.push(np.array([(slot, 0, 0, 0, patient["now"] + LABEL_DELAY_S)], BLOCK), np.empty(0, np.float32))
        patient["count"] = count
        return rows

    def vitals(self, slots: ArrayLike) -> Rows:
        """A row of VITALS for each slot."""
        chosen = self._opened(slots)
        rows = np.zeros(len(chosen), VITALS)
        stream.vitals(self._patients, chosen, rows)
        return rows

    def _opened(self, slots: ArrayLike) -> NDArray[np.int64]:
        chosen = np.array(slots, np.int64).ravel()
        if ((chosen < 0) | (chosen >= self._slots_made)).any() or not self._patients["leads"][chosen].all():
            raise ValueError("a slot is not open")
        return chosen


def _grown(rows: Rows, count: int) -> Rows:
    if count <= len(rows):
        return rows
    more = state.zeros(2 * count, rows.dtype)
    more[: len(rows)].view(np.uint8)[:] = rows.view(np.uint8)
    return more
