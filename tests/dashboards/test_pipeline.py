"""The dashboards against running services, which alone know what they call their figures, and against services that are down."""

from datetime import timedelta

import pytest

from heartward.messages.findings import Condition, Report
from heartward.store import registry
from heartward.store.database import connect, to_us
from heartward.store.findings import write_status
from heartward.store.waveforms import write_waveforms
from loadtest.processes import wait_for
from tests.dashboards.viewer import ASKED, Viewer
from tests.support.signals import SECOND_US, waveform

METRICS = [
    name for (board, name), asked in ASKED.items() if "dashboards.metric" in asked.sql and "backlog" not in asked.sql
]


@pytest.fixture
def viewer(role_urls):
    with connect(role_urls["grafana"]) as connection:
        yield Viewer(connection)


@pytest.fixture
def owner(database_url):
    with connect(database_url) as connection:
        yield connection


def test_a_running_cluster_fills_the_pipeline_and_the_ward(cluster, processes, tmp_path):
    cluster.start()
    processes.start("simulate", "--bridge", "--spool", tmp_path / "spool", env=cluster.env)
    with connect(cluster.database_url) as connection:

        def highest(name):
            rows = Viewer(connection).rows("pipeline", name)
            return max((value for _, value in map(dict.values, rows) if value is not None), default=None)

        wait_for(lambda: None not in map(highest, METRICS) and highest("Reports judged a second"), "figures")
        assert wait_for(lambda: highest("Samples stored a second"), "stored samples") > 10
        viewer = Viewer(connection)
        assert all(state.startswith("Running") for state in list(viewer.rows("pipeline", "tiles 1")[0].values())[:3])
        wait_for(lambda: viewer.rows("ward", "tiles 1")[0].items() >= {"Patients": 5, "Not watched": 0}.items(), "five")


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
    now_us = to_us(viewer.now + timedelta(minutes=4))  # ahead, so that it is fresh however slow the machine is
    for patient in ("a", "b"):
        registry.admit(owner, registry.Patient(patient))
    arrest = Report("d", now_us, True, None, 1, 0, None, [Condition("vf", now_us, now_us)], b"", patient="b")
    write_status(owner, [(arrest, now_us)])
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
