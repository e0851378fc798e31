"""The analysis of many patients at once, each in a slot, with one call into compiled code for all of them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from heartward.ecg import stream
from heartward.ecg.results import BEAT, BLOCK, CHANGE, VITALS

__all__ = ["BEAT", "BLOCK", "CHANGE", "VITALS", "Bank"]

FS_RANGE = (100, 1000)
PLETH_FS_RANGE = (25, 1000)
MAX_LEADS = 3


def check_rate(name: str, fs: float, limits: tuple[int, int]) -> float:
    if not isinstance(fs, int | float | np.integer | np.floating) or not limits[0] <= fs <= limits[1]:
        raise ValueError(f"the {name} sampling rate must be from {limits[0]} to {limits[1]} Hz, not {fs}")
    return float(fs)


class Bank:
    def __init__(self) -> None:
        self._state = np.zeros(1, stream.STATE)
        self._free = [0]

    def open(self, fs: float, leads: int = 1) -> int:
        fs = check_rate("ECG", fs, FS_RANGE)
        if not isinstance(leads, int | np.integer) or not 1 <= leads <= MAX_LEADS:
            raise ValueError(f"the analysis takes 1 to {MAX_LEADS} leads, not {leads}")
        if not self._free:
            size = len(self._state)
            self._state = np.concatenate([self._state, np.zeros(size, stream.STATE)])
            self._free = list(range(2 * size - 1, size - 1, -1))
        slot = self._free.pop()
        self._state[slot] = np.zeros((), stream.STATE)
        self._state["fs"][slot] = fs
        self._state["leads"][slot] = leads
        return slot

    def close(self, slot: int) -> None:
        self._state["leads"][slot] = 0
        self._free.append(slot)

    def push(self, blocks: NDArray[np.void], samples: NDArray[np.float32]) -> tuple[NDArray[np.void], NDArray[np.void]]:
        room = int(blocks["count"].sum()) // 20 + 8 * len(blocks)
        beats, changes = np.empty(room, BEAT), np.empty(room, CHANGE)
        used = np.zeros(2, np.int64)
        stream.push(self._state, blocks, np.ascontiguousarray(samples, np.float32), beats, changes, used)
        return beats[: used[0]].copy(), changes[: used[1]].copy()

    def finish(self, slot: int) -> tuple[NDArray[np.void], NDArray[np.void]]:
        return np.empty(0, BEAT), np.empty(0, CHANGE)

    def vitals(self, slots: ArrayLike) -> NDArray[np.void]:
        state = self._state[np.asarray(slots, np.int64)]
        rows = np.zeros(len(state), VITALS)
        rows["t"] = state["count"] / state["fs"]
        rows["settled"] = state["run_s"] > 6
        known = (state["rr"] > 0) & (state["silent_s"] < 4)
        rows["heart_rate"] = np.where(known, 60 / np.maximum(state["rr"], 0.1), np.nan)
        rows["quality"] = state["missing_s"] < 0.25
        rows["baseline_bpm"] = rows["sdnn_ms"] = rows["rmssd_ms"] = np.nan
        rows["analysed_s"] = state["analysed_s"]
        rows["beats"] = state["beats"]
        return rows
