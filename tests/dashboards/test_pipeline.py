"""The dashboards with the services running, with them down, and at the edges."""

import asyncio
from datetime import timedelta

import pytest

from heartward.alerting.service import AlertingSettings, run_alerting
from heartward.messages.encoding import encode
from heartward.messages.findings import Condition, Findings, Report
from heartward.messages.pipeline import Readings, Topic
from heartward.runtime.clock import now_us
from heartward.runtime.health import Health
from heartward.store import registry
from heartward.store.database import connect, to_us
from heartward.store.findings import write_status
from heartward.store.retention import Retention
from heartward.store.waveforms import write_waveforms
from heartward.transport.local import LocalLog
from heartward.transport.ports import Record
from heartward.writer.service import run_writer
from tests.dashboards.viewer import ASKED, Viewer
from tests.support.signals import SECOND_US, waveform

METRICS = [name for (_, name), asked in ASKED.items() if "dashboards.metric" in asked.sql]
FLOWS = ("Samples stored a second", "Reports judged a second")


@pytest.fixture
def viewer(role_urls):
    with connect(role_urls["grafana"]) as connection:
        yield Viewer(connection)


@pytest.fixture
def owner(database_url):
    with connect(database_url) as connection:
        yield connection


async def test_every_graph_shows_a_figure_that_the_services_record(role_urls, viewer):
    def highest():
        now = Viewer(viewer.connection)
        rows = {name: [list(row.values())[1] for row in now.rows("pipeline", name)] for name in METRICS}
        return {name: max((each for each in values if each is not None), default=None) for name, values in rows.items()}

    log, stop, health = LocalLog(), asyncio.Event(), Health()
    services = asyncio.gather(
        run_writer(role_urls["writer"], Retention(), log, stop, health),
        run_alerting(AlertingSettings(role_urls["alerting"]), log, stop, health),
    )
    try:
        async with asyncio.timeout(200), log.sink() as sink:
            while None in (figures := await asyncio.to_thread(highest)).values() or not all(map(figures.get, FLOWS)):
                at_us = now_us()
                readings = Readings(at_us, [waveform([0] * 100, at_us)], [], [])
                findings = Findings(
                    False, at_us, [Report("d1", at_us, True, 70, 1, 0, None, [], b"", patient="p1")], []
                )
                batches = {Topic.READINGS: readings, Topic.BACKLOG: readings, Topic.FINDINGS: findings}
                await sink.send([Record(topic, 0, encode(batch)) for topic, batch in batches.items()])
                await asyncio.sleep(0.5)
    finally:
        stop.set()
        await services
    assert len(figures) == 9 and figures["Failed attempts"] == 0
    [states] = viewer.rows("pipeline", "tiles 1")
    assert states["Ingest"] == "NOT RUNNING" and "(" in states["Writer"] and "(" in states["Alerting"]


def test_instances_add_up_and_a_stop_is_a_gap(viewer, owner):
    [(start,)] = owner.execute("SELECT date_trunc('minute', now()) - interval '10 min'")
    seconds = [*range(0, 60, 10), *range(3, 30, 10), *range(90, 120, 10)]
    for name in ("samples_per_s", "failed_deliveries"):
        owner.execute(
            "INSERT INTO pipeline_metrics SELECT %s + unnest(%s) * interval '1 s', 'any', %s, 100",
            [start, seconds, name],
        )
    period = (start, start + timedelta(seconds=119))
    assert viewer.column("Samples", "pipeline", "Samples stored a second", *period) == [200, 100, None, 100]
    assert viewer.column("Failed", "pipeline", "Failed attempts", *period) == [600, 300, None, 300]


def test_with_alerting_down_the_ward_says_so_and_still_shows_an_arrest(viewer, owner):
    at_us = to_us(viewer.now + timedelta(minutes=4))  # ahead, so that it is fresh however slow the machine is
    for patient in ("a", "b"):
        registry.admit(owner, registry.Patient(patient))
    arrest = Report("d", at_us, True, None, 1, 0, None, [Condition("vf", at_us, at_us)], b"", patient="b")
    write_status(owner, [(arrest, at_us)])
    rows = viewer.rows("ward", "Patients, sickest first")
    assert [(row["Status"], row["Rate"]) for row in rows] == [("CHECK RHYTHM", "? (0 s)"), ("NOT WATCHED", None)]
    assert viewer.rows("ward", "tiles 2") == [{"System": "NOT RUNNING: alerting, ingest, writer"}]


def test_two_devices_at_once_draw_one_line(viewer, owner):
    start_us = to_us(viewer.ago(30))
    write_waveforms(owner, [waveform([200] * 500, start_us, patient="calm")])
    write_waveforms(owner, [waveform([400] * 500, start_us + SECOND_US, device="d2", patient="calm")])
    assert viewer.column("ECG", "patient", "ECG, lead ${lead}", viewer.ago(40)) == [1] * 500 + [2] * 250 + [None]


def test_every_query_runs_on_an_empty_database(viewer):
    for board, name in ASKED:
        if ASKED[board, name].panel.get("type") == "table":
            assert viewer.rows(board, name) == [] and ASKED[board, name].panel["fieldConfig"]["defaults"]["noValue"]
        else:
            viewer.ask(board, name)
