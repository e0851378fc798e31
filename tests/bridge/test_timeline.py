import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.bridge.timeline import Timeline
from heartward.messages.readings import MISSING
from heartward.radio.sensors.sensor import Samples, SensorSettings
from heartward.simulation.nodes import NativeNode, SystemBNode, SystemCNode, SystemENode
from heartward.simulation.patients import SyntheticBody
from heartward.simulation.radios import Faults, Trf6900Receiver, XBeeCoordinator
from tests.bridge.air import START_US, is_unbroken, joined, transmit


def radio_with(kind, faults=None, **settings):
    node = kind(SyntheticBody(), 1, SensorSettings(**settings))
    return (Trf6900Receiver if kind is SystemCNode else XBeeCoordinator)([node], faults)


def sent(radio):
    return np.concatenate(radio.nodes[0].sent)


@pytest.mark.parametrize("kind", [SystemBNode, SystemCNode, SystemENode, NativeNode])
def test_delay_is_not_loss(kind):
    radio = radio_with(kind)
    waveforms, _ = transmit(radio, 30, stalls=[(0, 0.8), (5, 5.4), (10, 13), (20, 20.9)], read_every_s=0.016)
    assert np.array_equal(joined(waveforms), sent(radio))
    assert is_unbroken(waveforms)
    assert waveforms[-1].end_us - START_US == pytest.approx(30e6, abs=30_000)


@pytest.mark.parametrize(("kind", "rate"), [(SystemENode, 499.3 / 500), (SystemENode, 1.01), (SystemCNode, 0.9986)])
def test_drift_is_followed_without_losing_or_inventing_a_sample(kind, rate):
    radio = radio_with(kind, fs=500 if kind is SystemENode else 250)
    waveforms, _ = transmit(radio, 180, rate)
    assert np.array_equal(joined(waveforms), sent(radio))
    assert is_unbroken(waveforms)
    assert waveforms[-1].end_us - START_US == pytest.approx(180e6 / rate, abs=15_000)


@pytest.mark.parametrize(("kind", "share"), [(SystemBNode, 0.99), (SystemENode, 0.99), (SystemCNode, 0.9)])
def test_loss_is_found_from_arrival_times_and_put_in_its_place(kind, share):
    radio = radio_with(kind, Faults(lose=0.07))
    waveforms, device = transmit(radio, 60, jitter_s=0.002)
    got, truth = joined(waveforms)[:, 0], sent(radio)[:, 0]
    first = round((waveforms[0].start_us - START_US) / 4000 / radio.nodes[0].samples) * radio.nodes[0].samples
    length = min(len(got), len(truth) - first)
    got, truth = got[:length], truth[first : first + length]
    assert np.mean(got[got != MISSING] == truth[got != MISSING]) > share
    assert device.status(START_US, 0).loss == pytest.approx(0.07, abs=0.025)


def test_a_repeated_packet_is_dropped_but_a_flat_line_is_kept():
    radio = radio_with(SystemENode, Faults(repeat=0.2))
    assert np.array_equal(joined(transmit(radio, 30)[0]), sent(radio))
    flat = radio_with(SystemENode, zero=-30_000)
    assert len(joined(transmit(flat, 10, stalls=[(0, 0.5), (3, 5)])[0])) == 2500


def test_sequence_numbers_undo_repeats_and_reordering_and_measure_loss():
    radio = radio_with(NativeNode, Faults(lose=0.05, repeat=0.1, reorder=0.1, corrupt=0.05), fs=1000)
    waveforms, _ = transmit(radio, 80)  # the numbers wrap at 65.5 s
    got = joined(waveforms)
    first = round((waveforms[0].start_us - START_US) / 25_000) * 25
    truth = sent(radio)[first : first + len(got)]
    assert np.array_equal(got[got != MISSING], truth[got != MISSING])
    assert (is_unbroken(waveforms), np.mean(got == MISSING)) == (True, pytest.approx(0.1, abs=0.02))


@pytest.mark.parametrize("sequenced", [False, True])
def test_a_long_silence_or_a_restart_is_a_break(sequenced):
    timeline, runs = Timeline(250, 1, 1.0 if sequenced else None, 0), []
    for began_s, number in itertools.product((0, 4.5, 60), range(20)):
        now_us = START_US + round((began_s + (number + 1) / 10) * 1e6)
        timeline.add(Samples("ecg", bytes([number, 0] * 25), 250, 1, 25 * number if sequenced else None), now_us)
        runs += timeline.take(now_us)
    starts = [later.start_us for earlier, later in itertools.pairwise(runs) if later.start_us != earlier.end_us]
    assert starts == [START_US + 4_500_000, START_US + 60_000_000]
    assert sum(len(run.counts) for run in runs) == 3 * 20 * 50


@pytest.mark.parametrize(("true_fs", "words"), [(500, "more than 250 samples a second"), (125, "check its fs")])
def test_a_wrong_rate_is_reported_and_never_dates_samples_in_the_future(true_fs, words):
    waveforms, device = transmit(radio_with(SystemENode, fs=true_fs), 30, settings=SensorSettings(fs=250))
    device.status(START_US + 30_000_000, 0)
    assert waveforms[-1].end_us < START_US + 33_500_000
    assert words in device.problem(START_US + 30_000_000)


@given(
    st.lists(st.tuples(st.integers(0, 1500), st.integers(1, 60), st.integers(0, 400), st.booleans()), max_size=80),
    st.booleans(),
)
def test_time_never_runs_backwards(packets, sequenced):
    timeline, now_us, runs = Timeline(250, 1, 1.0 if sequenced else None, START_US), START_US, []
    for pause_ms, samples, sequence, tick in packets:
        now_us += pause_ms**3 // 1000
        timeline.add(
            Samples("ecg", bytes([sequence % 256, 0] * samples), 250, 1, sequence if sequenced else None), now_us
        )
        runs += timeline.take(now_us) if tick else []
    times = [time for run in runs + timeline.take(now_us, final=True) for time in run[:2]]
    assert [START_US, *times] == sorted([START_US, *times])
