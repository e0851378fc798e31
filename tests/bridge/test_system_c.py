"""Real ECG through system C's 12 bits, its framing, and the bridge's timing."""

import numpy as np
import pytest

from heartward.analysis.monitor import Monitor
from heartward.recordings import open_recording
from heartward.simulation.nodes import SystemCNode
from heartward.simulation.patients import Arrest, RecordedBody, SyntheticBody
from heartward.simulation.radios import Faults, Trf6900Receiver
from tests.bridge.air import transmit

LETHAL = {"asystole", "vf", "vt", "extreme_brady", "extreme_tachy"}


def through_system_c(path, seconds, lose=0.0):
    with open_recording(path) as recording:
        body = RecordedBody(recording)
        radio = Trf6900Receiver([SystemCNode(body, 1)], Faults(lose=lose))
        waveforms, _ = transmit(radio, seconds, jitter_s=0.002, read_every_s=0.016 if lose else 0)
        return waveforms, body.ecg(np.arange(round(seconds * 250)) / 250)


def analysed(waveforms):
    monitor, reports = Monitor(), []
    for waveform in waveforms:
        waveform.patient = "p"
        reports += monitor.analyse([waveform])
    return {each.kind for report in reports for each in report.conditions}, [r.heart_rate for r in reports]


@pytest.mark.parametrize("record", ["100", "103", "219"])
def test_distortion_is_under_the_published_figure(recordings, record):
    waveforms, original = through_system_c(recordings / "mitdb" / f"{record}.hea", 30)
    error = np.concatenate([waveform.as_values()[:, 0] for waveform in waveforms]) - original
    assert 100 * np.linalg.norm(error) / np.linalg.norm(original - original.mean()) < 1.007


@pytest.mark.parametrize("record", ["119", "212"])
def test_loss_of_seven_percent_raises_no_high_alarm_and_keeps_the_rate(recordings, record):
    path = recordings / "mitdb" / f"{record}.hea"
    kinds, rates = analysed(through_system_c(path, 60, lose=0.07)[0])
    _, true_rates = analysed(through_system_c(path, 60)[0])
    assert not kinds & LETHAL
    assert np.mean([rate is not None for rate in rates]) > 0.8
    assert np.median([r for r in rates if r]) == pytest.approx(np.median([r for r in true_rates if r]), abs=3)


@pytest.mark.parametrize("kind", ["vf", "asystole"])
def test_an_arrest_still_alarms_at_that_loss(kind):
    radio = Trf6900Receiver([SystemCNode(SyntheticBody(arrest=Arrest(kind, 15, 40)), 1)], Faults(lose=0.07))
    assert kind in analysed(transmit(radio, 30)[0])[0]
