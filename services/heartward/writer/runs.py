"""Joins each stream's waveforms as they come, since holding thousands of small ones costs more than storing them."""

from collections.abc import Iterable, Iterator, KeysView

import msgspec

from heartward.messages.checks import Refusal, waveform_problem
from heartward.messages.readings import Waveform
from heartward.store.waveforms import MAX_BLOCK_US

LOOK_BACK = 4  # a patient's open runs are the last few: ECG, pleth and the like


class Runs:
    def __init__(self) -> None:
        self._runs: dict[str, list[tuple[Waveform, bytearray]]] = {}

    def patients(self) -> KeysView[str]:
        return self._runs.keys()

    def add(self, waveforms: Iterable[Waveform], refused: list[Refusal]) -> None:
        for new in waveforms:
            for run, counts in self._runs.get(new.patient, [])[-LOOK_BACK:]:
                if (
                    run.end_us == new.start_us
                    and new.end_us - run.start_us <= MAX_BLOCK_US
                    and (run.device, run.signal, run.fs, run.leads, run.scale, run.zero)
                    == (new.device, new.signal, new.fs, new.leads, new.scale, new.zero)
                ):
                    run.end_us = new.end_us
                    counts += new.counts
                    break
            else:
                if problem := waveform_problem(new):
                    refused.append((new, problem))
                else:
                    self._runs.setdefault(new.patient, []).append((new, bytearray(new.counts)))

    def take(self, patients: Iterable[str]) -> Iterator[Waveform]:
        for patient in patients:
            for run, counts in self._runs.pop(patient, ()):
                yield msgspec.structs.replace(run, counts=bytes(counts))
