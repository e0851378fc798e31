import numpy as np
import pytest

from heartward.messages.findings import BEAT, Condition, Report, Trend
from heartward.messages.readings import Measurement
from heartward.store.beats import read_beats
from heartward.store.database import connect, from_us
from heartward.store.findings import write_measurements, write_reports, write_status
from tests.support.signals import SECOND_US, START_US


@pytest.fixture
def connection(database_url):
    with connect(database_url) as opened:
        yield opened


def at(seconds):
    return START_US + round(seconds * SECOND_US)


def report(seconds, beats=(), conditions=(), trend=None, rate=60.0, patient="p1"):
    packed = np.array([(at(t), b"V", 1000, 120, 30, 40) for t in beats], BEAT).tobytes()
    return Report("d1", at(seconds), True, rate, 1.0, 0.0, None, list(conditions), packed, trend, patient)


def beat_times(connection, patient="p1"):
    return ((read_beats(connection, patient, at(0), at(1000))["time_us"] - START_US) / SECOND_US).tolist()


def test_beats_found_again_a_little_later_are_not_doubled(connection):
    write_reports(connection, [report(50, range(50)), report(50, range(5), patient="p2")])
    write_reports(connection, [report(60, np.arange(45, 60) + 0.02)])
    assert beat_times(connection) == pytest.approx([*range(50), *(np.arange(50, 60) + 0.02)])
    assert beat_times(connection, "p2") == list(range(5))


def test_a_backlog_fills_a_hole_between_live_beats(connection):
    write_reports(connection, [report(12, [0, 1, 2, 10, 11])])
    write_reports(connection, [report(12, range(2, 11))], late=True)
    assert beat_times(connection) == list(range(12))
    rows = connection.execute("SELECT * FROM beats('p1', %s, %s)", [from_us(at(11)), from_us(at(12))])
    assert rows.fetchall() == [(from_us(at(11)), "V", 1000, 120, 30, 40)]


def test_an_episode_keeps_one_row_across_a_worker_restart_and_a_replay(connection):
    first, again = Condition("vf", at(10), at(14)), Condition("vf", at(18), at(22))
    for _ in range(2):
        write_reports(connection, [report(15, conditions=[first]), report(20, conditions=[first])])
        write_reports(connection, [report(30, conditions=[again])])
        write_reports(connection, [report(31, conditions=[Condition("vf", at(18), at(22), at(28))])])
    write_reports(connection, [report(55, conditions=[Condition("vf", at(50), at(54))])])
    rows = connection.execute("SELECT to_us(start_at), to_us(end_at), ended FROM episodes ORDER BY 1")
    assert rows.fetchall() == [(at(10), at(28), True), (at(50), at(55), False)]


def test_pauses_that_share_a_beat_stay_two(connection):
    for start_s, end_s in [(10, 12.501), (12.5, 15)]:
        write_reports(connection, [report(16, conditions=[Condition("pause", at(start_s), at(end_s), at(end_s))])])
    assert connection.execute("SELECT count(*) FROM episodes").fetchone() == (2,)


def test_rollups_count_a_repeat_once(connection):
    start_s = 200  # START_US is 400 s into a ten-minute period
    trends = [Trend(at(start_s + 10 * n), 10, 1, 0, 12, 1, 2, 60 + 20 * n, 55, 90, 40, 30) for n in range(2)]
    for batch in (trends[:1], trends, trends):
        write_reports(connection, [report(300, trend=trend) for trend in batch])
        write_measurements(connection, [Measurement("d1", "spo2", t.start_us, t.heart_rate, "p1") for t in batch])
    rollup = "SELECT analysed_s, beats, v_beats, heart_rate_sum / heart_rate_count FROM trend_rollups"
    assert connection.execute(rollup).fetchall() == [(20, 24, 4, 70)]
    rollup = "SELECT value_min, value_max, value_count FROM measurement_rollups"
    assert connection.execute(rollup).fetchall() == [(60, 80, 2)]


def test_older_values_never_replace_newer_ones(connection):
    for seconds, value in [(5, None), (3, 97.0)]:
        write_measurements(connection, [Measurement("d1", "spo2", at(seconds), value, "p1")])
        write_measurements(connection, [Measurement("d1", "posture", at(seconds), f"'{seconds}", "p1")])
        write_status(
            connection, [(report(seconds, conditions=[Condition("af", at(0), at(1))], rate=value), at(seconds))]
        )
    latest = connection.execute("SELECT signal, value, text FROM latest_measurements ORDER BY 1")
    assert latest.fetchall() == [("posture", None, "'5"), ("spo2", None, None)]
    assert connection.execute("SELECT heart_rate, conditions FROM patient_status").fetchall() == [(None, ["af"])]


@pytest.mark.parametrize("gap_first", [True, False])
def test_a_gap_shrinks_to_what_a_backlog_leaves_of_it(connection, gap_first):
    live = [report(101, [8, 9, 100], [Condition("gap", at(9.5), at(100), at(99.7))])]
    asystole = Condition("asystole", at(39), at(43), at(50))
    beats = [second for second in range(110) if not (39 < second < 50 or 70 < second < 80)]
    late = [
        report(end, [t for t in beats if end - 5 <= t < end], [asystole] if end == 55 else [])
        for end in range(5, 111, 5)
    ]
    writes = [(live, False), *(([each], True) for each in late)]
    for reports, is_late in (writes if gap_first else writes[1:] + writes[:1]) * 2:
        write_reports(connection, reports, is_late)
    gaps = connection.execute("SELECT to_us(start_at), to_us(end_at) FROM episodes WHERE kind = 'gap'")
    assert gaps.fetchall() == [pytest.approx((at(70), at(80)), abs=SECOND_US)]


def test_a_gap_that_nothing_fills_stays_whole(connection):
    write_reports(connection, [report(9.1, [8, 9])])
    write_reports(connection, [report(13, [11, 12], [Condition("gap", at(9.1), at(11), at(10.9))])])
    assert connection.execute("SELECT to_us(start_at), to_us(end_at) FROM episodes").fetchall() == [(at(9.1), at(10.9))]
