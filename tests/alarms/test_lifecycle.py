from collections import Counter

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from heartward.alarms.lifecycle import NotAllowed
from heartward.alarms.limits import Limit
from heartward.alarms.routing import Person, Route
from tests.support.alarms import Ward, directory, report, staff


def test_a_high_alarm_latches_and_reminds_every_two_minutes_until_it_is_acknowledged():
    ward = Ward()
    ward.ecg(5, "vf")
    ward.ecg(300)
    assert ward.sent() == [(0, "vf", "raised"), (120, "vf", "escalated reminder"), (240, "vf", "escalated reminder")]
    ward.board.acknowledge(ward.alarm("vf"), "nurse", ward.now)
    ward.ecg(300)
    assert ward.sent()[3:] == [(305, "vf", "acknowledged"), (306, "vf", "resolved ended")]
    assert [(event.event, event.actor) for event in ward.board.events] == [
        *[(event, "heartward") for event in ("raised", "cleared", "reminded", "reminded")],
        ("acknowledged", "nurse"),
        ("resolved", "heartward"),
    ]


def test_a_medium_alarm_neither_reminds_nor_latches():
    ward = Ward()
    ward.ecg(400, rate=45)
    ward.ecg(200)
    assert ward.sent() == [(15, "brady", "raised"), (520, "brady", "resolved ended")]


def test_a_pause_expires_and_the_alarm_calls_again():
    ward = Ward()
    ward.ecg(10, "asystole")
    ward.board.pause(ward.alarm("asystole"), 200, "nurse", ward.now)
    ward.ecg(210, "asystole")
    assert ward.sent() == [(0, "asystole", "raised"), (210, "asystole", "escalated pause_ended")]


def test_a_paused_alarm_that_ends_still_sends_its_resolution():
    ward = Ward()
    ward.measure(20, spo2=85.0)
    ward.board.pause(ward.alarm("low_spo2"), 900, "nurse", ward.now)
    ward.measure(100, spo2=97.0)
    assert [what for _, _, what in ward.sent()] == ["raised", "resolved ended"]


def test_an_acknowledged_alarm_cannot_be_paused():
    ward = Ward()
    ward.ecg(1, "vf")
    ward.board.acknowledge(ward.alarm("vf"), "nurse", ward.now)
    with pytest.raises(NotAllowed, match="acknowledged"):
        ward.board.pause(ward.alarm("vf"), 120, "nurse", ward.now)


def test_flapping_is_one_alarm_that_keeps_its_first_and_last_occurrence_and_its_worst_value():
    ward = Ward()
    for lowest in (86.0, 82.0, 85.0):
        ward.measure(20, spo2=lowest)
        ward.measure(30, spo2=96.0)
    alarm = ward.alarm("low_spo2")
    assert ward.sent() == [(15, "low_spo2", "raised")]
    assert (alarm.occurrences, alarm.worst_value, (alarm.last_at - alarm.started_at).seconds) == (3, 82, 119)


def test_an_arrest_that_returns_after_its_alarm_resolved_is_a_new_alarm():
    ward = Ward()
    ward.ecg(5, "vf")
    ward.board.acknowledge(ward.alarm("vf"), "nurse", ward.now)
    ward.ecg(35)
    ward.ecg(5, "vf")
    assert [what for _, _, what in ward.sent()] == ["raised", "acknowledged", "resolved ended", "raised"]
    assert len(ward.alarms()) == 2


def test_an_arrest_that_returns_to_a_latched_alarm_calls_at_once():
    ward = Ward()
    ward.ecg(5, "vf")
    ward.ecg(60)
    ward.ecg(5, "vf")
    assert ward.sent() == [(0, "vf", "raised"), (66, "vf", "escalated reminder")]


def test_a_graver_alarm_covers_the_lesser_ones_of_its_event():
    ward = Ward()
    ward.ecg(40, "vt", "extreme_tachy", rate=190)
    ward.board.acknowledge(ward.alarm("vt"), "nurse", ward.now)
    ward.ecg(300)
    assert {kind for _, kind, _ in ward.sent()} == {"vt"}
    assert ward.trail("tachy") == ["raised", "covered", "cleared", "resolved"]
    assert not any(alarm.is_open for alarm in ward.alarms())


def test_a_covered_alarm_that_outlasts_its_cover_calls():
    ward = Ward()
    ward.ecg(20, "vt", rate=180)
    ward.ecg(20, rate=130)
    assert ward.sent() == [(0, "vt", "raised"), (30, "tachy", "raised")]


def test_a_covered_event_that_comes_again_alone_calls():
    ward = Ward()
    ward.ecg(5, "asystole", "pause")
    ward.board.acknowledge(ward.alarm("asystole"), "nurse", ward.now)
    ward.ecg(100)
    ward.feed([report(ward.us(), [("pause", ward.us(102), ward.us())])])
    assert ward.sent()[-1] == (105, "pause", "raised")


def test_acknowledging_a_cover_answers_the_latched_alarm_under_it():
    ward = Ward()
    ward.ecg(5, "vt")
    ward.ecg(130, "vf")
    ward.board.acknowledge(ward.alarm("vf"), "nurse", ward.now)
    ward.ecg(60)
    assert [what for _, kind, what in ward.sent() if kind == "vt"] == ["raised", "acknowledged", "resolved ended"]


def test_a_lesser_priority_covers_no_greater():
    ward = Ward(limits=[Limit("tachy", priority="high")])
    ward.ecg(20, "svt", rate=135)
    assert [kind for _, kind, _ in ward.sent()] == ["svt", "tachy"]


def test_an_acknowledged_alarm_calls_again_when_its_priority_rises():
    ward = Ward()
    ward.ecg(20, rate=45)
    ward.board.acknowledge(ward.alarm("brady"), "nurse", ward.now)
    ward.use(directory(limits=[Limit("brady", priority="high")]))
    ward.ecg(20, rate=45)
    assert ward.sent()[-1][2] == "escalated worse"
    assert ward.alarm("brady").acknowledged_by is None


def test_a_discharge_resolves_even_a_latched_alarm_and_raises_no_more():
    ward = Ward()
    ward.ecg(5, "vf")
    ward.use(directory(patients={"p1": Person(discharged=True)}))
    ward.ecg(5, "asystole")
    assert ward.sent() == [(0, "vf", "raised"), (6, "vf", "resolved discharged")]


def test_an_alarm_that_nothing_measures_any_more_is_closed_as_such_and_a_new_reading_raises_another():
    ward = Ward()
    ward.measure(1, temperature=39.5)
    ward.wait(3700)
    ward.measure(1, temperature=39.6)
    assert [what for _, _, what in ward.sent()] == ["raised", "resolved unmeasured", "raised"]
    assert len(ward.alarms()) == 2


def test_a_worker_that_restarts_and_replays_with_another_start_makes_no_second_alarm():
    ward = Ward()
    ward.ecg(12, "vf")
    for second in range(2, 8):
        ward.feed([report(ward.us(second), settled=False, rate=None)])
    ward.feed([report(ward.us(8), [("vf", ward.us(3))], settled=False)])
    ward.feed([report(ward.us(13), [("vf", ward.us(3))])])
    assert ward.trail("vf") == ["raised"]


def test_after_a_restart_an_alarm_whose_condition_ended_meanwhile_is_ended():
    ward = Ward()
    ward.ecg(20, "lead_off", rate=None)
    ward.restart()
    ward.ecg(70)
    assert [what for _, _, what in ward.sent()] == ["raised", "resolved ended"]


def test_replaying_a_resolved_event_changes_nothing():
    ward = Ward()
    ward.ecg(30, rate=130)
    ward.ecg(130)
    before = list(ward.board.events)
    ward.restart()
    for second in range(5, 40):
        ward.feed([report(ward.us(second), rate=130 if second < 30 else 70)])
    assert ward.board.events == before


def test_a_backlog_raises_a_late_alarm_that_hides_no_live_one():
    ward = Ward()
    ward.wait(1000)
    ward.feed([report(ward.us(100), [("vf", ward.us(95))]), report(ward.us(101), [("lead_off", 0)])], late=True)
    [late] = ward.alarms()
    assert (late.late, late.ongoing, (ward.now - late.started_at).seconds) == (True, False, 905)
    ward.ecg(1, "vf")
    assert [what for _, _, what in ward.sent()] == ["raised", "raised"]


def test_a_backlog_that_repeats_a_live_alarm_calls_nobody():
    ward = Ward()
    ward.ecg(20, "vf")
    ward.ecg(5)
    ward.feed([report(ward.us(second), [("vf", ward.us(-3))]) for second in range(25)], late=True)
    assert len(ward.alarms()) == 1


def test_an_event_that_began_in_an_outage_and_goes_on_is_one_alarm_whichever_lane_is_first():
    live_first, backlog_first = Ward(), Ward()
    backlog = [report(live_first.us(second), [("vf", live_first.us(20))]) for second in range(25, 100)]
    for ward in (live_first, backlog_first):
        ward.wait(100)
    backlog_first.feed(backlog, late=True)
    backlog_first.board.acknowledge(backlog_first.alarm("vf"), "nurse", backlog_first.now)
    for ward in (live_first, backlog_first):
        ward.ecg(5, "vf")
    live_first.feed(backlog, late=True)
    for alarm in (live_first.alarm("vf"), backlog_first.alarm("vf")):
        assert (alarm.late, alarm.sounding, alarm.ongoing, alarm.started_at.second) == (False, True, True, 20)
    assert [what for _, _, what in live_first.sent()] == ["raised"]
    assert [what for _, _, what in backlog_first.sent()] == ["raised", "acknowledged", "escalated ongoing"]


RHYTHMS = st.lists(st.sampled_from(["vf", "asystole", "vt", "extreme_tachy", "svt", "pause", "noise"]), max_size=3)
STEPS = st.one_of(
    st.tuples(st.just("ecg"), st.integers(1, 150), RHYTHMS, st.sampled_from([None, 30, 70, 130]), st.booleans()),
    st.tuples(st.just("backlog"), st.integers(0, 600), RHYTHMS, st.booleans()),
    st.tuples(st.sampled_from(["acknowledge", "pause", "undelivered", "wait"]), st.integers(0, 200)),
    st.tuples(st.just("restart")),
)


@settings(max_examples=100, phases=[Phase.explicit, Phase.generate])
@given(st.lists(STEPS, max_size=15))
def test_every_raised_alarm_ends_in_exactly_one_resolution(steps):
    ward = Ward(receivers=[staff("a"), staff("b")], routes=[Route("r", (("a",), ("b",)), escalate_after_s=50)])
    board = ward.board
    for step, *given_ in steps:
        unresolved = [alarm for alarm in ward.alarms() if alarm.is_open]
        alarm = unresolved[given_[0] % len(unresolved)] if unresolved and given_ else None
        if step == "ecg":
            ward.ecg(given_[0], *given_[1], rate=given_[2], settled=given_[3])
        elif step == "backlog":
            at = ward.us(ward.second - given_[0])
            ward.feed([report(at, [(kind, at - 4_000_000) for kind in given_[1]])], late=given_[2])
        elif step == "restart":
            ward.restart()
        elif step == "wait":
            ward.wait(given_[0])
        elif alarm and step == "acknowledge":
            board.acknowledge(alarm, "nurse", ward.now)
        elif alarm and step == "pause" and alarm.state != "acknowledged":
            board.pause(alarm, 120, "nurse", ward.now)
        elif alarm:
            board.undelivered(alarm.id, ward.now)
        open_keys = [(alarm.kind, alarm.late) for alarm in ward.alarms() if alarm.is_open]
        assert len(open_keys) == len(set(open_keys))
    # The patient recovers, and staff answer only what sounds.
    for _ in range(25):
        ward.ecg(2)
        ward.second += 150
        for alarm in ward.alarms():
            if alarm.sounding:
                board.acknowledge(alarm, "nurse", ward.now)

    assert len({message.id for message in board.messages}) == len(board.messages)
    for alarm in ward.alarms():
        events = [event for event in board.events if event.alarm_id == alarm.id]
        counts = Counter(event.event for event in events)
        assert (events[0].event, events[-1].event) == ("raised", "resolved")
        assert counts["raised"] == counts["resolved"] == 1
        assert [event.number for event in events] == list(range(1, len(events) + 1))
        assert counts["acknowledged"] or alarm.priority != "high" or not alarm.announced
        assert alarm.announced or counts["covered"]
        for receiver in ("a", "b", "default"):
            types = [each.type for each in board.messages if (each.alarm_id, each.receiver_id) == (alarm.id, receiver)]
            assert not types or (types[-1] == "alarm.resolved" and types.count("alarm.resolved") == 1)


def test_a_patient_who_comes_back_well_after_an_unmeasured_alarm_raises_no_other():
    ward = Ward()
    ward.ecg(10, "vf")
    ward.board.acknowledge(ward.alarm("vf"), "nurse", ward.now)
    ward.wait(3700)
    ward.ecg(10)
    assert [what for _, _, what in ward.sent()] == ["raised", "acknowledged", "resolved unmeasured"]


def test_an_alarm_that_outlasted_its_unmeasured_forerunner_still_ends():
    ward = Ward()
    ward.measure(5, temperature=39.5)
    ward.wait(3700)
    ward.measure(1, temperature=39.5)
    ward.measure(1, temperature=37.0)
    assert [alarm.ongoing for alarm in ward.alarms()] == [False, False]
