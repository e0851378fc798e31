"""Strips of ECG on the analyser's 250 Hz grid, with what is known about them."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from heartward.ecg.conditioning import GRID_HZ
from heartward.ecg.results import UNKNOWN, VENTRICULAR
from heartward.recordings.scoring import FIBRILLATION, Span
from training.corpus import Recording

Array = NDArray[np.float64]
ALWAYS = (-np.inf, np.inf)
ALARM_WINDOW_S = 16.0  # the event behind a true ICU alarm lies in this last part
VT_RR_S = 0.6
FLUTTER_HZ = 2.8  # VT that is slower than this must not be called VF; faster VT may be called either


@dataclass
class Strip:
    """Rhythms hold within their spans, are not scored within their `maybe` spans, and are absent elsewhere."""

    ecg: NDArray[np.float32]  # one row a lead
    times: Array = field(default_factory=lambda: np.empty(0))
    labels: NDArray[np.uint8] = field(default_factory=lambda: np.empty(0, np.uint8))
    maybe_beats: Array = field(default_factory=lambda: spans([]))
    vf: Array = field(default_factory=lambda: spans([]))
    maybe_vf: Array = field(default_factory=lambda: spans([]))
    run: Array = field(default_factory=lambda: spans([]))  # VT, flutter or VF
    maybe_run: Array = field(default_factory=lambda: spans([]))
    silent: Array = field(default_factory=lambda: spans([]))
    run_at_end: bool = False  # VT occurs somewhere in the last ALARM_WINDOW_S
    annotated: bool = True  # false where the beats are the network's own reading, and the noise is unknown
    size_mv: float = 0.0  # of a beat, where the strip does not show it

    @property
    def seconds(self) -> float:
        return float(self.ecg.shape[1] / GRID_HZ)

    def cut(self, start: float, speed: float, samples: int, mix: Array) -> "Strip":
        """One lead, mixed from the strip's own, played `speed` times as fast from `start`."""
        first = int(start * GRID_HZ)
        lead = mix @ self.ecg[:, first : first + int(samples * speed) + 2]
        ecg = np.interp(np.arange(samples) * speed, np.arange(len(lead)), lead)
        start = first / GRID_HZ
        near = slice(*np.searchsorted(self.times, [start - 1, start + 1 + samples * speed / GRID_HZ]))
        moved = {
            name: (getattr(self, name) - start) / speed
            for name in ("maybe_beats", "vf", "maybe_vf", "run", "maybe_run", "silent")
        }
        times = (self.times[near] - start) / speed
        return replace(self, ecg=ecg[None].astype(np.float32), times=times, labels=self.labels[near], **moved)


def spans(pairs: list[Span]) -> Array:
    return np.array(pairs, np.float64).reshape(-1, 2)


def on_grid(ecg: NDArray[np.float32], fs: float) -> NDArray[np.float32]:
    leads = np.array([_filled(lead) for lead in ecg.T])
    return np.asarray(signal.resample_poly(leads, GRID_HZ, round(fs), axis=1, padtype="line"), np.float32)


def mark_runs(strip: Strip) -> Strip:
    """Adds the fast runs of V beats: certain from the fourth beat on, and doubtful before that or when slow."""
    edges = np.flatnonzero(np.diff(np.r_[0, strip.labels == VENTRICULAR, 0])).reshape(-1, 2)
    runs = [strip.times[first:last] for first, last in edges if last - first >= 3]
    fast = [(run[3], run[-1] + 0.2) for run in runs if len(run) >= 5 and np.diff(run).mean() < VT_RR_S]
    doubtful = [(run[1], run[-1] + 0.8) for run in runs if np.diff(run).mean() < 1.2 * VT_RR_S]
    flutter = [(run[0], run[-1] + 0.8) for run in runs if np.diff(run).mean() < 1 / FLUTTER_HZ]
    return replace(
        strip,
        run=np.r_[strip.run, spans(fast)],
        maybe_run=np.r_[strip.maybe_run, spans(doubtful)],
        maybe_vf=np.r_[strip.maybe_vf, spans(flutter)],
    )


def from_recording(recording: Recording) -> Strip:
    ecg = on_grid(recording.ecg, recording.fs)
    reference = recording.reference
    if reference is None:
        return _from_alarm(recording, ecg)
    end = recording.seconds
    vf = np.minimum(spans(reference.fibrillation), end)
    if len(reference.times):
        around = vf + np.array([-0.3, 1])
        strip = Strip(ecg, reference.times, reference.labels, maybe_beats=vf, maybe_vf=around, maybe_run=around)
        return mark_runs(replace(strip, vf=_after_onset(vf), run=_after_onset(vf)))
    fast = np.minimum(spans(reference.spans(["VT", *FIBRILLATION])), end)
    unknown = spans(reference.spans(["NOISE", "ASYS"]))
    quick = [
        (t, t + 4) for start, stop in fast for t in np.arange(start, stop, 3) if _main_hz(ecg, t) > FLUTTER_HZ
    ]  # fmt: skip
    return Strip(
        ecg,
        maybe_beats=spans([ALWAYS]),
        vf=_after_onset(vf),
        maybe_vf=np.r_[vf + np.array([-0.5, 1]), unknown, spans(quick)],
        run=_after_onset(fast),
        maybe_run=np.r_[fast + np.array([-0.5, 1]), unknown, spans(reference.spans(["HGEA"]))],
        annotated=False,
    )


def _from_alarm(recording: Recording, ecg: NDArray[np.float32]) -> Strip:
    ventricular = recording.alarm_is_true and str(recording.alarm).startswith("Ventricular")
    return Strip(
        ecg,
        maybe_beats=spans([ALWAYS]),
        maybe_vf=spans([(recording.seconds - 30, np.inf)] * ventricular),
        maybe_run=spans([ALWAYS] * ventricular),
        run_at_end=ventricular,
        annotated=False,
    )


def with_beats(strip: Strip, times: Array, doubtful: Array) -> Strip:
    """The strip with the network's own beats, which have no class, outside VT and VF."""
    unsure = np.r_[np.c_[doubtful - 0.2, doubtful + 0.2], strip.run - np.array([1.5, 0]), strip.maybe_vf]
    return replace(strip, times=times, labels=np.full(len(times), UNKNOWN, np.uint8), maybe_beats=unsure)


def _after_onset(episodes: Array) -> Array:
    later: Array = episodes[episodes[:, 1] - episodes[:, 0] > 1] + np.array([0.8, 0])
    return later


def _main_hz(ecg: NDArray[np.float32], start: float) -> float:
    piece = signal.detrend(ecg[:, int(start * GRID_HZ) :][:, : 4 * GRID_HZ])
    power = (np.abs(np.fft.rfft(piece, 4 * GRID_HZ)) ** 2).sum(axis=0)
    return float(6 + np.argmax(power[6:40])) / 4


def _filled(lead: NDArray[np.float32]) -> Array:
    known = np.flatnonzero(np.isfinite(lead))
    return np.interp(np.arange(len(lead)), known, lead[known]) if len(known) else np.zeros(len(lead))
