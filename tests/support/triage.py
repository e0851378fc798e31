"""Plays a synthetic patient to a selector, without a clock."""

import numpy as np

from heartward.bridge.selection import Batch
from heartward.messages.gateway import Command
from heartward.simulation.patients import Arrest, SyntheticBody
from tests.support.signals import SECOND_US, START_US, in_pieces

TICK_SAMPLES = 62


def at(seconds):
    return START_US + round(seconds * SECOND_US)


def ecg(seconds, arrest=None):
    """Counts at 250 Hz. `arrest` is a kind, a start and an end."""
    body = SyntheticBody(arrest=arrest and Arrest(*arrest))
    return np.rint(200 * np.concatenate([body.ecg(second + np.arange(250) / 250) for second in range(seconds)]))


def ticks(counts, start_s=0, device="d1"):
    return in_pieces(counts, TICK_SAMPLES, at(start_s), device=device, patient="")


def play(selector, waveforms):
    return [batch for waveform in waveforms for batch in selector.select(Batch([waveform]), waveform.end_us)]


def fetch(start_s, end_s, number=1, device="d1"):
    return Command(number, device, "fetch", {"start_us": at(start_s), "end_us": at(end_s)}, at(10**6))


def samples_between(waveforms, start_us, end_us):
    """A waveform that came twice counts once."""
    by_start = {waveform.start_us: waveform for waveform in waveforms}
    parts = filter(None, (by_start[each].between(start_us, end_us) for each in sorted(by_start)))
    return [count for part in parts for count in part.as_counts()[:, 0].tolist()]


def waveforms_of(batches):
    return [waveform for batch in batches for waveform in batch.waveforms]
