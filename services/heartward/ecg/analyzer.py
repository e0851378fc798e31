"""The analysis of one patient, in a shape that suits files and notebooks."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from heartward.ecg.bank import BLOCK, PLETH_FS_RANGE, Bank, check_rate
from heartward.ecg.results import BEAT, CHANGE

# Pleth and ECG go in by turns of this length, so that neither runs far ahead of the other.
TURN_S = 1.0
# No heart gives this on the skin, but the same heart in microvolts or counts does.
IMPLAUSIBLE_MV = 40.0
UNITS_CHECK_S = 10


class Results(NamedTuple):
    """Structured arrays, whose rows are `results.BEAT` and `results.CHANGE`."""

    beats: NDArray[np.void]
    changes: NDArray[np.void]

    @staticmethod
    def joined(parts: Iterable["Results"]) -> "Results":
        return Results(*map(np.concatenate, zip(*parts, strict=True)))


class Analyzer:
    """Finds beats and episodes in a stream of ECG. The results do not depend on how the stream is cut."""

    def __init__(
        self, fs: float, leads: int = 1, pleth_fs: float | None = None, *, model: NDArray[np.void] | None = None
    ) -> None:
        """`model` is for training, to try other weights than the released ones."""
        self._bank = Bank(model)
        self._slot = self._bank.open(fs, leads)
        self._fs = float(fs)
        self._leads = leads
        self._pleth_fs = None if pleth_fs is None else check_rate("pleth", pleth_fs, PLETH_FS_RANGE)
        self._ecg_count = 0
        self._pleth_count = 0
        self._early_pleth = np.empty(0, np.float32)
        self._opening = np.empty((0, leads), np.float32)
        self._finished = False

    def push(self, samples: ArrayLike, pleth: ArrayLike | None = None) -> Results:
        """Takes millivolts, one column a lead and NaN for missing, and returns what is newly known.

        `pleth` is the same stretch of time at `pleth_fs`, in any unit. A chunk that raises ValueError is not taken.
        """
        if self._finished:
            raise ValueError("this analysis is finished; make a new Analyzer for more signal")
        ecg = _columns("ECG", samples, self._leads)
        if pleth is not None and self._pleth_fs is None:
            raise ValueError("a pleth needs its rate: Analyzer(fs, pleth_fs=...)")
        wave = None if pleth is None else _columns("pleth", pleth, 1).ravel()
        self._check_units(ecg)
        if self._pleth_fs is None:
            blocks = np.array([(self._slot, 0, 0, len(ecg), self._ecg_count / self._fs)], BLOCK)
            flat = ecg.ravel()
        else:
            blocks, flat = self._by_turns(ecg, wave, self._pleth_fs)
        self._ecg_count += len(ecg)
        return Results(*self._bank.push(blocks, flat))

    def finish(self) -> Results:
        """Gives the beats that were still waiting for what follows them. Episodes that hold stay open."""
        if self._finished:
            return Results(np.empty(0, BEAT), np.empty(0, CHANGE))
        if self._ecg_count < self._fs:
            raise ValueError(f"the signal is too short to analyse: {self._ecg_count} samples, which is under 1 s")
        self._check_swing(self._opening)
        self._finished = True
        return Results(*self._bank.finish(self._slot))

    def vitals(self) -> np.void:
        """The present heart rate, quality, variability and totals, as a row of `results.VITALS`."""
        row: np.void = self._bank.vitals([self._slot])[0]
        return row

    def _by_turns(
        self, ecg: NDArray[np.float32], wave: NDArray[np.float32] | None, pleth_fs: float
    ) -> tuple[NDArray[np.void], NDArray[np.float32]]:
        if wave is None:
            wave = self._early_pleth
            if not len(wave):  # the pleth has paused, and will resume at the ECG's time
                self._pleth_count = round((self._ecg_count + len(ecg)) / self._fs * pleth_fs)
        elif len(self._early_pleth):
            wave = np.concatenate([self._early_pleth, wave])
        ecg_cuts = np.append(np.arange(0, len(ecg), round(TURN_S * self._fs)), len(ecg))
        seconds = (self._ecg_count + ecg_cuts) / self._fs
        pleth_cuts = np.clip(np.ceil(seconds * pleth_fs).astype(np.int64) - self._pleth_count, 0, len(wave))
        pleth_cuts[0] = 0
        blocks = np.zeros(2 * (len(ecg_cuts) - 1), BLOCK)
        blocks["slot"] = self._slot
        blocks["pleth_fs"][::2] = pleth_fs
        blocks["offset"][::2] = ecg.size + pleth_cuts[:-1]
        blocks["count"][::2] = np.diff(pleth_cuts)
        blocks["start_s"][::2] = (self._pleth_count + pleth_cuts[:-1]) / pleth_fs
        blocks["offset"][1::2] = ecg_cuts[:-1] * self._leads
        blocks["count"][1::2] = np.diff(ecg_cuts)
        blocks["start_s"][1::2] = seconds[:-1]
        self._pleth_count += int(pleth_cuts[-1])
        self._early_pleth = wave[pleth_cuts[-1] :].copy()
        return blocks, np.concatenate([ecg.ravel(), wave[: pleth_cuts[-1]]])

    def _check_units(self, ecg: NDArray[np.float32]) -> None:
        wanted = UNITS_CHECK_S * round(self._fs) - len(self._opening)
        if wanted > 0:
            opening = np.concatenate([self._opening, ecg[:wanted]])
            if len(ecg) >= wanted:
                self._check_swing(opening)
            self._opening = opening

    def _check_swing(self, opening: NDArray[np.float32]) -> None:
        """Judges by the typical second, so that one huge artefact is not taken for a wrong unit."""
        second = round(self._fs)
        seconds = opening[: len(opening) // second * second].reshape(-1, second, self._leads)
        swings = np.nan_to_num(np.fmax.reduce(seconds, axis=1) - np.fmin.reduce(seconds, axis=1))
        swing = np.quantile(swings, 0.3, axis=0).min()
        if swing > IMPLAUSIBLE_MV:
            raise ValueError(f"the ECG swings by {swing:.0f} each second, so it is not in millivolts; convert it first")


def _columns(name: str, values: Any, columns: int) -> NDArray[np.float32]:
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "fiuO":
            raise TypeError(given.dtype)
        with np.errstate(over="ignore"):
            array = np.ascontiguousarray(given, np.float32)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the {name} must be an array of real numbers") from error
    if array.size and array.shape[1:] != (columns,) and (array.ndim, columns) != (1, 1):
        raise ValueError(f"the {name} has shape {array.shape}; expected one row a sample and {columns} column(s)")
    if np.isinf(array).any():
        raise ValueError(f"the {name} holds infinite values; use NaN for a missing sample")
    return array.reshape(-1, columns)
