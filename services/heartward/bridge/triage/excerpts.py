"""Which stretches of one patient's signal go up."""

import collections
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heartward.messages.findings import BEAT, Condition, Report
from heartward.messages.readings import Waveform

BEFORE_US = 10_000_000
AFTER_BEAT_US = 1_500_000
AFTER_EPISODE_US = 5_000_000
# A rhythm that can last for days is shown as it starts and ends, and by a strip now and then.
ONSET_US = 20_000_000
STRIP_EVERY_US = 600_000_000
# An episode may be known a minute or more after it began.
HISTORY_US = 150_000_000
LETHAL = frozenset({"asystole", "vf", "vt", "extreme_brady", "extreme_tachy"})
DOUBTFUL = frozenset({"noise"})


class _Span(NamedTuple):
    start_us: int
    end_us: int
    urgent: bool = False


@dataclass(slots=True)
class _Held:
    block: Waveform
    went: bool = False
    went_urgently: bool = False


class Excerpts:
    def __init__(self) -> None:
        self._history: collections.deque[_Held] = collections.deque()
        self._spans: list[_Span] = []
        self._strip_us = 0

    @property
    def has_urgent(self) -> bool:
        return any(span.urgent for span in self._spans)

    def hold(self, block: Waveform) -> None:
        self._history.append(_Held(block))
        while block.end_us - self._history[0].block.end_us > HISTORY_US:
            self._history.popleft()

    def consider(self, report: Report) -> None:
        beats = np.frombuffer(report.beats, BEAT)
        for time_us in beats["time_us"][beats["label"] != b"N"].tolist():
            self._spans.append(_Span(time_us - BEFORE_US, time_us + AFTER_BEAT_US))
        for condition in report.conditions:
            self._spans += self._around(condition, report.time_us)

    def take(self, now_us: int) -> tuple[list[Waveform], list[Waveform]]:
        """The urgent blocks and the routine ones that are wanted and have not gone yet.

        A block that went as routine and turns out to be urgent goes again, since the first may wait in a backlog.
        """
        urgent: list[Waveform] = []
        routine: list[Waveform] = []
        for held in self._history if self._spans else ():
            block = held.block
            wants = [
                span.urgent for span in self._spans if span.start_us < block.end_us and block.start_us < span.end_us
            ]
            if any(wants) and not held.went_urgently:
                urgent.append(block)
                held.went = held.went_urgently = True
            elif wants and not held.went:
                routine.append(block)
                held.went = True
        # The block that a span ends in may not be complete yet.
        self._spans = [span for span in self._spans if span.end_us > now_us - AFTER_EPISODE_US]
        return urgent, routine

    def _around(self, condition: Condition, now_us: int) -> list[_Span]:
        start_us, end_us = condition.start_us - BEFORE_US, (condition.end_us or now_us) + AFTER_EPISODE_US
        if condition.kind in LETHAL or condition.kind in DOUBTFUL:
            return [_Span(start_us, end_us, urgent=condition.kind in LETHAL)]
        onset = _Span(start_us, min(end_us, condition.start_us + ONSET_US))
        if condition.end_us is not None:
            return [onset, _Span(condition.end_us - AFTER_EPISODE_US, end_us)]
        if now_us - max(self._strip_us, condition.start_us) >= STRIP_EVERY_US:
            self._strip_us = now_us
            return [onset, _Span(now_us - BEFORE_US, now_us)]
        return [onset]
