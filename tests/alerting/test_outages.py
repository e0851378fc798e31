"""The database, the worker or alerting itself goes away."""

import asyncio
import contextlib
import random
import signal
import threading
from collections import defaultdict

import pytest

from heartward.alarms.routing import Route
from heartward.alarms.watchdog import Patience
from heartward.messages.encoding import encode
from heartward.messages.findings import Findings
from heartward.messages.pipeline import Topic, partition_of
from heartward.runtime.clock import now_us
from heartward.store import alarm_keeping, alarms, registry
from heartward.store.database import connect
from heartward.store.progress import record_progress
from heartward.transport.kafka import KafkaLog
from heartward.transport.ports import Record
from loadtest.processes import wait_for
from tests.support.alarms import report

HASTY = Patience(unseen_s=2, ingest_s=30, gateway_s=30, device_s=30, lag_s=1, database_s=0.5, look_every_s=0.2)


def recorded(alerting, kind):
    found = [alarm for alarm in alarms.list_alarms(alerting.connection) if alarm.kind == kind]
    done = found and all(each.outcome == "delivered" for each in alarms.deliveries(alerting.connection, found[0].id))
    return found if done else None


def test_with_the_database_down_an_alarm_goes_down_its_route_and_is_recorded_afterwards_under_the_same_ids(alerting):
    team = alerting.receiver("team")
    alerting.save(Route("ward", (("team",),), ward="A", escalate_after_s=1))
    alerting.start(patience=Patience(unseen_s=600, database_s=0.5, look_every_s=0.2))
    with alerting.database_down():
        alerting.state("vf")
        alarm_id = team.wait_for(kind="vf")["id"]
        alerting.default.wait_for("alarm.escalated", id=alarm_id)
        alerting.default.wait_for(kind="database_down")
    [alarm] = wait_for(lambda: recorded(alerting, "vf"), "the record")
    assert alarm.id == alarm_id
    assert [event.event for event in alarms.trail(alerting.connection, alarm_id)] == ["raised", "escalated"]
    alerting.default.wait_for("alarm.resolved", kind="database_down")
    sent = [
        each.headers["webhook-id"]
        for each in team.requests + alerting.default.requests
        if alarm_id.encode() in each.body
    ]
    assert sorted(sent) == sorted(message.id for message in alarms.deliveries(alerting.connection, alarm_id))


def test_a_database_that_hangs_holds_up_no_alarm(alerting):
    alerting.start()
    with alerting.connection.transaction():
        alerting.connection.execute("LOCK alarms")
        alerting.state("asystole")
        alarm_id = alerting.default.wait_for(kind="asystole")["id"]
    assert [alarm.id for alarm in wait_for(lambda: recorded(alerting, "asystole"), "the record")] == [alarm_id]
    assert len(alerting.default.requests) == 1


def test_stopping_with_the_database_down_loses_nothing(alerting):
    alerting.start()
    with alerting.database_down():
        alerting.state("vf")
        alarm_id = alerting.default.wait_for(kind="vf")["id"]
        alerting.stop()
    alerting.start()
    assert [alarm.id for alarm in wait_for(lambda: recorded(alerting, "vf"), "the record")] == [alarm_id]
    assert len({request.headers["webhook-id"] for request in alerting.default.requests}) == 1


def test_an_alarm_from_before_a_restart_is_ended_by_the_first_report_without_it(alerting):
    alerting.start()
    alerting.state("af")
    alarm_id = alerting.default.wait_for(kind="af")["id"]
    wait_for(lambda: recorded(alerting, "af"), "the record")
    alerting.stop()
    alerting.start()
    wait_for(lambda: alerting.state() or not alarms.find_alarm(alerting.connection, alarm_id).ongoing, "its end")
    assert len(alerting.default.webhooks("alarm.raised")) == 1


@pytest.mark.parametrize("last_words", ["SELECT", "BEGIN"])
def test_an_instance_that_freezes_on_duty_is_relieved(role_urls, monkeypatch, last_words):
    with contextlib.closing(connect(role_urls["alerting"])) as frozen, connect(role_urls["alerting"]) as standby:
        duties = [alarm_keeping.read_news(each, None, 0).on_duty for each in (frozen, standby, frozen)]
        assert duties == [True, False, True]
        frozen.execute(last_words)
        monkeypatch.setattr(alarm_keeping, "FROZEN_S", 0.2)
        wait_for(lambda: alarm_keeping.read_news(standby, None, 0).on_duty, "the duty", 30)


class Pipeline:
    """Does what ingest, the writer and the worker would, for as long as each is in `alive`."""

    def __init__(self, alerting, patients):
        self.alive, self.lag_s, self._alerting, self._patients = {"ingest", "worker"}, 0, alerting, patients
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run)
        for patient in patients:
            registry.admit(alerting.connection, registry.Patient(patient, ward="A"))
            registry.assign(alerting.connection, f"d-{patient}", patient)
        alerting.connection.execute("UPDATE devices SET gateway_id = 'g1'; INSERT INTO gateways VALUES ('g1', true)")

    def _run(self):
        with connect(self._alerting.database_url) as connection:
            while not self._stop.wait(0.1):
                record_progress(connection, "ingest")
                record_progress(connection, "writer")
                if "ingest" in self.alive:
                    connection.execute("UPDATE devices SET heard_at = now(); UPDATE gateways SET seen_at = now()")
                if "worker" in self.alive:
                    self._alerting.feed([report(now_us(), patient=each) for each in self._patients], lag_s=self.lag_s)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()


def test_a_dead_worker_is_one_alarm_that_lists_the_patients_and_stops_the_heartbeat(alerting, endpoint):
    monitor, team, patients = endpoint(), alerting.receiver("team"), [f"q{number}" for number in range(20)]
    alerting.save(Route("ward", (("team",),), ward="A"))
    pipeline = Pipeline(alerting, patients)
    alerting.start(patience=HASTY, heartbeat_url=monitor.url, heartbeat_every_s=0.1)
    with pipeline:
        monitor.wait(3)
        pipeline.alive.remove("worker")
        data = team.wait_for(kind="not_analysed")
        assert (data["patient_id"], data["priority"], data["patients"]) == (None, "high", sorted(patients))
        alarms.acknowledge(alerting.connection, data["id"], "operator")
        team.wait_for("alarm.acknowledged", id=data["id"])
        beats = len(monitor.requests)
        looks, last_look = set(), "SELECT seen_at FROM alerting_instances"
        wait_for(lambda: looks.update(alerting.connection.execute(last_look)) or len(looks) > 5, "some more looks")
        assert len(monitor.requests) == beats
        pipeline.alive.add("worker")
        team.wait_for("alarm.resolved", id=data["id"])
        monitor.wait(beats + 1)
    assert {each["kind"] for each in team.webhooks()} == {"not_analysed"}


def test_the_watchdog_reads_what_ingest_writes(alerting):
    pipeline = Pipeline(alerting, ["q1", "q2"])
    alerting.connection.execute("""
        UPDATE devices SET battery = 'low' WHERE id = 'd-q1';
        UPDATE gateways SET clock_error_s = -500;
        INSERT INTO devices (id, gateway_id) VALUES ('stray', 'g1');
        INSERT INTO dropped_periods VALUES ('g1', now() - interval '2 days', now() - interval '1 day')""")
    pipeline.lag_s = 1.4
    alerting.start(patience=HASTY)
    with pipeline:
        alerting.default.wait_for(kind="low_battery", patient_id="q1")
        alerting.default.wait_for(kind="wrong_clock", subject="g1", detail="500 s behind")
        alerting.default.wait_for(kind="unassigned_device", patient_id="device:stray")
        alerting.default.wait_for(kind="overload")
        alerting.default.wait_for("alarm.resolved", kind="data_dropped")
        pipeline.alive.clear()
        alerting.connection.execute(
            "UPDATE gateways SET online = false; UPDATE devices SET heard_at = now() - interval '1 min'"
        )
        alerting.default.wait_for(kind="gateway_offline", patients=["q1", "q2"])
    assert len(alerting.default.webhooks("alarm.raised", kind="data_dropped")) == 1


async def plant(kafka, events):
    """Each event is restated in several records, as the worker would."""
    async with KafkaLog(kafka).sink() as sink:
        for _ in range(3):
            for patient, start_us in events.items():
                findings = Findings(False, now_us(), [report(now_us(), [("vf", start_us)], patient)], [])
                await sink.send([Record(Topic.FINDINGS, partition_of(patient, sink.partitions), encode(findings))])


@pytest.mark.timeout(400)
def test_two_instances_that_are_killed_and_frozen_at_random_lose_no_alarm_and_make_no_second_id(cluster, receiver):
    chance, events = random.Random(4), {}
    cluster.start("alerting", "alerting-2")
    for turn, victim in enumerate(["alerting", "alerting-2", "alerting"]):
        fresh = {f"p{turn}-{number}": now_us() for number in range(40)}
        events |= fresh
        process = cluster.services[victim]
        blow = threading.Timer(
            chance.uniform(0.05, 0.4), process.send, [signal.SIGKILL if turn < 2 else signal.SIGSTOP]
        )
        blow.start()
        asyncio.run(plant(cluster.kafka, fresh))
        blow.join()
        if turn < 2:
            process.wait()
            cluster.start(victim)
    try:
        wait_for(lambda: {call.data["patient_id"] for call in receiver.matching(kind="vf")} == set(events), "all", 120)
    finally:
        process.send(signal.SIGCONT)
    with connect(cluster.database_url) as connection:
        pending = "SELECT FROM alarm_outbox WHERE outcome = 'pending'"
        wait_for(lambda: not connection.execute(pending).rowcount, "an empty outbox")
        stored = connection.execute("SELECT patient_id, id FROM alarms WHERE kind = 'vf'").fetchall()
    ids = defaultdict(set)
    for call in receiver.matching(kind="vf"):
        ids[call.data["patient_id"], call.data["id"]].add(call.message_id)
    assert sorted(ids) == sorted(stored)
    assert len(stored) == len(events)
    assert {len(each) for each in ids.values()} == {1}
    assert not receiver.rejected
