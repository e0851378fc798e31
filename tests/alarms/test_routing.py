from datetime import UTC, datetime, time, timedelta

import pytest

from heartward.alarms.rota import Override, Rota, Shift
from heartward.alarms.routing import Route
from tests.support.alarms import Ward, staff

DAY_AND_NIGHT = (Shift("day", time(7), time(19)), Shift("night", time(19), time(7)))


def told(ward, kind):
    return set(ward.alarm(kind).told)


def test_routes_match_by_patient_ward_priority_and_category():
    routes = [
        Route("ward-a", (("team",),), ward="A"),
        Route("urgent", (("hospital",),), priorities=("high",)),
        Route("family", (("son",),), patient_id="p1", categories=("clinical",)),
    ]
    ward = Ward(receivers=[staff("team"), staff("hospital"), staff("son", audience="relative")], routes=routes)
    ward.ecg(1, "vf")
    ward.ecg(20, "lead_off")
    ward.ecg(1, "asystole", patient="p2")
    ward.ecg(20, patient="p2", rate=130)
    ward.ecg(20, patient="p2", rate=130)
    ward.ecg(1, "vt", patient="device:n1")
    assert told(ward, "vf") == {"team", "hospital", "son"}
    assert told(ward, "lead_off") == {"team"}
    assert told(ward, "asystole") == {"hospital"}
    assert told(ward, "tachy") == told(ward, "vt") == {"default"}


def test_a_relative_alone_is_not_enough_and_a_contact_hears_of_nobody_else():
    ward = Ward(receivers=[staff("son", audience="relative", patient_id="p1")], routes=[Route("r", (("son",),))])
    ward.ecg(1, "vf")
    ward.ecg(1, "asystole", patient="p2")
    assert (told(ward, "vf"), told(ward, "asystole")) == ({"son", "default"}, {"default"})


def chain():
    return Ward(receivers=[staff("a"), staff("b")], routes=[Route("r", (("a",), ("b",)), escalate_after_s=45)])


def test_the_chain_moves_on_while_nobody_acknowledges_and_ends_at_the_default():
    ward = chain()
    ward.ecg(100, "vf")
    assert ward.sent("a")[0] == (0, "vf", "raised")
    assert ward.sent("b")[0] == (45, "vf", "escalated unacknowledged")
    assert ward.sent("default") == [(90, "vf", "escalated unacknowledged")]


def test_acknowledging_stops_the_chain():
    ward = chain()
    ward.ecg(30, "vf")
    ward.board.acknowledge(ward.alarm("vf"), "nurse", ward.now)
    ward.ecg(300, "vf")
    assert told(ward, "vf") == {"a"}


def test_reminders_do_not_hold_a_slow_chain_back():
    ward = Ward(receivers=[staff("a")], routes=[Route("r", (("a",),), escalate_after_s=300)])
    ward.ecg(301, "vf")
    assert ward.sent() == [(300, "vf", "escalated unacknowledged")]


def test_nobody_on_call_falls_back_to_the_default():
    nights = Rota("nights", "UTC", DAY_AND_NIGHT[1:])
    ward = Ward(receivers=[staff("night")], rotas=[nights], routes=[Route("r", (("rota:nights",),))])
    ward.ecg(1, "vf")
    assert told(ward, "vf") == {"default"}


def test_a_reminder_goes_to_whoever_has_come_on_call():
    rota = Rota("r", "UTC", (Shift("a", time(0), time(12, 1)), Shift("b", time(12, 1), time(0))))
    routes = [Route("r", (("rota:r",),), escalate_after_s=600)]
    ward = Ward(receivers=[staff("a"), staff("b")], rotas=[rota], routes=routes)
    ward.ecg(121, "vf")
    assert (ward.sent("a"), ward.sent("b")) == ([(0, "vf", "raised")], [(120, "vf", "escalated reminder")])


@pytest.mark.parametrize(
    ("moment", "who"),
    [
        ("2027-03-27T05:30Z", "night"),  # 06:30 in winter
        ("2027-03-28T05:30Z", "day"),  # 07:30, the first day of summer time
        ("2027-10-30T05:30Z", "day"),
        ("2027-10-31T05:30Z", "night"),
    ],
)
def test_shifts_follow_daylight_saving(moment, who):
    assert Rota("r", "Europe/Berlin", DAY_AND_NIGHT).on_call(datetime.fromisoformat(moment)) == [who]


@pytest.mark.parametrize("day", [datetime(2027, 3, 27, tzinfo=UTC), datetime(2027, 10, 30, tzinfo=UTC)])
def test_a_handover_in_the_hour_that_the_clocks_change_leaves_no_hole(day):
    rota = Rota("r", "Europe/Berlin", (Shift("a", time(2, 30), time(14)), Shift("b", time(14), time(2, 30))))
    assert {len(rota.on_call(day + timedelta(minutes=minute))) for minute in range(0, 2880, 10)} == {1}


def test_a_night_shift_belongs_to_the_day_that_it_starts():
    rota = Rota("r", "Asia/Tokyo", (Shift("a", time(22), time(6), ("fri",)),))
    moments = ["2027-01-01T05:00+09:00", "2027-01-01T23:00+09:00", "2027-01-02T05:00+09:00", "2027-01-02T23:00+09:00"]
    assert [rota.on_call(datetime.fromisoformat(moment)) for moment in moments] == [[], ["a"], ["a"], []]


def test_an_override_replaces_the_shifts_by_the_rotas_clock():
    override = Override("stand-in", *map(datetime.fromisoformat, ("2027-01-01T08:00", "2027-01-01T09:00")))
    rota = Rota("r", "America/New_York", DAY_AND_NIGHT, (override,))
    on_call = [rota.on_call(datetime(2027, 1, 1, hour, tzinfo=UTC)) for hour in (12, 13, 14)]
    assert on_call == [["day"], ["stand-in"], ["day"]]
