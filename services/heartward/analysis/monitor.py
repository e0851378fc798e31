"""Keeps each patient's waveforms in step with the analyser: repeats are dropped, and a hole is passed on as a gap."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from heartward.analysis.watch import Watch
from heartward.ecg import KINDS, LABELS
from heartward.ecg.bank import BLOCK, PLETH_FS_RANGE, Bank
from heartward.messages.findings import BEAT, TREND_US, Report
from heartward.messages.readings import COUNT, MISSING, Waveform

# A second ECG device takes over once the first has been silent for this long.
TAKEOVER_US = 3_000_000
# Further back than any repeat: the clock was set back, or a backlog has moved on to an older period.
RESTART_US = 60_000_000

_LETTERS = np.array(list(LABELS), "S1")
_GAP = KINDS.index("gap")


class _Pass:
    """The signal for one call of the analyser. It takes no patient past the next report."""

    def __init__(self) -> None:
        self.blocks: list[tuple[int, float, int, int, float]] = []
        self.counts: list[bytes] = []
        self.calibrations: list[float] = []  # zero, scale and length by turns
        self.size = 0
        self.due: dict[str, Watch] = {}
        self.deferred: dict[str, list[Waveform]] = {}

    def add(self, slot: int, pleth_fs: float, waveform: Waveform, start_s: float) -> int:
        values = len(waveform.counts) // 2
        self.blocks.append((slot, pleth_fs, self.size, values // waveform.leads, start_s))
        self.counts.append(waveform.counts)
        self.calibrations += (waveform.zero, waveform.scale, values)
        self.size += values
        return values // waveform.leads

    def samples(self) -> NDArray[np.float32]:
        counts = np.frombuffer(b"".join(self.counts), COUNT)
        zeros, scales, lengths = np.array(self.calibrations, np.float32).reshape(-1, 3).T
        values = counts.astype(np.float32)
        values -= np.repeat(zeros, lengths.astype(int))
        values *= np.repeat(scales, lengths.astype(int))
        values[counts == MISSING] = np.nan
        return values


class Monitor:
    def __init__(self, report_every_s: float = 1.0, goes_back: bool = False) -> None:
        """With `goes_back`, signal that comes after its successor is analysed afresh, and not taken for a repeat."""
        self._every_us, self._goes_back = round(report_every_s * 1e6), goes_back
        self._bank = Bank()
        self._watches: dict[str, Watch] = {}
        self._slots: dict[int, Watch] = {}

    def __len__(self) -> int:
        return len(self._watches)

    def analyse(self, waveforms: Iterable[Waveform]) -> list[Report]:
        """Takes any waveforms that have their `patient`, in time order for each signal."""
        reports: list[Report] = []
        waiting = self._pieces(waveforms)
        while waiting:
            this = _Pass()
            for waveform in waiting:
                if waveform.patient in this.due:
                    this.deferred.setdefault(waveform.patient, []).append(waveform)
                elif waveform.signal == "ecg":
                    self._add_ecg(this, waveform)
                else:
                    self._add_pleth(this, waveform)
            if this.blocks:
                self._note(*self._bank.push(np.array(this.blocks, BLOCK), this.samples()), this.due)
            reports += self._reports(list(this.due.values()))
            waiting = [waveform for deferred in this.deferred.values() for waveform in deferred]
        return reports

    def finish(self) -> list[Report]:
        """The last report of every patient, for when no more signal will come."""
        for watch in self._watches.values():
            self._note(*self._bank.finish(watch.slot), {})
        reports = self._reports(list(self._watches.values()), last=True)
        self.forget(lambda patient: True)
        return reports

    def forget(self, wanted: Callable[[str], bool]) -> None:
        for watch in [watch for patient, watch in self._watches.items() if wanted(patient)]:
            self._close(watch)

    def forget_idle(self) -> None:
        """Forgets the patients who have sent no ECG since this was last called."""
        self.forget(lambda patient: not self._watches[patient].fed)
        for watch in self._watches.values():
            watch.fed = False

    def __contains__(self, patient: str) -> bool:
        return patient in self._watches

    def _pieces(self, waveforms: Iterable[Waveform]) -> list[Waveform]:
        """Cuts long waveforms where reports fall due, and keeps a long pleth in step with its ECG."""
        every_us, pieces, in_step = self._every_us, [], True
        for waveform in waveforms:
            if waveform.analysed or waveform.signal not in ("ecg", "pleth"):
                continue
            if waveform.end_us - waveform.start_us <= 1_100_000:
                pieces.append(waveform)
                continue
            step_us, in_step = min(every_us, 1_000_000), False
            # A cut is rounded to a sample; half a sample late, it never falls short of the report.
            first_us = waveform.start_us // step_us * step_us + math.ceil(waveform.slack_us) - step_us
            cuts = (waveform.between(cut, cut + step_us) for cut in range(first_us, waveform.end_us, step_us))
            pieces += filter(None, cuts)
        return pieces if in_step else sorted(pieces, key=lambda piece: piece.start_us)

    def _add_ecg(self, this: _Pass, waveform: Waveform) -> None:
        watch = self._watches.get(waveform.patient)
        if watch is not None and (waveform.start_us, waveform.device, waveform.fs, waveform.leads) != (
            watch.end_us,
            watch.device,
            watch.fs,
            watch.leads,
        ):
            hole_us = waveform.start_us - watch.end_us
            if waveform.device != watch.device and -RESTART_US < hole_us < TAKEOVER_US:
                return
            same = waveform.device == watch.device and waveform.fs == watch.fs and waveform.leads == watch.leads
            unseen = self._goes_back and waveform.start_us < watch.hole_end_us - waveform.slack_us
            restarts = hole_us <= -RESTART_US or unseen
            if hole_us < 0 and not restarts:
                rest = waveform.between(watch.end_us, waveform.end_us)
                if rest is None:
                    return
                waveform = rest
            if not same or restarts:
                if watch.slot in {block[0] for block in this.blocks}:
                    this.due[watch.patient] = watch
                    this.deferred[watch.patient] = [waveform]
                    return
                self._close(watch)
                watch = None
            elif hole_us > 0:
                watch.samples += round(hole_us * watch.fs / 1e6)
                watch.hole_end_us = waveform.start_us
        if watch is None:
            watch = self._open(waveform)
        watch.samples += this.add(watch.slot, 0.0, waveform, watch.samples / watch.fs)
        watch.end_us, watch.fed = waveform.end_us, True
        if watch.end_us >= watch.report_due_us:
            this.due[watch.patient] = watch

    def _add_pleth(self, this: _Pass, waveform: Waveform) -> None:
        watch = self._watches.get(waveform.patient)
        if watch is None or waveform.leads > 1 or not PLETH_FS_RANGE[0] <= waveform.fs <= PLETH_FS_RANGE[1]:
            return
        if abs(waveform.start_us - watch.end_us) > RESTART_US:
            return
        fresh = waveform if waveform.start_us >= watch.pleth_end_us else waveform.between(watch.pleth_end_us, 2**62)
        if fresh is not None:
            this.add(watch.slot, fresh.fs, fresh, watch.analyser_s(fresh.start_us))
            watch.pleth_end_us = fresh.end_us

    def _open(self, waveform: Waveform) -> Watch:
        slot = self._bank.open(waveform.fs, waveform.leads)
        watch = Watch(waveform.patient, waveform.device, waveform.fs, waveform.leads, slot, waveform.start_us)
        watch.hole_end_us = waveform.start_us
        watch.trend_start_us = waveform.start_us // TREND_US * TREND_US
        self._watches[watch.patient] = self._slots[slot] = watch
        return watch

    def _close(self, watch: Watch) -> None:
        self._bank.close(watch.slot)
        del self._watches[watch.patient], self._slots[watch.slot]

    def _note(self, beats: NDArray[np.void], changes: NDArray[np.void], due: dict[str, Watch]) -> None:
        if len(beats):
            self._note_beats(beats[np.argsort(beats["slot"], kind="stable")])
        for slot, kind, start_s, raised_s, end_s in changes[["slot", "kind", "start", "raised", "end"]].tolist():
            watch = self._slots[slot]
            watch.change(kind, KINDS[kind], start_s, raised_s, None if math.isnan(end_s) else end_s)
            if kind != _GAP:
                due[watch.patient] = watch

    def _note_beats(self, found: NDArray[np.void]) -> None:
        slots, firsts, counts = np.unique(found["slot"], return_index=True, return_counts=True)
        watches = [self._slots[slot] for slot in slots.tolist()]
        origins_us = np.array([watch.end_us - round(watch.samples / watch.fs * 1e6) for watch in watches], np.int64)
        beats = np.empty(len(found), BEAT)
        beats["time_us"] = np.maximum(0, np.repeat(origins_us, counts) + np.rint(found["t"] * 1e6).astype(np.int64))
        beats["label"] = _LETTERS[found["label"]]
        for name in ("rr", "qrs", "q", "s"):
            largest = np.iinfo(BEAT[f"{name}_ms"]).max
            beats[f"{name}_ms"] = np.clip(np.rint(np.nan_to_num(found[f"{name}_s"]) * 1000), 0, largest)
        packed, size = beats.tobytes(), BEAT.itemsize
        for watch, first, count in zip(watches, firsts.tolist(), counts.tolist(), strict=True):
            watch.beats += packed[first * size : (first + count) * size]

    def _reports(self, watches: list[Watch], last: bool = False) -> list[Report]:
        if not watches:
            return []
        for watch in watches:
            watch.report_due_us = (watch.end_us // self._every_us + 1) * self._every_us
        vitals = self._bank.vitals([watch.slot for watch in watches]).tolist()
        return [watch.report(row, last) for watch, row in zip(watches, vitals, strict=True)]


def warm_up() -> None:
    """Compiles the kernels, or loads them from the cache."""
    monitor = Monitor()
    second = np.zeros(250, COUNT).tobytes()
    signals = ("ecg", "pleth")
    monitor.analyse(Waveform("d", name, 0, 1_000_000, 250.0, 1, 0.01, 0, second, patient="p") for name in signals)
    monitor.finish()
