import numpy as np
import pytest
from scipy import signal as filters

from tests.support.ecg import (
    FS,
    P_WAVE,
    QRS,
    T_WAVE,
    analysed,
    clock,
    ecg,
    fibrillation,
    hiss,
    patterned,
    pleth,
    steady,
    waves,
)

LETHAL = {"asystole", "vf", "vt"}
BEFORE = steady(72, 0.6, 20)
LEAD_IN = ecg(BEFORE, 20.5)
ARRESTS = {"asystole": hiss(30), "vf": fibrillation(30)}


def after_lead_in(samples):
    return np.concatenate([LEAD_IN, samples])


def with_rate(bpm, beats, label="N"):
    """So many beats at this rate, with ordinary rhythm on both sides."""
    middle = BEFORE[-1] + (0.5 if bpm > 100 else 0.83) + np.arange(beats) * 60 / bpm
    times = np.concatenate([BEFORE, middle, steady(72, middle[-1] + 1, middle[-1] + 25)])
    labels = ("N" * len(BEFORE) + label * beats).ljust(len(times), "N")
    return analysed(ecg(times, times[-1] + 0.5, labels))


def lossy(samples, packet_s):
    packet = round(packet_s * FS)
    lost = np.random.default_rng(3).random(len(samples) // packet + 1) < 0.07
    return np.where(np.repeat(lost, packet)[: len(samples)], np.nan, samples)


@pytest.mark.parametrize(
    ("bpm", "beats", "label", "kinds"),
    [
        (36, 5, "N", {"extreme_brady"}),
        (36, 3, "N", set()),
        (36, 15, "N", {"extreme_brady", "brady"}),
        (44, 15, "N", {"brady"}),
        (130, 40, "N", {"tachy"}),
        (150, 18, "N", {"extreme_tachy", "tachy"}),
        (170, 30, "S", {"extreme_tachy", "tachy", "svt"}),
        (150, 2, "V", {"couplet"}),
        (150, 3, "V", set()),
        (150, 4, "V", set()),
        (150, 5, "V", {"vt"}),
        (110, 8, "V", {"vt"}),
        (80, 8, "V", set()),
        (24, 2, "N", {"pause"}),
    ],
)
def test_rates_and_runs_raise_their_episodes_and_end_them(bpm, beats, label, kinds):
    outcome = with_rate(bpm, beats, label)
    assert outcome.kinds - ({"svt"} if label == "N" and bpm >= 130 else set()) == kinds
    assert all(19 < episode.end < np.inf for episode in outcome.episodes())


@pytest.mark.parametrize(("pattern", "kind"), [("NV", "bigeminy"), ("NNV", "trigeminy")])
def test_patterns(pattern, kind):
    labels = "N" * 20 + pattern * 8 + "N" * 10
    times = patterned(labels)
    (episode,) = analysed(ecg(times, times[-1] + 0.5, labels)).episodes()
    assert episode.kind == kind
    assert (episode.start, episode.end) == pytest.approx((times[20], times[-11]), abs=2)


def test_af_is_irregular_without_p_waves():
    irregular = 60 + np.cumsum(np.random.default_rng(1).uniform(0.45, 1.05, 120))
    regular = np.concatenate([steady(72, 0.6, 60), steady(72, irregular[-1] + 1, 220)])
    outcome = analysed(ecg(regular, 220) + waves(irregular, QRS + T_WAVE, 220))
    (episode,) = outcome.episodes("af")
    assert (episode.start, episode.end) == pytest.approx((60, irregular[-1]), abs=15)
    assert outcome.vitals["af_s"] == pytest.approx(90, abs=25)


def test_frequent_early_beats_are_no_af():
    labels = "N" * 10 + "".join(np.random.default_rng(1).choice(["N", "NS", "NNS"], 100))
    times = patterned(labels)
    assert "af" not in analysed(ecg(times, times[-1] + 0.5, labels)).kinds


@pytest.mark.parametrize("kind", ARRESTS)
@pytest.mark.parametrize("packet_s", [None, 0.012, 0.1])
def test_an_arrest_raises_one_lasting_episode_even_on_a_lossy_link(kind, packet_s):
    samples = after_lead_in(ARRESTS[kind])
    outcome = analysed(lossy(samples, packet_s) if packet_s else samples)
    (episode,) = outcome.episodes(*LETHAL, "extreme_brady", "extreme_tachy")
    assert (episode.kind, episode.end) == (kind, np.inf)
    assert episode.start == pytest.approx(20, abs=1.5)
    assert episode.raised < 26


@pytest.mark.parametrize("kind", ARRESTS)
def test_an_arrest_from_the_first_sample_is_raised_before_the_vitals_settle_and_never_learned(kind):
    (episode,) = analysed(np.tile(ARRESTS[kind], 10)).episodes("asystole", "vf")
    assert (episode.kind, episode.end) == (kind, np.inf)
    assert episode.raised < 6
    assert not analysed(ARRESTS[kind][: 6 * FS]).vitals["settled"]


@pytest.mark.parametrize("kind", ARRESTS)
def test_a_gap_does_not_end_an_arrest_but_beats_do(kind):
    samples = np.concatenate([LEAD_IN, ARRESTS[kind], np.full(60 * FS, np.nan), ARRESTS[kind], LEAD_IN])
    outcome = analysed(samples)
    (episode,) = outcome.episodes("asystole", "vf")
    assert episode.end == pytest.approx(141, abs=2)
    assert not outcome.kinds & {"brady", "extreme_brady"}


@pytest.mark.parametrize("left", [P_WAVE, [(3, 0, 0.002)]], ids=["p waves", "pacing spikes"])
def test_standstill_is_asystole(left):
    (episode,) = analysed(after_lead_in(waves(steady(72, 0.4, 30), left, 30) + hiss(30))).episodes("asystole")
    assert (episode.raised < 26, episode.end) == (True, np.inf)


@pytest.mark.parametrize("shift_s", [0, 0.07, 0.14, 0.21])
@pytest.mark.parametrize(("interval_s", "kind"), [(3.9, "pause"), (4.05, "asystole"), (4.2, "asystole")])
def test_4_s_parts_a_pause_from_asystole_wherever_it_falls(shift_s, interval_s, kind):
    times = np.concatenate([BEFORE, steady(72, BEFORE[-1] + interval_s, 40)]) + shift_s
    (episode,) = analysed(ecg(times, 41)).episodes("pause", "asystole")
    assert (episode.kind, episode.end - episode.start) == (kind, pytest.approx(interval_s, abs=0.1))


@pytest.mark.parametrize("shift_s", [0, 0.07, 0.14, 0.21])
def test_tall_beats_are_no_overload_and_do_not_delay_asystole(shift_s):
    times = BEFORE + shift_s
    (episode,) = analysed(4 * ecg(times, 40, "VNN".rjust(len(times), "N"))).episodes("asystole")
    assert episode.raised < times[-1] + 5.5


@pytest.mark.parametrize("at_s", [0, 10])
def test_shaking_far_larger_than_any_heart_is_no_vf(at_s):
    samples = LEAD_IN.copy()
    samples[at_s * FS : (at_s + 3) * FS] += 20 * np.sin(2 * np.pi * 5 * clock(3))
    assert not analysed(samples).kinds & LETHAL


def test_a_fusion_beat_counts_towards_vt():
    run = BEFORE[-1] + 0.7 + np.arange(5) * 0.5
    times = np.concatenate([BEFORE, run, steady(72, run[-1] + 1, 40)])
    four, five = (ecg(times, 41, ("N" * len(BEFORE) + first + "VVVV").ljust(len(times), "N")) for first in "NV")
    assert "vt" not in analysed(four).kinds
    assert "vt" in analysed(0.7 * four + 0.3 * five).kinds


def test_a_fast_run_that_starts_with_v_beats_is_still_svt():
    run = BEFORE[-1] + 0.4 + np.arange(120) * 0.42
    outcome = analysed(ecg(np.concatenate([BEFORE, run]), run[-1] + 0.3, "N" * len(BEFORE) + "V" * 40 + "N" * 80))
    (episode,) = outcome.episodes("svt")
    assert (episode.start, episode.end) == (pytest.approx(run[40], abs=1), np.inf)
    assert set(outcome.labels[-30:-1]) == {"S"}


@pytest.mark.parametrize("packet_s", [0.012, 0.1])
@pytest.mark.parametrize(
    ("bpm", "kinds"), [(55, set()), (33, {"brady", "extreme_brady"}), (160, {"tachy", "extreme_tachy"})]
)
def test_rates_survive_a_lossy_link(packet_s, bpm, kinds):
    outcome = analysed(lossy(ecg(steady(bpm, 0.6, 300), 300), packet_s))
    assert sorted(episode.kind for episode in outcome.episodes() if episode.kind != "gap") == sorted(kinds)
    assert outcome.vitals["heart_rate"] == pytest.approx(bpm, rel=0.05)
    assert "V" not in outcome.labels


@pytest.mark.parametrize("length_s", [0.4, 3, 30])
def test_a_gap_is_reported_and_no_interval_spans_it(length_s):
    times = steady(72, 0.6, 59.5)
    samples = ecg(times, 60) + 5 * (clock(60) > 20.1)
    samples[20 * FS : round((20 + length_s) * FS)] = np.nan
    outcome = analysed(samples)
    (episode,) = outcome.episodes()
    assert (episode.kind, episode.start, episode.end) == ("gap", pytest.approx(20), pytest.approx(20 + length_s))
    assert outcome.beats["rr_s"][outcome.times > 20][0] == 0
    assert outcome.invented(times) == outcome.missed(times[times > 20.2 + length_s]) == []


@pytest.mark.parametrize("level_mv", [0, 5.12])
def test_a_constant_signal_is_a_lead_off(level_mv):
    flat = np.full(30 * FS, level_mv)
    alone = analysed(flat)
    assert (alone.kinds, alone.labels) == ({"lead_off"}, "")
    assert analysed(after_lead_in(flat)).kinds == {"lead_off"}
    starts_flat = analysed(np.concatenate([flat, LEAD_IN]))
    assert [(episode.kind, round(episode.end)) for episode in starts_flat.episodes()] == [("lead_off", 30)]
    assert starts_flat.missed(30 + BEFORE[1:]) == []


def test_a_lead_that_picks_up_only_mains_is_off():
    assert analysed(after_lead_in(np.sin(2 * np.pi * 50 * clock(30)) + hiss(30))).kinds == {"lead_off"}


def test_hum_does_not_hide_asystole():
    samples = after_lead_in(hiss(30))
    assert analysed(samples + 0.3 * np.sin(2 * np.pi * 50 * clock(50.5))).kinds == {"asystole"}


def test_an_overloaded_amplifier_is_no_asystole_unless_the_beats_stay_away():
    recovery = 4 * np.exp(-clock(30) / 2) + hiss(30)
    assert "asystole" not in analysed(np.concatenate([LEAD_IN, recovery[: 6 * FS], LEAD_IN])).kinds
    assert analysed(after_lead_in(recovery)).episodes("asystole")[0].raised < 31


def test_gaps_on_a_drifting_baseline_do_not_put_off_asystole_for_ever():
    arrest = hiss(40) + 2 * np.sin(2 * np.pi * clock(40) / 9)
    arrest[clock(40) % 2 < 0.5] = np.nan
    assert analysed(after_lead_in(arrest)).episodes("asystole")[0].raised < 36


@pytest.mark.parametrize("noise", ["white", "muscle", "rails"])
def test_an_hour_of_heavy_noise_is_noise(noise):
    samples = hiss(3600, 1.0)
    if noise == "muscle":
        samples = filters.lfilter(*filters.butter(2, [1, 40], "bandpass", fs=FS), samples)
    elif noise == "rails":
        samples = np.clip(100 * filters.lfilter(*filters.butter(1, 3, fs=FS), samples), -5, 5)
    outcome = analysed(after_lead_in(samples))
    assert not outcome.kinds & (LETHAL | {"extreme_brady", "extreme_tachy", "af"})
    assert sum(min(episode.end, 3620) - episode.start for episode in outcome.episodes("noise")) > 3500
    assert outcome.vitals["quality"] < 0.5


FALSE_ALARMS = ARRESTS | {"extreme_brady": ecg(steady(24, 2, 30), 30)}


@pytest.mark.parametrize("kind", FALSE_ALARMS)
@pytest.mark.parametrize("pleth_fs", [25, 75, 1000])
def test_a_good_pulse_overrules_the_ecg(kind, pleth_fs):
    wave = pleth(steady(72, 0.6, 51), 50.5, pleth_fs)
    outcome = analysed(after_lead_in(FALSE_ALARMS[kind]), wave=wave, pleth_fs=pleth_fs)
    assert not outcome.kinds & (LETHAL | {kind})
    assert kind == "extreme_brady" or "noise" in outcome.kinds  # the ECG is of no use, and someone must know


@pytest.mark.parametrize("kind", FALSE_ALARMS)
@pytest.mark.parametrize("then", ["flat", "missing", "noise", "motion", "ends"])
def test_a_poor_pleth_suppresses_nothing(kind, then):
    wave = pleth(BEFORE, 50.5, 100)
    wave[2050:] += {
        "missing": np.nan,
        "noise": hiss(30, 200, 100),
        "motion": filters.lfilter(*filters.butter(2, 3, fs=100), hiss(30, 600, 100)),
    }.get(then, 0)
    samples = after_lead_in(FALSE_ALARMS[kind])
    with_pleth = analysed(samples, wave=wave[: 2050 if then == "ends" else None], pleth_fs=100)
    assert with_pleth.episodes(kind) == analysed(samples).episodes(kind) != []
