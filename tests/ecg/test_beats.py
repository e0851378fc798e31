import numpy as np
import pytest

from heartward.ecg import Analyzer
from tests.support.ecg import FS, P_WAVE, QRS, SHAPES, analysed, clock, ecg, hiss, patterned, steady, waves

SECONDS = 40
TIMES = steady(72, 0.6, SECONDS - 0.5)
CLEAN = ecg(TIMES, SECONDS)


def assert_the_beats(outcome, times=TIMES):
    assert (outcome.missed(times), outcome.invented(times)) == ([], [])


@pytest.mark.parametrize("fs", [100, 128, 250, 360, 499.3, 1000])
@pytest.mark.parametrize("hum_hz", [0, 50, 60])
def test_beats_lie_on_the_r_wave_at_any_rate_and_with_hum(fs, hum_hz):
    outcome = analysed(ecg(TIMES, SECONDS, fs=fs) + 0.2 * np.sin(2 * np.pi * hum_hz * clock(SECONDS, fs)), fs)
    assert_the_beats(outcome)
    assert np.abs(outcome.times - TIMES).max() < 0.008
    assert set(outcome.labels) == {"N"}
    assert outcome.kinds == set()


@pytest.mark.parametrize(("gain", "offset_mv"), [(-1, 0), (0.2, 0), (5, 0), (1, 300), (-3, -40)])
def test_polarity_gain_and_offset_change_nothing(gain, offset_mv):
    labels = "N" * 20 + "VNNNNSNNNN" * 2
    signal = ecg(patterned(labels), 34, labels)
    plain, changed = analysed(signal), analysed(gain * signal + offset_mv)
    assert plain.labels == changed.labels == labels
    assert changed.times == pytest.approx(plain.times, abs=0.002)


def test_each_beat_has_its_interval_width_and_marks():
    labels = "N" * 20 + "VNNN"
    times = patterned(labels)
    beats = analysed(ecg(times, 20, labels)).beats
    assert beats["rr_s"][0] == 0
    assert beats["rr_s"][1:] == pytest.approx(np.diff(times), abs=0.03)
    assert 0.06 < beats["qrs_s"][10] < 0.11 < 0.125 < beats["qrs_s"][20]
    assert (beats["q_s"][10], beats["s_s"][10]) == pytest.approx((0.028, 0.03), abs=0.01)


def test_tall_t_waves_do_not_double_the_rate():
    assert_the_beats(analysed(waves(TIMES, [*P_WAVE, *QRS, (1.1, 0.27, 0.045)], SECONDS) + hiss(SECONDS)))


@pytest.mark.parametrize("ahead_s", [0.06, 0.22])
def test_a_pacing_spike_is_no_beat(ahead_s):
    signal = CLEAN.copy()
    signal[np.round((TIMES - ahead_s) * FS).astype(int)] += 3
    assert_the_beats(analysed(signal))


@pytest.mark.parametrize("at_s", [0, 15])
@pytest.mark.parametrize("length_s", [0.05, 2])
def test_beats_are_back_within_5_s_of_a_huge_artefact(at_s, length_s):
    signal = CLEAN.copy()
    burst = hiss(length_s, 50)
    signal[at_s * FS :][: len(burst)] += burst
    outcome = analysed(signal)
    assert outcome.missed(TIMES[at_s + length_s + 5 < TIMES]) == []
    assert not outcome.kinds & {"asystole", "vf", "vt"}


def test_beats_are_back_within_5_s_of_shrinking_to_a_fifth():
    outcome = analysed(CLEAN * np.where(clock(SECONDS) < 15, 1, 0.2))
    assert outcome.missed(TIMES[TIMES > 20]) == []
    assert "asystole" not in outcome.kinds


@pytest.mark.parametrize("fault", [np.nan, 0.0, hiss(25, 1.0)], ids=["missing", "constant", "noisy"])
@pytest.mark.parametrize("failing", [0, 2])
def test_a_good_lead_stands_in_for_a_failed_one(fault, failing):
    leads = np.column_stack([CLEAN, -0.6 * CLEAN, 0.8 * CLEAN])
    leads[15 * FS :, failing] = leads[15 * FS :, 1] = fault
    outcome = analysed(leads)
    assert_the_beats(outcome)
    assert outcome.kinds == set()


def test_the_normal_beat_is_learned_again_after_a_change_of_lead():
    other = {"N": [(0.08, -0.17, 0.024), (0.25, -0.02, 0.009), (-0.9, 0.008, 0.013), (0.2, 0.25, 0.05)]}
    labels = "N" * 90 + "VNNNN" * 2
    times = patterned(labels)
    is_v = np.array(list(labels)) == "V"
    after = waves(times[~is_v], other["N"], 81) - waves(times[is_v], SHAPES["V"], 81) + hiss(81)
    outcome = analysed(np.where(clock(81) < 32.4, ecg(times, 81, labels), after))
    assert outcome.labels[-50:] == labels[-50:]


@pytest.mark.parametrize("bpm", [25, 60, 170])
def test_a_beat_is_labelled_within_2_s(bpm):
    analyzer, signal = Analyzer(FS), ecg(steady(bpm, 0.6, 30), 30)
    delays = [
        (end / FS - t) for end in range(5, len(signal), 5) for t in analyzer.push(signal[end - 5 : end]).beats["t"]
    ]
    assert len(delays) >= 27 * bpm // 60
    assert max(delays) <= 2


def test_trends_match_the_intervals():
    intervals = 0.8 + 0.03 * np.sin(np.arange(420) * 1.3)
    times = np.cumsum(intervals)
    vitals = analysed(ecg(times, 336)).vitals
    assert vitals["heart_rate"] == pytest.approx(75, abs=1)
    assert vitals["baseline_bpm"] == pytest.approx(75, abs=0.3)
    assert vitals["sdnn_ms"] == pytest.approx(1000 * intervals.std(), rel=0.05)
    assert vitals["rmssd_ms"] == pytest.approx(1000 * np.sqrt(np.mean(np.diff(intervals) ** 2)), rel=0.05)
    assert vitals["quality"] > 0.9
    assert vitals["analysed_s"] == pytest.approx(336, abs=1)


def test_ectopic_beats_are_counted_and_kept_out_of_variability():
    labels = "NNNNNNNVNNNNSNN" * 8 + "NNN"
    times = patterned(labels)
    vitals = analysed(ecg(times, times[-1] + 0.5, labels)).vitals
    assert (vitals["v_beats"], vitals["s_beats"]) == (8, 8)
    assert vitals["v_per_minute"] == pytest.approx(5, abs=1)
    assert vitals["sdnn_ms"] < 5
    assert np.isnan(vitals["baseline_bpm"])
