from datetime import UTC, datetime, time

import pytest

from heartward.alarms.limits import Limit
from heartward.alarms.rota import Override, Rota, Shift
from heartward.alarms.routing import Facility, Receiver, Route
from heartward.store import alarm_settings as store
from heartward.store import registry
from heartward.store.database import connect
from heartward.store.registry import Refused

TEAM = Receiver("team", "slack", "https://chat.example/services/hunter2")
NOON = datetime(2027, 1, 1, 12, tzinfo=UTC)


@pytest.fixture
def connection(database_url):
    with connect(database_url) as connection:
        registry.admit(connection, registry.Patient("p1", ward="A"))
        store.save_setting(connection, TEAM, "admin")
        yield connection


def thresholds(connection, **scope):
    return {rule.kind.name: rule.threshold for rule in store.effective_limits(connection, **scope)}


def test_settings_come_back_as_they_were_saved(connection):
    override = Override("team", datetime.fromisoformat("2027-01-01T08:00"), NOON)
    for setting in (
        Rota("r", "Europe/Berlin", (Shift("team", time(19), time(7), ("fri",)),), (override,)),
        Route("r", (("rota:r", "team"), ("default",)), ward="Ward 'A'; --", priorities=("high",)),
        Facility("r", 'St. "Demo" <b>', 52.5, 13.4),
    ):
        store.save_setting(connection, setting, "admin")
        assert store.list_settings(connection, type(setting)) == [setting]
    with pytest.raises(Refused, match="names team"):
        store.remove_setting(connection, Receiver, "team", "admin")
    for kind, name in ((Route, "r"), (Rota, "r"), (Receiver, "team")):
        store.remove_setting(connection, kind, name, "admin")
        assert store.list_settings(connection, kind) == []


def test_a_bad_setting_is_refused_by_its_field_and_the_old_one_stays(connection):
    for setting, field in [
        (Receiver("team", "slack", "chat.example/x"), "address"),
        (Receiver("team", "slack", "http://169.254.0.1/"), "address"),
        (Receiver("team", "email", "a@example.org\r\nBcc: b@example.org"), "address"),
        (Receiver("team", "pigeon", "https://a.example"), "channel"),
        (Receiver("team", "pagerduty", secret="short"), "secret"),
        (Receiver("team", "webhook", "https://a.example", "whsec_"), "secret"),
        (Receiver("team", "webhook", "https://a.example", patient_id="nobody"), "patient_id"),
        (Receiver("team", "webhook", "https://a.example", patient_id="p1", fallback=True), "fallback"),
        (Receiver("default", "webhook", "https://a.example"), "id"),
        (Route("r", (("nobody",),)), "steps"),
        (Route("r", ()), "steps"),
        (Route("r", (("team",),), priorities=()), "priorities"),
        (Route("r", (("team",),), escalate_after_s=float("nan")), "escalate_after_s"),
        (Rota("r", "Mars/Olympus"), "time_zone"),
        (Rota("r", "Europe"), "time_zone"),
        (Rota("r", "UTC", (Shift("team", time(1), time(2), ("someday",)),)), "days"),
        (Rota("r", "UTC", (), (Override("team", NOON, NOON),)), "end"),
        (Facility("f", "Clinic", 95, 0), "latitude"),
        (Facility("f", "Cli\0nic", 5, 0), "name"),
    ]:
        with pytest.raises(Refused) as refusal:
            store.save_setting(connection, setting, "admin")
        assert refusal.value.field == field, setting
    directory = store.read_directory(connection)
    assert (directory.receivers, directory.routes, directory.rotas, directory.facilities) == (
        {"team": TEAM},
        [],
        {},
        [],
    )


def test_contradictory_limits_are_refused_and_the_old_ones_stay(connection):
    store.set_limits(connection, [Limit("brady", patient_id="p1", threshold=70)], "nurse")
    before = store.list_limits(connection)
    for limit, field, words in [
        (Limit("brady", threshold=130), "threshold", "brady (130) and tachy (120)"),
        (Limit("tachy", ward="A", threshold=65), "threshold", "for patient p1"),
        (Limit("low_spo2", threshold=75), "threshold", "extreme_low_spo2 (80)"),
        (Limit("low_spo2", threshold=101), "threshold", "from 50 to 100"),
        (Limit("low_spo2", hysteresis=20), "hysteresis", "never end"),
        (Limit("brady", hysteresis=90), "hysteresis", "wider"),
        (Limit("low_temperature", threshold=40), "threshold", "high_temperature"),
        (Limit("high_weight", priority="low"), "threshold", "needs one"),
        (Limit("tachy", threshold=float("nan")), "threshold", "from"),
        (Limit("tachy", delay_s=-1), "delay_s", "from 0"),
        (Limit("af", threshold=3), "threshold", "has none"),
        (Limit("vf", enabled=False), "enabled", "cannot be turned off"),
        (Limit("hiccups"), "kind", "hiccups"),
        (Limit("tachy", "A", "p1"), "ward", "or neither"),
    ]:
        with pytest.raises(Refused) as refusal:
            store.set_limits(connection, [Limit("pause", enabled=False), limit], "nurse")
        assert (refusal.value.field, words in refusal.value.problem) == (field, True), refusal.value
    assert store.list_limits(connection) == before


def test_a_preset_replaces_the_limits_of_its_scope_only(connection):
    store.set_limits(connection, [Limit("low_spo2", ward="A", threshold=92), Limit("frequent_v", threshold=5)], "nurse")
    store.apply_preset(connection, "resting-60-90", "nurse", ward="A")
    assert {"brady": 60, "tachy": 90, "low_spo2": 88, "frequent_v": 5}.items() <= thresholds(
        connection, patient_id="p1"
    ).items()
    assert thresholds(connection, ward="B")["brady"] == 50
    store.apply_preset(connection, "standard", "nurse", ward="A")
    assert store.list_limits(connection) == [Limit("frequent_v", threshold=5)]
