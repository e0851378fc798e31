import itertools
import re
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartward.ecg import KINDS, Analyzer, Results, state
from heartward.ecg.bank import BLOCK, Bank
from heartward.ecg.vectors import dense_layer
from tests.support.ecg import FS, Outcome, analysed, ecg, fibrillation, hiss, patterned, pleth, steady

RATE, PLETH_RATE = 360, 75
LABELS = "N" * 12 + "VNNSNN"
EVENTFUL = np.concatenate(
    [ecg(patterned(LABELS), 15, LABELS, RATE), hiss(8, fs=RATE), np.full(8 * RATE, np.nan), fibrillation(9, RATE)]
)
TWO_LEADS = np.column_stack([EVENTFUL, -0.5 * EVENTFUL])
WAVE = pleth(steady(72, 0.5, 20), 40, PLETH_RATE)


def rows(array):
    """Without the slot, and comparable although NaN is in them."""
    return [repr(row[1:]) for row in array.tolist()]


def push(bank, slot, samples, start_s, pleth_fs=0):
    block = np.array([(slot, pleth_fs, 0, len(samples), start_s)], BLOCK)
    return Results(*bank.push(block, samples.astype(np.float32).ravel()))


@settings(max_examples=20, deadline=None)
@given(st.lists(st.integers(0, 3000), min_size=1, max_size=8).filter(lambda sizes: sum(sizes) > 20 * len(sizes)))
def test_the_results_do_not_depend_on_the_chunks(sizes):
    whole = analysed(TWO_LEADS, RATE, WAVE, PLETH_RATE)
    analyzer, parts, first = Analyzer(RATE, 2, PLETH_RATE), [], 0
    for size in itertools.cycle(sizes):
        if first >= len(TWO_LEADS):
            break
        wave = WAVE[first * PLETH_RATE // RATE : (first + size) * PLETH_RATE // RATE]
        parts.append(analyzer.push(TWO_LEADS[first : first + size], wave))
        first += size
    beats, changes = Results.joined([*parts, analyzer.finish()])
    assert {"asystole", "gap", "vf"} <= whole.kinds
    assert (rows(beats), rows(changes)) == (rows(whole.beats), rows(whole.changes))


def test_one_sample_at_a_time_in_lists():
    samples, analyzer = EVENTFUL[: 6 * RATE], Analyzer(RATE)
    parts = [analyzer.push([value]) for value in samples.tolist()] + [analyzer.push([]), analyzer.finish()]
    assert rows(Results.joined(parts).beats) == rows(analysed(samples, RATE).beats) != []


@settings(max_examples=30, deadline=None)
@given(
    st.floats(100, 1000),
    st.lists(
        st.tuples(st.sampled_from([0, 1e-30, 0.01, 1, 1e4, 3e38, np.inf, np.nan]), st.integers(1, 3000)), max_size=6
    ),
)
def test_whatever_came_before_the_analysis_recovers(fs, stretches):
    bank, rng = Bank(), np.random.default_rng(0)
    slot = bank.open(fs)
    junk = [size * rng.uniform(-1, 1, count) for size, count in stretches]
    samples = np.concatenate([*junk, ecg(steady(60, 0.5, 60), 60, fs=fs)])
    push(bank, slot, samples[:2000], 0, pleth_fs=100)
    beats, changes = push(bank, slot, samples, 0)
    assert (np.diff(beats["t"]) > 0).all()
    assert (changes["start"] <= changes["raised"]).all()
    assert not (changes["end"] < changes["start"]).any()
    assert bank.vitals([slot])["heart_rate"] == pytest.approx(60, abs=0.5)


def test_slots_are_independent_and_come_back_clean():
    bank = Bank()
    used = bank.open(RATE)
    push(bank, used, EVENTFUL, 0)
    bank.close(used)
    signals = [(EVENTFUL, RATE), (TWO_LEADS, RATE), (ecg(steady(30, 1, 40), 40), FS)] * 3
    slots = [bank.open(fs, samples.ndim) for samples, fs in signals]
    assert used in slots
    parts = []
    for tick in range(400):
        pieces = [samples[tick * fs // 10 : (tick + 1) * fs // 10] for samples, fs in signals]
        offsets = np.cumsum([0] + [piece.size for piece in pieces])
        blocks = [(slot, 0, at, len(piece), tick / 10) for slot, at, piece in zip(slots, offsets, pieces, strict=False)]
        parts.append(bank.push(np.array(blocks, BLOCK), np.concatenate([piece.ravel() for piece in pieces])))
    beats, changes = Results.joined(parts + [bank.finish(slot) for slot in slots])
    for slot, (samples, fs) in zip(slots, signals, strict=True):
        alone = analysed(samples, fs)
        assert rows(beats[beats["slot"] == slot]) == rows(alone.beats)
        assert rows(changes[changes["slot"] == slot]) == rows(alone.changes)


def test_a_late_block_is_a_gap_however_long():
    bank, samples, year_s = Bank(), ecg(steady(60, 0.5, 20), 20), 365 * 86400.0
    slot = bank.open(FS)
    parts = [push(bank, slot, samples, 0), push(bank, slot, samples[:FS], year_s)]
    assert not bank.vitals([slot])["settled"]
    outcome = Outcome(Results.joined([*parts, push(bank, slot, samples[FS:], year_s + 1)]), bank.vitals([slot])[0])
    assert [(each.kind, each.start, each.end) for each in outcome.episodes()] == [
        ("gap", pytest.approx(20), pytest.approx(year_s, abs=0.01))
    ]
    assert outcome.missed(year_s + steady(60, 0.5, 18)) == []
    assert outcome.vitals["settled"]
    assert outcome.vitals["analysed_s"] == pytest.approx(40, abs=2)


@pytest.mark.parametrize("bpm", [55, 90])
def test_many_long_gaps_never_look_like_a_slow_heart(bpm):
    bank, rng, samples = Bank(), np.random.default_rng(bpm), ecg(steady(bpm, 0.5, 1500), 1500)
    slot, first, kinds, rates = bank.open(FS), 0, set(), []
    while first < len(samples) - 8 * FS:
        count = rng.integers(FS // 10, 8 * FS)
        kinds.update(push(bank, slot, samples[first : first + count], first / FS).changes["kind"])
        rates.append(bank.vitals([slot])["heart_rate"])
        first += count + rng.integers(FS // 3, 15 * FS)
    assert kinds == {KINDS.index("gap")}
    assert (np.nanmin(rates), np.nanmax(rates)) == pytest.approx((bpm, bpm), rel=0.1)


@pytest.mark.parametrize("ahead_s", [-2, 2])
@pytest.mark.parametrize("pulse_until_s", [20, 45])
def test_the_pleth_may_run_ahead_or_behind(ahead_s, pulse_until_s):
    bank, samples, wave = Bank(), ecg(steady(72, 0.6, 20), 40), pleth(steady(72, 0.6, pulse_until_s), 45, 100)
    slot, raised = bank.open(FS), []
    for tick in range(400):
        if (first := 10 * tick + 100 * ahead_s) >= 0:
            push(bank, slot, wave[first : first + 10], first / 100, pleth_fs=100)
        changes = push(bank, slot, samples[25 * tick : 25 * (tick + 1)], tick / 10).changes
        raised += changes["raised"][changes["kind"] == KINDS.index("asystole")].tolist()
    assert raised == ([pytest.approx(25, abs=0.5)] if pulse_until_s == 20 else [])


@pytest.mark.parametrize(
    ("field", "value"),
    [("slot", 1), ("slot", -1), ("offset", 95), ("offset", -1), ("count", -1), ("pleth_fs", 5), ("start_s", np.nan)],
)
def test_a_wrong_block_is_refused_with_all_of_its_call(field, value):
    bank = Bank()
    blocks = np.array([(bank.open(FS), 0, 0, 100, 0)] * 2, BLOCK)
    blocks[field][1] = value
    with pytest.raises(ValueError, match="block 1 needs"):
        bank.push(blocks, np.zeros(100, np.float32))
    assert bank.vitals([0])["t"] == 0


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Analyzer(99), "from 100 to 1000 Hz"),
        (lambda: Analyzer(float("nan")), "from 100 to 1000 Hz"),
        (lambda: Analyzer("250"), "from 100 to 1000 Hz"),
        (lambda: Analyzer(FS, 4), "1 to 3 leads"),
        (lambda: Analyzer(FS, pleth_fs=1), "pleth sampling rate"),
        (lambda: Analyzer(FS).push([0, np.inf]), "infinite"),
        (lambda: Analyzer(FS).push(["a"]), "real numbers"),
        (lambda: Analyzer(FS).push(np.zeros((9, 2))), "shape"),
        (lambda: Analyzer(FS).push([0], [0]), "needs its rate"),
        (lambda: Analyzer(FS).finish(), "too short"),
        (lambda: analysed(np.zeros(20)), "too short"),
        (lambda: analysed(1000 * EVENTFUL, RATE), "not in millivolts"),
        (lambda: analysed(200 * EVENTFUL[: 5 * RATE] + 1024, RATE), "not in millivolts"),
        (lambda: Bank().close(0), "not open"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()


def test_a_lead_needs_at_most_64_kb():
    assert state.LEAD.itemsize + state.PATIENT.itemsize <= 64_000


def test_the_networks_inner_loop_is_right_and_uses_vector_instructions():
    add_product = dense_layer(4, 32)
    compiled = numba.njit(lambda x, weights, y: add_product(x, weights, y))
    x, weights, y = (np.random.default_rng(0).random(shape, np.float32) for shape in [(4, 96), (96, 32), (4, 32)])
    expected = y + x @ weights
    compiled(x, weights, y)
    assert y == pytest.approx(expected, rel=1e-5)
    assert re.search(r"vfmadd\d+ps|mulps|fmla.*\.4s", compiled.inspect_asm(compiled.signatures[0]))


def test_a_new_process_finds_the_kernels_cached_and_needs_no_training_library():
    analysed(hiss(2))
    script = """
import sys
from heartward.ecg import Analyzer, stream
Analyzer(250).push([0.0] * 500)
assert stream.push.stats.cache_hits and not stream.push.stats.cache_misses
assert not {"jax", "wfdb", "scipy.signal"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
