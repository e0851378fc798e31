"""Joins each stream's waveforms as they come, since holding thousands of small ones costs more than storing them."""

from collections.abc import Iterable, Iterator, KeysView

from heartward.messages.checks import Refusal, waveform_problem
from heartward.messages.joining import Run
from heartward.messages.readings import Waveform
from heartward.store.waveforms import MAX_BLOCK_US

LOOK_BACK = 4  # a patient's open runs are the last few: ECG, pleth and the like


class Runs:
    def __init__(self) -> None:
        self._runs: dict[str, list[Run]] = {}

    def patients(self) -> KeysView[str]:
        return self._runs.keys()

    def add(self, waveforms: Iterable[Waveform], refused: list[Refusal]) -> None:
        for new in waveforms:
            for run in self._runs.get(new.patient, [])[: -LOOK_BACK - 1 : -1]:
                if run.takes(new):
                    break
            else:
                if problem := waveform_problem(new):
                    refused.append((new, problem))
                else:
                    self._runs.setdefault(new.patient, []).append(Run(new, MAX_BLOCK_US))

    def take(self, patients: Iterable[str]) -> Iterator[Waveform]:
        for patient in patients:
            for run in self._runs.pop(patient, ()):
                yield run.whole()
