import numpy as np
import pytest
import wfdb

from heartward.ecg import KINDS, Analyzer
from heartward.ecg.published import METHODS, make_analyzer

PUBLISHED = METHODS[1:]


def pulses(bpm, seconds, fs=250):
    """Sharp beats on faint noise, and their times."""
    times = np.arange(0.5, seconds - 0.5, 60 / bpm)
    phase_s = (np.arange(seconds * fs) / fs - 0.5 + 30 / bpm) % (60 / bpm) - 30 / bpm
    ecg = np.exp(-((phase_s / 0.012) ** 2)) + np.random.default_rng(1).normal(0, 0.003, len(phase_s))
    ecg[round((times[-1] + 0.1) * fs) :] = 0
    return ecg, times


def analyse(method, ecg, fs=250, chunk=10**9):
    analyzer = make_analyzer(method, fs)
    parts = [analyzer.push(ecg[at : at + chunk]) for at in range(0, len(ecg), chunk)] + [analyzer.finish()]
    return np.concatenate([part.beats for part in parts]), np.concatenate([part.changes for part in parts])


def found(times, beats):
    return np.mean([np.abs(beats["t"] - time).min() < 0.05 for time in times])


@pytest.mark.parametrize("method", PUBLISHED)
def test_each_finds_the_beats_of_a_clean_real_record_however_it_is_cut(method, recordings):
    path = str(recordings / "mitdb" / "115")
    ecg = wfdb.rdrecord(path, sampto=700 * 360, channels=[0]).p_signal[:, 0]
    labels = wfdb.rdann(path, "atr", sampto=700 * 360)
    times = labels.sample[np.isin(labels.symbol, ["N"])] / 360
    beats, _ = analyse(method, ecg, 360)
    assert found(times, beats) > 0.98
    assert len(beats) < 1.05 * len(times)
    assert beats.tolist() == analyse(method, ecg, 360, chunk=997)[0].tolist()


@pytest.mark.parametrize("method", ["c", "d", "e"])
@pytest.mark.parametrize("fs", [128, 1000])
def test_the_rate_the_sign_and_an_offset_do_not_matter(method, fs):
    ecg, times = pulses(70, 20, fs)
    assert found(times[1:], analyse(method, 5 - ecg, fs)[0]) == 1


@pytest.mark.parametrize("method", PUBLISHED)
def test_no_beat_or_interval_lies_on_missing_or_flat_signal(method):
    ecg, _ = pulses(60, 30)
    ecg[2500:5000] = np.nan
    beats, _ = analyse(method, ecg)
    assert not np.any((beats["t"] > 10) & (beats["t"] < 20))
    assert 0.9 < beats["rr_s"].max() < 2
    assert not len(analyse(method, np.full(2500, np.nan))[0])
    assert not len(analyse(method, np.ones(2500))[0])


def test_system_e_hides_fast_rates_which_is_why_it_never_drives_alarms():
    ecg, times = pulses(200, 30)
    assert len(analyse("e", ecg)[0]) < 0.6 * len(times)
    assert found(times, analyse("d", ecg)[0]) == 1


@pytest.mark.parametrize(("bpm", "kinds"), [(50, ["brady"]), (75, []), (100, ["tachy"])])
def test_system_d_has_its_own_rate_limits(bpm, kinds):
    assert [KINDS[kind] for kind in analyse("d", pulses(bpm, 30)[0])[1]["kind"]] == kinds


def test_the_first_method_is_our_own_and_wrong_input_is_refused():
    assert isinstance(make_analyzer(METHODS[0], 250), Analyzer)
    with pytest.raises(ValueError, match="choose from heartward, b-distance"):
        make_analyzer("f", 250)
    with pytest.raises(ValueError, match="100 to 1000 Hz"):
        make_analyzer("c", 50)
    with pytest.raises(ValueError, match="infinite"):
        make_analyzer("c", 250).push([np.inf])
    with pytest.raises(ValueError, match="too short"):
        make_analyzer("c", 250).finish()
