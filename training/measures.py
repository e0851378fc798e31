"""Runs the analyser over recordings, and scores it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from heartward.ecg import Analyzer, Results
from heartward.recordings import scoring
from heartward.recordings.scoring import Score, episodes
from training import corpus

Model = NDArray[np.void] | None  # None is the released one
ALARM_WINDOW_S = 20
# The episodes that answer each kind of ICU alarm: its own, and graver ones that cover it.
ANSWERS = {
    "Asystole": ("asystole",),
    "Bradycardia": ("extreme_brady", "asystole"),
    "Tachycardia": ("extreme_tachy", "vt", "vf"),
    "Ventricular_Tachycardia": ("vt", "vf"),
    "Ventricular_Flutter_Fib": ("vf",),
}


@dataclass(frozen=True)
class Alarms:
    kept: int = 0
    lost: int = 0
    silenced: int = 0
    false: int = 0

    def __add__(self, other: "Alarms") -> "Alarms":
        return Alarms(
            self.kept + other.kept, self.lost + other.lost, self.silenced + other.silenced, self.false + other.false
        )

    @property
    def score(self) -> float:
        right = self.kept + self.silenced
        return 100 * right / (right + self.false + 5 * self.lost)


def analyse(name: str, model: Model = None, all_signals: bool = False) -> Results:
    recording = corpus.load(name)
    ecg, pleth = (recording.ecg, recording.pleth) if all_signals else (recording.ecg[:, :1], None)
    analyzer = Analyzer(recording.fs, ecg.shape[1], None if pleth is None else recording.fs, model=model)
    return Results.joined([analyzer.push(ecg, pleth), analyzer.finish()])


def score(names: Iterable[str], model: Model = None, all_signals: bool = False) -> Score:
    total = Score()
    for name in names:
        recording, (beats, changes) = corpus.load(name), analyse(name, model, all_signals)
        total += scoring.score(recording.annotations, beats["t"], beats["label"], episodes(changes), recording.seconds)
    return total


def count_episodes(names: Iterable[str], *kinds: str, model: Model = None) -> Counter[str]:
    return +Counter({name: len(episodes(analyse(name, model).changes, *kinds)) for name in names})


def icu_alarms(names: Iterable[str], model: Model = None) -> dict[str, Alarms]:
    tallies = dict.fromkeys(ANSWERS, Alarms())
    for name in names:
        recording = corpus.load(name)
        kind, true = str(recording.alarm), recording.alarm_is_true
        answers = episodes(analyse(name, model, all_signals=True).changes, *ANSWERS[kind])
        raised = any(answer.end >= recording.seconds - ALARM_WINDOW_S for answer in answers)
        tallies[kind] += Alarms(true and raised, true and not raised, not (true or raised), raised and not true)
    return tallies
