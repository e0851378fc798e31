import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.radio.feeding import read

TOP = 0x0FFF


def stream(packets, order="<"):
    return b"".join(struct.pack(order + "10H", *words, TOP) for words in packets)


def decoded(data, **settings):
    return [list(struct.unpack("<9H", event.payload)) for event in read("trf6900", data, **settings)[0]]


def smooth(count):
    return [[base + 3 * n + turn for turn in range(3) for base in (500, 1500, 2500)] for n in range(count)]


@pytest.mark.parametrize("big_endian", [False, True])
@pytest.mark.parametrize("count", [1, 2, 60])
def test_a_clean_stream(big_endian, count):
    assert decoded(stream(smooth(count), ">" if big_endian else "<"), big_endian=big_endian) == smooth(count)


@pytest.mark.parametrize("channel", range(3))
@pytest.mark.parametrize("offset", range(1, 20))
def test_saturation_at_the_start_does_not_fool_it(channel, offset):
    packets = smooth(60)
    for words in packets[:25]:
        words[channel::3] = [TOP] * 3
    assert decoded(stream(packets)[offset:]) == packets[1:]


@pytest.mark.parametrize("channels", [[0], [2], [0, 1, 2]])
def test_lasting_saturation_keeps_its_channel(channels):
    packets = smooth(60)
    for words in packets:
        for channel in channels:
            words[channel::3] = [TOP] * 3
    assert decoded(stream(packets)) == packets


@given(st.integers(100, 1000), st.integers(1, 19))
def test_lost_bytes_cost_two_packets_at_most(at, count):
    packets, data = smooth(60), stream(smooth(60))
    found = decoded(data[:at] + data[at + count :])
    assert found[: at // 20] == packets[: at // 20]
    assert found[at // 20 - 58 :] == packets[at // 20 + 2 :]
    assert len(found) < 60
