import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartward.analysis.monitor import Monitor
from heartward.messages.findings import BEAT
from tests.support.signals import SECOND_US, START_US, ecg_counts, in_pieces


def analysed(*batches):
    monitor = Monitor()
    return [report for batch in batches for report in monitor.analyse(batch)] + monitor.finish()


def beats(reports):
    return np.frombuffer(b"".join(report.beats for report in reports), BEAT)


def kinds(reports):
    return {condition.kind for report in reports for condition in report.conditions}


def test_beats_rates_and_trends_are_on_the_worlds_clock():
    reports = analysed(in_pieces(ecg_counts(40, bpm=60), 50))
    seconds = (beats(reports)["time_us"] - START_US) / SECOND_US
    assert len(seconds) >= 38
    assert seconds % 1 == pytest.approx(0.3, abs=0.05)
    assert [report.time_us for report in reports[1:-1]] == [START_US + n * SECOND_US for n in range(1, 41)]
    assert not reports[0].settled
    assert reports[-2].settled
    trends = [report.trend for report in reports if report.trend]
    assert [trend.start_us for trend in trends[:4]] == [START_US + n * 10 * SECOND_US for n in range(4)]
    assert sum(trend.beats for trend in trends) == len(seconds)
    assert trends[2].heart_rate == pytest.approx(60, abs=1)


@settings(max_examples=15)
@given(samples=st.integers(10, 2500), batch=st.integers(1, 60), repeated=st.integers(0, 3))
def test_cutting_and_repeating_change_no_beat_and_no_episode(samples, batch, repeated):
    counts = ecg_counts(30, arrest_at_s=20)
    pieces = in_pieces(counts, samples)
    batches = [pieces[max(0, first - repeated) : first + batch] for first in range(0, len(pieces), batch)]
    reports, expected = analysed(*batches), analysed(in_pieces(counts, 25))
    assert np.array_equal(beats(reports), beats(expected))
    assert reports[-1].conditions == expected[-1].conditions
    assert "asystole" in kinds(reports)


def test_a_condition_is_reported_at_once_and_then_restated():
    reports = analysed(*([piece] for piece in in_pieces(ecg_counts(30, arrest_at_s=20), 25)))
    stated = [(r.time_us, c) for r in reports for c in r.conditions if c.kind == "asystole"]
    assert 0 <= stated[0][0] - stated[0][1].raised_us <= 100_000
    assert len(stated) >= 5
    assert all(condition == stated[0][1] for _, condition in stated)


def test_a_hole_is_a_gap_and_never_an_asystole():
    pieces = in_pieces(ecg_counts(50), 250)
    reports = analysed(pieces[:20] + pieces[30:])
    assert kinds(reports) == {"gap"}
    assert beats(reports)["rr_ms"].max() < 900


def test_patients_do_not_disturb_each_other():
    well, arrested = in_pieces(ecg_counts(30), 50), in_pieces(ecg_counts(30, arrest_at_s=15), 50, patient="p2")
    reports = analysed(*zip(well, arrested, strict=True))
    assert [report for report in reports if report.patient == "p1"] == analysed(*([piece] for piece in well))
    assert "asystole" in kinds(report for report in reports if report.patient == "p2")


def test_a_second_device_takes_over_only_from_a_silent_one():
    first, second = in_pieces(ecg_counts(15), 250), in_pieces(ecg_counts(40), 250, device="d2")
    reports = analysed(sorted(first + second, key=lambda piece: piece.start_us))
    assert {report.device for report in reports if report.time_us <= START_US + 15 * SECOND_US} == {"d1"}
    assert {report.device for report in reports if report.time_us > START_US + 15 * SECOND_US} == {"d2"}


@pytest.mark.parametrize(("start_s", "fs"), [(20, 500.0), (-3600, 250.0)], ids=["new rate", "clock set back"])
def test_analysis_follows_a_change(start_s, fs):
    after = in_pieces(ecg_counts(20, bpm=100, fs=fs), 100, START_US + start_s * SECOND_US, fs)
    reports = analysed(in_pieces(ecg_counts(20.4)[:5000], 100) + after)
    assert reports[-2].heart_rate == pytest.approx(100, abs=2)
    assert not kinds(reports)


def test_what_a_gateway_has_analysed_is_left_alone():
    pieces = in_pieces(ecg_counts(5), 250)
    for piece in pieces:
        piece.analysed = True
    assert analysed(pieces) == []


def test_only_idle_patients_are_forgotten():
    monitor, counts = Monitor(), ecg_counts(2)
    monitor.analyse(in_pieces(counts, 250)[:1] + in_pieces(counts, 250, patient="p2"))
    monitor.forget_idle()
    monitor.analyse(in_pieces(counts, 250)[1:])
    monitor.forget_idle()
    assert "p1" in monitor
    assert "p2" not in monitor
