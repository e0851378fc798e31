import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.bridge.triage.blocks import Blocks
from heartward.bridge.triage.excerpts import Excerpts
from heartward.messages.checks import waveform_problem
from heartward.messages.findings import BEAT, Condition, Report
from tests.support.signals import SECOND_US, START_US, waveform
from tests.support.triage import at, samples_between


def sent_seconds(seconds, beats=(), episode=None):
    """Each beat is a second and a label. The episode is a kind, and the seconds of its start, raising and end."""
    excerpts, sent = Excerpts(), []
    for now in range(1, seconds + 1):
        excerpts.hold(waveform([0] * 250, at(now - 1)))
        if now % 5:
            continue
        found = np.array([(at(second), label, 0, 0, 0, 0) for second, label in beats if now - 5 <= second < now], BEAT)
        conditions = []
        if episode and episode[2] <= now < episode[3] + 5:
            kind, start, raised, end = episode
            conditions = [Condition(kind, at(start), at(raised), at(end) if now >= end else None)]
        excerpts.consider(Report("d1", at(now), True, 70.0, 1.0, 0.0, None, conditions, found.tobytes()))
        sent += [(block.start_us - START_US) // SECOND_US for blocks in excerpts.take(at(now)) for block in blocks]
    return sent


@given(st.lists(st.tuples(st.integers(0, 290), st.sampled_from("NSVFQ")), max_size=20))
def test_exactly_the_surroundings_of_abnormal_beats_are_sent_and_each_once(beats):
    wanted = {near for second, label in beats if label != "N" for near in range(max(0, second - 10), second + 2)}
    assert sorted(sent_seconds(300, beats)) == sorted(wanted)


@pytest.mark.parametrize("kind", ["vt", "noise"])
def test_lethal_and_doubtful_signal_is_sent_throughout(kind):
    assert sent_seconds(400, episode=(kind, 100, 105, 300)) == list(range(90, 305))


def test_the_start_of_a_lethal_episode_goes_again_if_it_went_as_routine():
    assert sent_seconds(200, [(99, "V")], ("vt", 100, 105, 110)) == [*range(89, 100), *range(90, 115)]


def test_a_lasting_rhythm_is_shown_at_its_start_and_end_and_every_ten_minutes():
    expected = [*range(90, 120), *range(690, 700), *range(995, 1005)]
    assert sent_seconds(1100, episode=("af", 100, 160, 1000)) == expected


@given(st.lists(st.tuples(st.integers(1, 1250), st.sampled_from([0, 0, 0, 1, 700])), max_size=30))
def test_blocks_keep_every_sample_at_its_time(runs):
    blocks, closed, given_, place = Blocks(), [], [], 0
    for length, hole in runs:
        place += hole
        given_.append(waveform(np.arange(place, place + length) % 30_000, at(place / 250)))
        place += length
        closed += blocks.add(given_[-1:], given_[-1].end_us)
    closed += blocks.add([], at(10**4))
    assert samples_between(closed, 0, at(10**4)) == samples_between(given_, 0, at(10**4))
    for block in closed:
        assert not waveform_problem(block)
        assert block.as_counts()[-1, 0] == ((block.end_us - START_US) // 4000 - 1) % 30_000
