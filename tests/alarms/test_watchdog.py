from datetime import timedelta

import pytest
from msgspec.structs import replace

from heartward.alarms.board import Board
from heartward.alarms.kinds import KINDS
from heartward.alarms.lifecycle import Timing
from heartward.alarms.watchdog import ALWAYS_ECG, NEVER_ECG, Device, Gateway, Patience, Survey, Watchdog
from heartward.radio.sensors import SENSORS
from tests.support.alarms import START, directory


def run(broken, seconds=60, gateways=1, each=3, mended=None, phase=0, lag_s=0.0, device=None, gateway=None):
    """A healthy system in which the parts named in `broken` stop at second 0. Gives the board."""
    patience, board = Patience(), Board([], directory(), Timing())
    watchdog = Watchdog(patience)

    def age(second, *parts, every=1):
        """Of the last word that had to pass all these parts."""
        stopped = set(parts) & set(broken) and second >= 0 and (mended is None or second < mended + every)
        last = 0 if stopped else second
        return second - last + (last + phase) % every

    for second in range(-30 + phase % 2, seconds, int(patience.look_every_s)):
        devices, hubs, unseen = [], [], set()
        for hub in (f"g{number}" for number in range(gateways)):
            path = (hub, "network", "ingest")
            well = Gateway(hub, True, age(second, *path, every=5), 0, None, False)
            hubs.append(replace(well, **(gateway or {})))
            for name in (f"{hub}d{number}" for number in range(each)):
                heard_s = max(age(second, *path, every=5), age(second, name))
                worn = Device(name, hub, f"p-{name}", 9999, heard_s, None, False, None, "ok")
                devices.append(replace(worn, **(device or {})))
                if age(second, name, *path, "worker", "kafka") > patience.unseen_s + (devices[-1].interval_s or 0):
                    unseen.add(name)
        survey = Survey(devices, hubs, {name: age(second, name, every=2) for name in ("ingest", "writer")})
        now = START + timedelta(seconds=second)
        faults, uncertain = watchdog.faults(survey, unseen, lag_s, age(second, "kafka") < 5, now)
        ongoing = [alarm for alarm in board.alarms.values() if alarm.ongoing]
        board.observe(watchdog.sightings(faults, uncertain, ongoing, now), now)
        board.tick(board.due(now), now)
    return list(board.alarms.values())


def test_a_healthy_system_raises_nothing():
    assert run([]) == []


@pytest.mark.parametrize("phase", range(5))
@pytest.mark.parametrize(
    ("broken", "kind", "patients", "detail"),
    [
        ("worker", "not_analysed", 18, "worker"),
        ("kafka", "not_analysed", 18, "Kafka"),
        ("ingest", "not_analysed", 18, "ingest"),
        ("network", "network_outage", 18, "6 of 6 gateways"),
        ("g1", "gateway_offline", 3, "power"),
        ("g1d1", "device_silent", 1, ""),
    ],
)
def test_each_outage_is_one_alarm_within_30_s_that_lists_its_patients_and_clears(broken, kind, patients, detail, phase):
    [alarm] = run([broken], seconds=200, gateways=6, mended=80, phase=phase)
    assert (alarm.kind, len(alarm.concerned), alarm.occurrences) == (kind, patients, 1)
    assert detail in alarm.detail
    assert (alarm.raised_at - START).total_seconds() <= 28
    assert alarm.cleared_at > START + timedelta(seconds=80)


def test_a_workers_handover_raises_nothing():
    assert run(["worker"], mended=15) == []


@pytest.mark.parametrize("phase", range(5))
def test_the_only_device_going_silent_is_not_a_high_alarm(phase):
    assert [(alarm.kind, alarm.priority) for alarm in run(["g0d0"], each=1, phase=phase)] == [
        ("device_silent", "medium")
    ]


@pytest.mark.parametrize("plan", [{"stopped": True}, {"due_s": -5}, {"interval_s": 300}, {"assigned_s": 5}])
def test_planned_silence_is_not_signal_loss(plan):
    assert run(["g0d0"], each=1, device=plan) == []


def test_a_device_that_does_not_return_from_planned_silence_is_silent():
    assert [alarm.kind for alarm in run(["g0d0"], each=1, device={"due_s": 40})] == ["device_silent"]


def test_a_dead_radio_is_its_gateways_alarm():
    [alarm] = run(["g0d0", "g0d1", "g0d2"], gateway={"radio_problem": "/dev/ttyUSB0 is gone"})
    assert (alarm.kind, alarm.detail) == ("gateway_offline", "/dev/ttyUSB0 is gone")


@pytest.mark.parametrize(
    ("fault", "kind", "priority"),
    [
        ({"device": {"battery": "low"}}, "low_battery", "low"),
        ({"device": {"patient_id": None}}, "unassigned_device", "low"),
        ({"gateway": {"clock_error_s": -1.7e9}}, "wrong_clock", "low"),
        ({"gateway": {"dropped": True}}, "data_dropped", "low"),
        ({"lag_s": 4}, "overload", "medium"),
        ({"lag_s": 20}, "overload", "medium"),
        ({"lag_s": 90}, "overload", "high"),
        ({"broken": ["writer"]}, "writer_stalled", "medium"),
    ],
)
def test_other_faults(fault, kind, priority):
    [alarm] = run(**{"broken": [], **fault}, each=1, seconds=70)
    assert (alarm.kind, alarm.priority) == (kind, priority)


def test_a_slight_lag_is_an_overload_only_once_it_has_lasted():
    assert run([], lag_s=4, seconds=25) == run([], lag_s=2.5, seconds=200) == []


def test_a_network_outage_does_not_hide_a_silent_device_elsewhere():
    alarms = run(["g0", "g1", "g2", "g3", "g4", "g5d0"], gateways=6, seconds=120, mended=60)
    assert sorted((alarm.kind, len(alarm.concerned)) for alarm in alarms) == [
        ("device_silent", 1),
        ("network_outage", 15),
    ]
    assert all((alarm.raised_at - START).total_seconds() <= 28 and not alarm.ongoing for alarm in alarms)


def test_a_slow_database_does_not_switch_the_watchdog_off_and_one_that_was_away_is_still_distrusted():
    watchdog, raised = Watchdog(Patience()), {}
    survey = Survey([Device("d", "g", "p", 999, 99, None, False, None, "low")], [], {"ingest": 1, "writer": 1})

    def look(second, after_s):
        now = START + timedelta(seconds=second)
        watchdog.surveyed(after_s, now)
        sightings = watchdog.sightings(*watchdog.faults(survey, {"d"}, 0, True, now), [], now)
        watchdog.sightings([], KINDS, [], now)  # a look while the next survey is awaited
        return [sighting.kind for sighting in sightings]

    for second in range(0, 200, 10):
        for kind in look(second, 10):
            raised.setdefault(kind, []).append(second)
    assert raised == {"device_silent": list(range(20, 200, 10)), "low_battery": list(range(30, 200, 10))}
    assert look(220, 30) == []


def test_every_sensor_is_known_to_have_an_ecg_or_not_but_those_that_may_be_either():
    assert sorted([*ALWAYS_ECG, *NEVER_ECG, "heartward", "system-a"]) == sorted(SENSORS)
