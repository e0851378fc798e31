"""Drawn ECG and pleth, and a short way to analyse them. None of it shares code with the models' training."""

import numpy as np

from heartward.ecg import LABELS, Analyzer, Results
from heartward.recordings.scoring import episodes, pair

FS = 250
# Height in millivolts, then place and width in seconds.
P_WAVE = [(0.13, -0.17, 0.024)]
QRS = [(-0.1, -0.028, 0.008), (1.1, 0, 0.011), (-0.25, 0.03, 0.01)]
T_WAVE = [(0.28, 0.25, 0.048)]
SHAPES = {
    "N": P_WAVE + QRS + T_WAVE,
    "S": [(-0.08, -0.13, 0.02), *QRS, *T_WAVE],
    "V": [(-1.5, 0, 0.034), (0.35, 0.07, 0.025), (0.6, 0.24, 0.06)],
}


def clock(seconds, fs=FS):
    return np.arange(round(seconds * fs)) / fs


def steady(bpm, start, end):
    return np.arange(start, end, 60 / bpm)


def hiss(seconds, mv=0.008, fs=FS, seed=0):
    return np.random.default_rng(seed).normal(0, mv, round(seconds * fs))


def waves(times, shape, seconds, fs=FS):
    t = clock(seconds, fs)
    mv = np.zeros(len(t))
    for at in times:
        near = slice(*np.searchsorted(t, [at - 0.5, at + 0.8]))
        mv[near] += sum(height * np.exp(-0.5 * ((t[near] - at - place) / width) ** 2) for height, place, width in shape)
    return mv


def ecg(times, seconds, labels=None, fs=FS):
    labels = np.array(list(labels or "N" * len(times)))
    drawn = (waves(np.asarray(times)[labels == label], shape, seconds, fs) for label, shape in SHAPES.items())
    return sum(drawn) + hiss(seconds, fs=fs)


def patterned(labels, rr_s=0.8):
    """Times for a string of labels: ectopic beats come early, and a pause follows them."""
    before = zip("N" + labels, labels, strict=False)
    return np.cumsum([rr_s * (0.55 if label != "N" else 1.3 if last != "N" else 1) for last, label in before])


def fibrillation(seconds, fs=FS):
    t = clock(seconds, fs)
    phase = 2 * np.pi * 5 * t + 2 * np.sin(2 * np.pi * 0.31 * t) + np.sin(2 * np.pi * 0.83 * t)
    return (0.45 + 0.2 * np.sin(2 * np.pi * 0.4 * t)) * np.sin(phase) + hiss(seconds, fs=fs)


def pleth(times, seconds, fs):
    return 2000 + 300 * waves(times, [(1, 0.3, 0.07), (0.45, 0.55, 0.1)], seconds, fs) + hiss(seconds, 2, fs)


class Outcome:
    def __init__(self, results, vitals):
        self.beats, self.changes = results
        self.vitals = vitals
        self.times = self.beats["t"]
        self.labels = "".join(LABELS[label] for label in self.beats["label"])
        self.kinds = {episode.kind for episode in episodes(self.changes)}

    def episodes(self, *kinds):
        return episodes(self.changes, *kinds)

    def missed(self, times):
        return np.asarray(times)[pair(np.asarray(times), self.times) < 0].tolist()

    def invented(self, times):
        return self.times[pair(self.times, np.asarray(times)) < 0].tolist()


def analysed(samples, fs=FS, wave=None, pleth_fs=None):
    analyzer = Analyzer(fs, 1 if samples.ndim == 1 else samples.shape[1], pleth_fs)
    first = analyzer.push(samples, wave)
    vitals = analyzer.vitals()
    return Outcome(Results.joined([first, analyzer.finish()]), vitals)
