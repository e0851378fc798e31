from datetime import UTC, datetime

import psycopg
import pytest

from heartward.alarms import links
from heartward.alarms.alarm import Sighting
from heartward.alarms.board import Board
from heartward.alarms.lifecycle import Timing
from heartward.alarms.limits import Limit
from heartward.alarms.routing import Receiver, Route
from heartward.store import alarm_settings, alarms, registry
from heartward.store.database import connect
from heartward.store.registry import Refused


@pytest.fixture
def connection(database_url):
    with connect(database_url) as connection:
        registry.admit(connection, registry.Patient("p1", ward="A"))
        registry.admit(connection, registry.Patient("p2", ward="B"))
        contact = Receiver("son", "email", "son@example.org", patient_id="p1")
        for setting in (contact, Route("family", (("son",),), patient_id="p1")):
            alarm_settings.save_setting(connection, setting, "admin")
        now, board = datetime.now(UTC), Board([], alarm_settings.read_directory(connection), Timing())
        sightings = [
            Sighting("vf", "p1", now, now, True, "high"),
            Sighting("af", "p2", now, now, True, "medium"),
            Sighting("wrong_clock", None, now, now, True, "low", "g1", patients=("p1",)),
        ]
        board.observe(sightings, now)
        with alarms.locked(connection):
            alarms.write(connection, board)
        yield connection


def kinds(connection, **filters):
    return [alarm.kind for alarm in alarms.list_alarms(connection, **filters)]


def test_lists_are_gravest_first_and_keep_to_their_ward_patient_and_period(connection):
    assert kinds(connection, open_only=True) == ["vf", "af", "wrong_clock"]
    assert kinds(connection, wards=["A"]) == kinds(connection, patient_id="p1") == ["vf", "wrong_clock"]
    assert kinds(connection, wards=["B"]) == ["af"]
    assert kinds(connection, wards=[]) == kinds(connection, since=datetime.now(UTC)) == []


def test_every_change_is_in_a_trail_that_cannot_be_rewritten(connection):
    alarm_id = alarms.list_alarms(connection)[0].id
    for seconds in (0, 86_400, float("inf"), float("nan")):
        with pytest.raises(Refused, match="seconds"):
            alarms.pause(connection, alarm_id, "one", seconds)
    paused = alarms.pause(connection, alarm_id, "one")
    alarms.acknowledge(connection, alarm_id, "two")
    assert alarms.acknowledge(connection, alarm_id, "three").acknowledged_by == "two"
    alarms.set_note(connection, alarm_id, "two", "Shocked once.\nIt's over.")
    assert alarms.set_verdict(connection, alarm_id, "four", True).verdict is True
    trail = alarms.trail(connection, alarm_id)
    assert (paused.paused_until - trail[1].at).total_seconds() == 120
    assert [(event.event, event.actor) for event in trail] == [
        ("raised", "heartward"), ("paused", "one"), ("acknowledged", "two"), ("noted", "two"), ("judged", "four"),
    ]  # fmt: skip
    assert [message.type for message in alarms.deliveries(connection, alarm_id)] == [
        "alarm.raised",
        "alarm.acknowledged",
    ]
    for statement in ("UPDATE alarm_events SET actor = ''", "DELETE FROM alarms", "TRUNCATE alarm_events"):
        with pytest.raises(psycopg.Error, match="append-only"):
            connection.execute(statement)


def test_following_a_link_changes_nothing(connection):
    alarm = alarms.list_alarms(connection)[0]
    token = links.sign(
        alarm_settings.read_directory(connection).link_key, links.Link(alarm.id, "son"), datetime.now(UTC)
    )
    assert alarms.follow_link(connection, token) == (alarm, "son (by link)")
    assert alarms.find_alarm(connection, alarm.id) == alarm
    with pytest.raises(Refused, match="not valid"):
        alarms.follow_link(connection, token + "x")


def test_erasing_a_patient_leaves_no_trace_of_them(connection):
    alarm_settings.set_limits(connection, [Limit("af", patient_id="p1", enabled=False)], "nurse")
    registry.discharge(connection, "p1")
    registry.erase(connection, "p1")
    tables = ["alarms", "alarm_events", "alarm_limits", "alarm_setting_changes", "receivers", "routes"]
    everything = str([connection.execute(f"TABLE {table}").fetchall() for table in tables])
    assert "p1" not in everything
    assert "example.org" not in everything
    assert kinds(connection) == ["af", "wrong_clock"]
