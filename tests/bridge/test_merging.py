from hypothesis import given
from hypothesis import strategies as st

from heartward.bridge.merging import merged
from heartward.messages.checks import waveform_problem
from heartward.messages.encoding import decode, encode
from heartward.messages.gateway import MAX_MESSAGE_BYTES, Uplink
from heartward.messages.readings import Measurement
from tests.support.signals import START_US, in_pieces, waveform


def times_of_samples(uplinks):
    return [
        (each.start_us + (each.end_us - each.start_us) * number / len(each), count)
        for uplink in uplinks
        for each in uplink.waveforms
        for number, count in enumerate(each.as_counts()[:, 0].tolist())
    ]


@given(st.lists(st.tuples(st.integers(1, 500), st.sampled_from([0, 0, 0, 1, -40]), st.booleans()), max_size=30))
def test_merging_moves_no_sample_and_names_each_uplink_once(ticks):
    uplinks, start_us, sequence = [], START_US, 0
    for samples, trim_us, skips in ticks:
        piece, sequence = waveform(range(samples), start_us), sequence + 1 + skips
        start_us = piece.end_us = piece.end_us + trim_us * samples
        uplinks.append(Uplink(1, sequence, [piece], [Measurement("d1", "spo2", start_us, 97.0)]))
    messages = [
        (numbers, decode(payload, Uplink)) for numbers, payload in merged((u.sequence, encode(u)) for u in uplinks)
    ]
    sent = [uplink for _, uplink in messages]
    assert [number for numbers, _ in messages for number in numbers] == [uplink.sequence for uplink in uplinks]
    assert all(numbers == range(each.sequence - each.merged, each.sequence + 1) for numbers, each in messages)
    assert sum(len(uplink.measurements) for uplink in sent) == len(uplinks)
    assert not any(waveform_problem(each) for uplink in sent for each in uplink.waveforms)
    for (was_us, was), (is_us, count) in zip(times_of_samples(uplinks), times_of_samples(sent), strict=True):
        assert count == was
        assert abs(is_us - was_us) <= 1000


def test_a_steady_signal_becomes_one_waveform():
    pieces = in_pieces(range(2500), 125)
    [(_, payload)] = merged((number, encode(Uplink(1, number, [piece]))) for number, piece in enumerate(pieces))
    assert decode(payload, Uplink).waveforms == [waveform(range(2500))]


def test_messages_stay_within_the_limits():
    for samples in (1, 2500):
        uplinks = ((number, encode(Uplink(1, number, [waveform([0] * samples)]))) for number in range(300))
        messages = [decode(payload, Uplink, MAX_MESSAGE_BYTES) for _, payload in merged(uplinks)]
        assert sum(message.merged + 1 for message in messages) == 300
