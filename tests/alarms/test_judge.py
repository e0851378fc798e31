import math

import pytest

from heartward.alarms.limits import PRESETS, Limit, check_consistent, check_limit, rules_from
from heartward.messages.findings import Findings
from heartward.messages.readings import Measurement
from tests.support.alarms import Ward, directory, report


def raised(ward):
    return [(second, kind) for second, kind, what in ward.sent() if what == "raised"]


def test_spo2_alarms_under_88_after_15_s_and_is_high_under_80():
    ward = Ward()
    ward.measure(60, spo2=88.0)
    ward.measure(15, spo2=84.0)
    ward.measure(5, spo2=95.0)
    assert not ward.alarms()
    ward.measure(20, spo2=87.0)
    ward.measure(20, spo2=79.0)
    assert raised(ward) == [(95, "low_spo2"), (110, "extreme_low_spo2")]
    assert [alarm.priority for alarm in ward.alarms()] == ["medium", "high"]


def test_an_alarm_holds_until_the_value_is_back_by_its_hysteresis():
    ward = Ward()
    ward.measure(20, spo2=86.0)
    ward.measure(20, spo2=89.0)
    assert ward.alarm("low_spo2").ongoing
    ward.measure(1, spo2=90.0)
    assert not ward.alarm("low_spo2").ongoing


def test_a_patients_limit_beats_the_wards_which_beats_everyones_field_by_field():
    limits = [
        Limit("tachy", patient_id="p1", threshold=130),
        Limit("tachy", ward="A", threshold=110, delay_s=5),
        Limit("tachy", threshold=100, priority="low"),
    ]
    ward = Ward(limits=limits)
    ward.ecg(20, rate=125)
    assert not ward.alarms()
    ward.ecg(10, rate=135)
    ward.ecg(20, rate=105, patient="p2")
    assert raised(ward) == [(25, "tachy"), (45, "tachy")]
    assert [(alarm.threshold, alarm.priority) for alarm in ward.alarms()] == [(130, "low"), (100, "low")]


def test_turning_a_kind_off_ends_its_alarm():
    ward = Ward()
    ward.ecg(40, "af")
    ward.use(directory(limits=[Limit("af", enabled=False)]))
    ward.ecg(1, "af")
    assert not ward.alarm("af").ongoing


@pytest.mark.parametrize("signal", ["heart_rate", "pulse"])
def test_rate_limits_work_for_a_device_that_sends_only_a_rate(signal):
    ward = Ward(limits=PRESETS["resting-60-90"])
    for rate in (55.0, 75.0, 95.0, 170.0):
        ward.measure(20, **{signal: rate})
    assert raised(ward) == [(15, "brady"), (55, "tachy"), (70, "extreme_tachy")]


def test_the_ecg_overrules_the_oximeters_pulse_until_it_has_no_rate():
    ward = Ward()
    for _ in range(30):
        ward.feed([report(ward.us(), rate=72)])
        ward.measure(1, pulse=36.0)
    assert not ward.alarms()
    for _ in range(12):
        ward.feed([report(ward.us(), [("noise", ward.us(30))], rate=None)])
        ward.measure(1, pulse=36.0)
    assert [kind for _, kind in raised(ward)] == ["extreme_brady"]


def test_the_analysis_decides_an_extreme_rate_unless_its_limit_was_changed():
    ward = Ward(limits=[Limit("extreme_tachy", patient_id="p2", threshold=180), Limit("tachy", enabled=False)])
    ward.ecg(12, rate=150)
    ward.ecg(12, "extreme_tachy", rate=150, patient="p2")
    assert not ward.alarms()
    ward.ecg(12, rate=190, patient="p2")
    assert raised(ward) == [(34, "extreme_tachy")]


@pytest.mark.parametrize(("kind", "mean", "later"), [("vt", 84, 160), ("svt", 110, 170), ("extreme_brady", 45, 33)])
def test_a_mean_rate_that_lags_a_short_run_is_not_its_worst_value(kind, mean, later):
    ward = Ward()
    ward.ecg(2, kind, rate=mean)
    assert ward.alarm(kind).worst_value is None
    ward.ecg(16, kind, rate=later)
    assert ward.alarm(kind).worst_value == later


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ({"temperature": 39.0}, "high_temperature"),
        ({"systolic": 80.0}, "low_systolic"),
        ({"diastolic": 120.0}, "high_diastolic"),
        ({"respiration": 5.0}, "low_respiration"),
        ({"glucose": 50.0}, "low_glucose"),
        ({"weight": 91.0}, "high_weight"),
        ({"fall": 1.0}, "fall"),
        ({"spo2": None}, "probe_off"),
        ({"spo2": 97.0, "pulse": 71.0}, "probe_frozen"),
    ],
)
def test_other_readings_alarm(values, kind):
    ward = Ward(limits=[Limit("high_weight", threshold=90)])
    ward.measure(310, **values)
    assert [name for _, name in raised(ward)] == [kind]


def test_ordinary_and_unusable_readings_raise_nothing():
    ward = Ward()
    for second in range(400):
        ward.measure(
            1, spo2=97.0, pulse=70.0 + second // 60, fall=0.0, posture="lying", temperature="n/a", glucose=math.nan
        )
    ward.ecg(10, rate=math.inf, v=math.nan, baseline=math.nan)
    assert not ward.alarms()


def test_one_reading_fills_the_delay_of_a_device_that_reports_rarely():
    ward = Ward()
    ward.judge.use_intervals({"o1": 3600})
    ward.measure(1, spo2=84.0)
    assert raised(ward) == [(0, "low_spo2")]


def test_frequent_v_beats_alarm():
    ward = Ward()
    ward.ecg(40, v=14)
    assert raised(ward) == [(30, "frequent_v")]


def test_a_break_in_the_signal_starts_a_delay_again():
    ward = Ward()
    ward.ecg(5, rate=45)
    ward.wait(60)
    ward.ecg(10, rate=45)
    assert not ward.alarms()


def test_a_lasting_departure_from_the_baseline_is_a_low_notice_even_if_the_worker_forgot_the_baseline():
    ward = Ward()
    ward.ecg(10, rate=60, baseline=60)
    ward.ecg(610, rate=95)
    alarm = ward.alarm("baseline_departure")
    assert (alarm.priority, alarm.detail, raised(ward)) == ("low", "usually 60 bpm", [(610, "baseline_departure")])


def test_a_device_that_sends_only_a_rate_learns_a_baseline_too():
    ward = Ward()
    ward.measure(1900, every=10, heart_rate=60.0)
    ward.measure(700, every=10, heart_rate=95.0)
    assert ward.alarm("baseline_departure").detail == "usually 60 bpm"


def test_learning_never_widens_a_limit():
    ward = Ward()
    ward.ecg(20, rate=45, baseline=45)
    assert raised(ward) == [(15, "brady")]


def test_only_lasting_noise_and_loose_leads_alarm():
    ward = Ward()
    ward.ecg(20, "noise", rate=None)
    ward.ecg(10, "lead_off", rate=None)
    ward.ecg(1)
    assert not ward.alarms()
    ward.ecg(30, "noise", rate=None)
    ward.ecg(30, "lead_off", rate=None)
    assert raised(ward) == [(56, "noise"), (76, "lead_off")]


def test_signal_that_resumes_after_an_outage_raises_no_alarm_of_its_own():
    ward = Ward()
    ward.ecg(5)
    ward.wait(100)
    ward.feed([report(ward.us(), [("gap", ward.us(5), ward.us())], rate=None, settled=False)])
    ward.ecg(4, rate=None, settled=False)
    ward.ecg(30)
    assert not ward.alarms()


def test_signal_too_broken_for_a_rate_alarms():
    ward = Ward()
    ward.ecg(30, rate=None, settled=False)
    assert raised(ward) == [(20, "gap")]


@pytest.mark.parametrize(("intervals", "alarms"), [({}, [(27, "gap")]), ({"both": 0.0}, [])])
def test_ecg_that_stops_while_the_devices_other_readings_go_on_alarms_unless_it_was_told_to(intervals, alarms):
    ward = Ward()
    ward.judge.use_intervals(intervals)
    ward.ecg(1, device="both")
    ward.measure(30, device="both", temperature=37.0)
    assert raised(ward) == alarms


def test_an_unassigned_device_raises_only_high_alarms():
    ward = Ward()
    ward.ecg(40, "af", "lead_off", rate=130, patient="device:n1")
    ward.ecg(1, "vf", patient="device:n1")
    assert raised(ward) == [(40, "vf")]


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_is_sound(name):
    for limit in PRESETS[name]:
        check_limit(limit)
    check_consistent(rules_from(PRESETS[name]), "")


@pytest.mark.parametrize(("planned", "alarms"), [({}, [(34, "gap")]), ({"d-p1": 0.0}, [])])
def test_ecg_in_bursts_too_short_for_a_rate_alarms_unless_they_are_planned_turns(planned, alarms):
    ward = Ward()
    for _ in range(5):
        ward.ecg(2, rate=None, settled=False)
        ward.judge.use_intervals(planned)
        ward.wait(15)
        ward.judge.use_intervals({})
    assert raised(ward) == alarms


def test_one_outage_between_two_starts_of_the_analysis_blames_no_sensor():
    ward = Ward()
    ward.ecg(2, rate=None, settled=False)
    ward.wait(27)
    ward.ecg(4, rate=None, settled=False)
    ward.ecg(10)
    assert raised(ward) == []


def test_an_ecg_that_never_arrives_is_not_hidden_by_its_devices_battery():
    ward = Ward()
    ward.judge.use_ecg_devices({"e1"})
    ward.measure(30, device="e1", battery=3.0)
    assert raised(ward) == [(20, "gap")]
    ward.ecg(1, device="e1")
    assert not ward.alarm("gap").ongoing


def test_a_standby_ecg_devices_battery_raises_nothing():
    ward = Ward()
    ward.judge.use_ecg_devices({"e1", "e2"})
    for _ in range(60):
        ward.measure(1, device="e2", battery=3.0)
        ward.feed([report(ward.us(), device="e1")])
    assert not ward.alarms()


@pytest.mark.parametrize("spo2", [97.0, 84.0])
def test_a_reading_from_the_future_does_not_mute_its_vital(spo2):
    ward = Ward()
    ward.feed((), [Measurement("o1", "spo2", ward.us(280), spo2, "p1")])
    ward.measure(20, spo2=84.0)
    assert raised(ward) == [(15, "low_spo2")]


def test_a_replayed_reading_does_not_replace_a_newer_one():
    ward = Ward()
    ward.measure(10, temperature=37.0)
    old = Measurement("o1", "temperature", ward.us(2), 39.0, "p1")
    assert ward.judge.judge(Findings(False, ward.us(2), [], [old])) == []
