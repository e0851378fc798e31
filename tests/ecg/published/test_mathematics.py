"""Burg's method, the wavelets and the filters against independent libraries."""

import numpy as np
import pytest
import pywt
from scipy import signal as reference
from statsmodels.regression.linear_model import burg

from heartward.ecg.published import filters, system_b, wavelets

WALK = np.cumsum(np.random.default_rng(1).normal(size=3001))


@pytest.mark.parametrize("start", [0, 700, 2000])
def test_burg_agrees_with_statsmodels(start):
    cycle = WALK[start : start + 300]
    assert system_b.burg(cycle, 4) == pytest.approx(-burg(cycle, 4)[0], abs=1e-9)


def test_burg_finds_the_model_that_made_a_signal():
    noise = np.random.default_rng(2).normal(size=100_000)
    made = reference.lfilter([1], [1, *system_b.NORMAL_COEFFICIENTS], noise)
    assert system_b.burg(made, 4) == pytest.approx(system_b.NORMAL_COEFFICIENTS, abs=0.03)


def test_a_flat_cycle_has_no_model():
    assert not system_b.burg(np.ones(300), 4).any()


@pytest.mark.parametrize("length", [300, 1024, 3001])
def test_the_wavelet_transform_agrees_with_pywavelets_both_ways(length):
    trend, details = wavelets.decompose(WALK[:length], 5)
    theirs = pywt.wavedec(WALK[:length], "sym5", level=5)
    for own, other in zip([trend, *reversed(details)], theirs, strict=True):
        assert own == pytest.approx(other, abs=1e-9)
    detrended = pywt.waverec([0 * theirs[0], *theirs[1:]], "sym5")[:length]
    assert wavelets.reconstruct(0 * trend, details, length) == pytest.approx(detrended, abs=1e-9)


@pytest.mark.parametrize("fs", [250, 500])
def test_the_filters_agree_with_scipy(fs):
    for section, (b, a) in [
        (filters.low_pass(100, fs), reference.butter(2, 100, fs=fs)),
        (filters.high_pass(5, fs), reference.butter(2, 5, "high", fs=fs)),
        (filters.notch(50, 10, fs), reference.iirnotch(50, 5, fs)),
    ]:
        assert filters.filtered(WALK, section) == pytest.approx(reference.lfilter(b, a, WALK - WALK[0]), abs=1e-9)


@pytest.mark.parametrize(("fs", "to_fs"), [(360, 250), (128, 250), (1000, 120)])
def test_resampling_keeps_a_slow_wave_in_place(fs, to_fs):
    wave = filters.resampled(np.sin(60 * np.arange(2 * fs) / fs), fs, to_fs)
    assert wave[20:-20] == pytest.approx(np.sin(60 * np.arange(2 * to_fs) / to_fs)[20:-20], abs=0.01)


def test_the_tree_learns_to_part_the_published_class_means():
    means = [
        [-2.477, 2.430, -1.188, 0.263], [-2.090, 1.492, -0.227, -0.129], [-2.005, 0.870, 0.412, -0.272],
        [-1.946, 1.204, -0.301, 0.093], [-2.181, 1.529, -0.407, 0.065], [-1.090, -0.148, 0.209, 0.061],
    ]  # fmt: skip
    classes = np.repeat(np.arange(6), 118)
    cycles = np.array(means)[classes] + np.random.default_rng(3).normal(0, 0.005, (len(classes), 4))
    # Least squares cannot part six points in four dimensions exactly.
    assert np.mean(system_b.classify(cycles, system_b.fit_tree(cycles, classes)) == classes) > 0.9
    assert system_b.is_abnormal(np.array(means)).tolist() == [False, True, True, True, True, True]
