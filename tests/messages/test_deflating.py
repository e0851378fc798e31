import copy
import zlib

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.messages.checks import waveform_problem
from heartward.messages.deflating import deflate, inflate
from tests.support.signals import ecg_counts, waveform


@given(st.lists(st.integers(-32768, 32767), min_size=1, max_size=40), st.integers(1, 3))
def test_any_counts_come_back_equal(values, leads):
    original = waveform(np.tile(values, 60 * leads).reshape(-1, leads))
    travelling = deflate(original)
    assert travelling.deflated
    inflate([travelling])
    assert travelling == original


def test_ecg_shrinks_to_under_half_and_noise_does_not_grow():
    noise = waveform(np.random.default_rng(1).integers(-32768, 32767, 250))
    assert len(deflate(waveform(ecg_counts(1))).counts) < 250
    assert deflate(noise) is noise


@pytest.mark.parametrize(
    "counts",
    [b"", b"junk", zlib.compress(bytes(500))[:-3], zlib.compress(b"odd"), zlib.compress(bytes(10**6))],
    ids=len,
)
def test_a_damaged_or_oversized_waveform_is_refused_and_its_neighbour_is_not(counts):
    good = deflate(waveform(ecg_counts(1)))
    bad = msgspec.structs.replace(good, counts=counts)
    inflate([bad, good])
    assert "deflated" in waveform_problem(bad)
    assert not waveform_problem(good)


def test_one_message_cannot_grow_without_limit():
    flat = deflate(waveform(np.zeros((10_000, 3)), fs=1000.0))
    waveforms = [copy.copy(flat) for _ in range(100)]
    inflate(waveforms)
    assert sum(not each.deflated for each in waveforms) == 2_000_000 // 60_000
