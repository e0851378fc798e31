import itertools
import secrets

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from heartward.messages.readings import MISSING
from heartward.store.database import connect, from_us
from heartward.store.packing import pack, unpack
from heartward.store.waveforms import read_waveforms, write_waveforms
from tests.support.signals import SECOND_US, START_US, ecg_counts, in_pieces, waveform

one_database = settings(suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow])
any_counts = arrays(np.int16, st.tuples(st.integers(1, 70), st.integers(1, 3)))


@pytest.fixture
def connection(database_url):
    with connect(database_url) as opened:
        yield opened


def stored(connection, patient="p1"):
    runs = read_waveforms(connection, patient, "ecg", START_US - SECOND_US, START_US + 7200 * SECOND_US)
    return np.concatenate([run.as_counts() for run in runs])


@one_database
@given(counts=any_counts)
def test_python_and_sql_both_unpack_what_was_packed(connection, counts):
    packed = pack(counts)
    assert np.array_equal(unpack(packed, *counts.shape), counts)
    rows = connection.execute("SELECT count FROM unpack_counts(%s, %s) ORDER BY n", [packed, counts.size])
    assert [MISSING if count is None else count for (count,) in rows] == counts.T.ravel().tolist()


def test_a_damaged_block_is_refused():
    packed = pack(ecg_counts(1)[:, None])
    for damaged in (packed[:40], b"\x02" + packed[1:], b""):
        with pytest.raises(ValueError, match="damaged"):
            unpack(damaged, 250, 1)


@one_database
@given(
    batches=st.lists(
        st.lists(st.tuples(st.integers(0, 9000), st.integers(1, 2500)), min_size=1), min_size=1, max_size=4
    )
)
def test_each_sample_is_stored_once_however_it_arrives(connection, batches):
    patient, counts = secrets.token_hex(4), np.arange(12000)
    wanted, added = set(), 0
    for batch in batches:
        pieces = [waveform(counts[first : first + n], START_US + first * 4000, patient=patient) for first, n in batch]
        added += write_waveforms(connection, pieces)
        wanted.update(*(range(first, first + n) for first, n in batch))
    assert stored(connection, patient).ravel().tolist() == sorted(wanted)
    assert added == len(wanted)


def test_repeats_of_a_drifting_stream_change_nothing(connection):
    pieces = in_pieces(np.arange(20000), 50)
    edges = START_US + np.cumsum([0, *np.random.default_rng(0).integers(196_000, 204_000, len(pieces))])
    for piece, (start_us, end_us) in zip(pieces, itertools.pairwise(edges.tolist()), strict=True):
        piece.start_us, piece.end_us = start_us, end_us
    for first, last in [(100, 180), (0, 130), (250, 400), (170, 300), (0, 400)]:
        write_waveforms(connection, pieces[first:last])
    assert stored(connection).ravel().tolist() == list(range(20000))


def test_three_fast_noisy_leads_fit_their_pages(connection):
    counts = np.random.default_rng(0).integers(-32767, 32768, (10_000, 3))
    write_waveforms(connection, [waveform(counts, fs=1000.0)])
    assert np.array_equal(stored(connection), counts)


def test_sql_gives_times_millivolts_and_gaps(connection):
    write_waveforms(connection, [waveform([[200, -200], [MISSING, 100]]), waveform([[1, 2]], START_US + SECOND_US)])
    rows = connection.execute(
        "SELECT to_us(time) - %s, lead, value FROM waveform('p1', 'ecg', %s, %s)",
        [START_US, from_us(START_US), from_us(START_US + 2 * SECOND_US)],
    )
    assert rows.fetchall() == [
        *[(0, 0, 1.0), (0, 1, -1.0), (4000, 0, None), (4000, 1, 0.5)],
        *[(SECOND_US, 0, 0.005), (SECOND_US, 1, 0.01)],
    ]


def test_a_period_is_cut_to_the_sample(connection):
    write_waveforms(connection, in_pieces(np.arange(15000), 250))
    runs = list(read_waveforms(connection, "p1", "ecg", START_US + 13 * SECOND_US, START_US + 47 * SECOND_US))
    assert np.concatenate([run.as_counts() for run in runs]).ravel().tolist() == list(range(3250, 11750))
    assert (runs[0].start_us, runs[-1].end_us) == (START_US + 13 * SECOND_US, START_US + 47 * SECOND_US)
