"""Every query, under Grafana's role, on what the pipeline stored."""

import contextlib
import itertools
import re
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import psycopg
import pytest

from dashboards import colours
from heartward.operations.grafana import record_console_url
from heartward.store.database import connect
from tests.dashboards import scene
from tests.dashboards.viewer import ASKED, CONSOLE, Viewer, click, colour_of
from tests.support import servers

WARD = ("ward", "Patients, sickest first")
ECG = ("patient", "ECG, lead ${lead}")
OPEN = ("alarms", "Open now")
TYPES = {"timestamptz": "time", "text": "string", **dict.fromkeys(["int4", "int8", "float4", "float8"], "number")}


@pytest.fixture(scope="module")
def viewer(database_server, migrated_template):
    """In one transaction, so that the clock stands still at the scene's end however long the tests take."""
    granted_roles = contextlib.contextmanager(servers.role_urls.__wrapped__)
    with (
        servers.fresh_database(database_server.url, migrated_template) as url,
        granted_roles(url) as urls,
        psycopg.connect(urls["grafana"]) as grafana,
        connect(url) as owner,
    ):
        viewer = Viewer(grafana)
        scene.play(owner, viewer.now)
        record_console_url(owner, CONSOLE + "/")
        yield viewer


def at(viewer, second):
    return viewer.ago(scene.SECONDS - second)


def known(values):
    return [value for value in values if value is not None]


def runs(values):
    return [value for value, _ in itertools.groupby(values)]


@pytest.mark.parametrize(("board", "name"), ASKED)
@pytest.mark.parametrize("seconds", [30, 3600, 86400 * 400])
def test_a_query_has_the_shape_that_its_panel_needs(viewer, board, name, seconds):
    cursor, panel = viewer.ask(board, name, viewer.ago(seconds)), ASKED[board, name].panel
    kinds = {column.name: TYPES[column.type_display] for column in cursor.description}
    rows = cursor.fetchall()
    assert len(kinds) == len(cursor.description), "two columns share a name"
    assert scene.SECRET not in str(rows) and "nurse-login" not in str(rows)
    if name.startswith("variable"):
        assert list(kinds) in (["__text", "__value"], ["url"]) and set(kinds.values()) == {"string"} and rows
    elif not panel:
        assert kinds == {"time": "time", "timeEnd": "time", "text": "string", "tags": "string"}
    elif panel["type"] in ("timeseries", "state-timeline"):
        assert next(iter(kinds)) == "time" and kinds.pop("time") == "time"
        assert set(kinds.values()) == {"number" if panel["type"] == "timeseries" else "string"}
        times = [row["time"] for row in rows]
        assert times == sorted(set(times))
        assert len(rows) <= (30 * 250 + 1 if "timeFrom" in panel else 1100)
    elif panel["type"] == "stat":
        assert len(rows) == 1
    elif panel["type"] == "geomap":
        [layer] = panel["options"]["layers"]
        fields = [
            layer["location"]["latitude"],
            layer["location"]["longitude"],
            layer["config"]["style"]["size"]["field"],
        ]
        assert {kinds[field] for field in fields} == {"number"}


def test_overrides_and_links_name_columns_that_exist(viewer):
    for board, name in ASKED:
        if panel := ASKED[board, name].panel:
            cursors = [viewer.ask(*key) for key, asked in ASKED.items() if asked.panel is panel]
            columns = {column.name: column.type_display for cursor in cursors for column in cursor.description}
            overrides = panel["fieldConfig"]["overrides"]
            assert {each["matcher"]["options"] for each in overrides if each["matcher"]["id"] == "byName"} <= set(
                columns
            )
            assert {columns[used] for used in re.findall(r"__data\.fields\.(\w+)", str(overrides))} <= {"text"}


def test_the_ward_puts_the_sickest_first(viewer):
    rows = viewer.rows(*WARD)
    assert [(row["patient_id"], row["Status"], row["Open alarms"]) for row in rows] == [
        ("arrest", "HIGH", "Asystole"),
        ("silent", "MEDIUM", "Gateway offline"),
        ("bare", "NOT WATCHED", None),
        ("hypoxic", "MEDIUM, acknowledged", "Low SpO2"),
        ("calm", "No alarm", None),
        ("recovered", "No alarm", None),
    ]
    shades = [colour_of(*WARD, "Status", row["Status"]) for row in rows]
    assert shades[:3] == [colours.HIGH, colours.MEDIUM, colours.UNWATCHED] and shades[4] is None
    [counts] = viewer.rows("ward", "tiles 1")
    assert counts == {"High": 1, "Medium": 2, "Not watched": 2, "Patients": 6, "As of": viewer.now}
    assert viewer.rows("ward", "tiles 2") == [{"System": "ALARM: Delivery failing"}]


def test_every_number_shows_its_age_and_greys_out_when_stale(viewer):
    cells = {
        row["patient_id"]: [row["Rate"], row["SpO2"], row["Rhythm"], row["Data age"]] for row in viewer.rows(*WARD)
    }
    assert cells["calm"] == ["72 (0 s)", "98% (1 s)", "No finding (0 s)", "0 s"]
    assert cells["silent"] == ["90 (stale, 90 s)", None, "No finding (stale, 90 s)", "90 s"]
    assert cells["hypoxic"] == ["101 (1 s)", "84% (1 s)", None, "1 s"]
    assert cells["recovered"][0] == "81 pulse (1 s)"
    assert cells["bare"] == [None, None, None, "no data"]
    assert cells["arrest"][2].startswith("Asystole") and colour_of(*WARD, "Rhythm", cells["arrest"][2]) == "red"
    for column, index in (("Rate", 0), ("Rhythm", 2)):
        assert colour_of(*WARD, column, cells["silent"][index]) == colours.GREY
        assert colour_of(*WARD, column, cells["calm"][index]) is None


def test_names_stay_text_and_an_odd_ward_can_be_chosen(viewer):
    wards = {row["__text"]: row["__value"] for row in viewer.rows("ward", "variable ward")}
    assert list(wards) == ["All wards", "A", scene.ODD_WARD]
    assert viewer.column("patient_id", *WARD, ward=wards[scene.ODD_WARD]) == ["hypoxic"]
    assert viewer.column("Who", *OPEN, ward=wards[scene.ODD_WARD]) == ["pager", "far, 1 affected", "hypoxic"]
    assert viewer.column("Device", "devices", "Nodes, worst first", ward=wards[scene.ODD_WARD]) == [
        "d-hypoxic",
        "d-spare",
    ]
    assert viewer.column("Gateway", "devices", "Gateways, worst first", ward=wards[scene.ODD_WARD]) == ["near"]
    assert scene.ODD_NAME in viewer.column("Patient", *WARD, ward=wards["A"])
    for key in ASKED:
        if "${patient" in ASKED[key].sql:
            rows = viewer.rows(*key, patient="calm' OR 'a' = 'a")
            assert {value for row in rows for name, value in row.items() if name != "time"} <= {None, "Not analysed"}


def test_anyone_with_data_can_be_chosen_and_the_admitted_come_first(viewer):
    chosen = viewer.column("__value", "patient", "variable patient")
    assert set(chosen[:6]) == set(viewer.column("patient_id", *WARD)) and chosen[6] == "gone"
    assert "device:d-spare" in chosen
    assert viewer.column("Status now", "patient", "tiles 1", patient="gone") == ["Not admitted"]
    [present] = viewer.rows("patient", "tiles 1")
    assert list(present.values())[:6] == [
        scene.ODD_NAME,
        "A, 1",
        "No alarm",
        "72 (0 s)",
        "98% (1 s)",
        "No finding (0 s)",
    ]


@pytest.mark.parametrize(("where", "column"), [(WARD, "Open alarms"), (OPEN, "Strip")])
def test_one_click_shows_the_ecg_behind_an_alarm(viewer, where, column):
    url = urlsplit(click(*where, column, viewer.rows(*where)[0]))
    given = dict(parse_qsl(url.query))
    assert url.path == "/d/heartward-patient" and given["var-patient"] == "arrest"
    period = [datetime.fromtimestamp(int(given[end]) / 1000, UTC) for end in ("from", "to")]
    rows = viewer.rows(*ECG, *period, patient="arrest")
    before = known(row["ECG"] for row in rows if row["time"] < at(viewer, scene.ARREST_S))
    after = known(row["ECG"] for row in rows if row["time"] > at(viewer, scene.ARREST_S))
    assert len(before) > 5 * 250 and max(before) > 1 and len(after) > 10 * 250 and max(after) < 0.05
    [marked] = viewer.rows("patient", "High alarms", *period, patient="arrest")
    assert marked["text"] == "Asystole" and period[0] < marked["time"] < period[1] and marked["timeEnd"] == viewer.now


def test_links_to_the_console_use_its_recorded_address(viewer):
    assert viewer.column("url", "alarms", "variable console") == [CONSOLE]
    row = viewer.rows(*OPEN)[0]
    assert row["Console"] == "Acknowledge" and click(*OPEN, "Console", row) == f"{CONSOLE}/alarms/{row['alarm_id']}"


@pytest.mark.parametrize("lead", [1, 2])
def test_the_ecg_is_what_was_sent_and_a_gap_is_a_gap(viewer, lead):
    rows = viewer.rows(*ECG, at(viewer, 95), at(viewer, 115), lead=str(lead))
    sent = scene.CALM[:, lead - 1] * 0.005
    expected = [*sent[95 * 250 : scene.GAP.start * 250], np.nan, *sent[scene.GAP.stop * 250 : 115 * 250]]
    np.testing.assert_allclose(np.array([row["ECG"] for row in rows], float), expected)
    assert [row["time"] for row in rows[1250:1252]] == [at(viewer, scene.GAP.start), at(viewer, scene.GAP.stop)]
    assert viewer.rows(*ECG, at(viewer, 95), at(viewer, 115), lead="3") == []


def test_beats_are_labelled_where_they_peak_and_the_pleth_is_drawn(viewer):
    period = (at(viewer, 60), at(viewer, 70))
    beats = viewer.rows("patient", ECG[1] + " B", *period)
    assert [row["Normal"] for row in beats] == [1] * 12 and not any(row["Ventricular"] for row in beats)
    seconds = [(row["time"] - at(viewer, 0)).total_seconds() for row in beats]
    np.testing.assert_allclose(seconds, 60.3 + np.arange(12) / 1.2, atol=0.05)
    np.testing.assert_allclose(viewer.column("Pleth", "patient", "Pleth", *period), scene.PLETH[3000:3500] * 0.005)


def test_a_long_period_unpacks_nothing_and_says_so(viewer):
    assert len(viewer.rows(*ECG, at(viewer, 0), at(viewer, 60))) == 60 * 250
    for name in (ECG[1], ECG[1] + " B", "Pleth"):
        assert viewer.rows("patient", name, at(viewer, 0), at(viewer, 61)) == []
        assert "zoom in" in ASKED["patient", name].panel["fieldConfig"]["defaults"]["noValue"]


@pytest.mark.parametrize(("hours", "step_s"), [(3, 10), (24, 600), (24 * 30, 3000)])
def test_trends_hold_the_same_values_at_every_scale(viewer, hours, step_s):
    def values(name, column):
        return known(viewer.column(column, "patient", name, viewer.ago(hours * 3600)))

    rates = viewer.rows("patient", "Heart rate", viewer.ago(hours * 3600))
    assert rates[1]["time"] - rates[0]["time"] == timedelta(seconds=step_s) and rates[0]["ECG"] is None
    for name, column, expected, within in [
        ("Heart rate", "ECG", 72, 2),
        ("Heart rate B", "Pulse", 71, 0),
        ("SpO2", "SpO2", 97, 1),
        ("Ectopic beats a minute", "Ventricular", 0, 0),
        ("AF burden and coverage", "In AF", 0, 0),
        ("Blood pressure", "Systolic", 120, 0),
        ("Blood pressure B", "Diastolic", 80, 0),
        ("Temperature", "Temperature", 36.6, 0),
        ("Breathing rate", "Respiration", 14, 0),
        ("Blood sugar", "Glucose", 99, 0),
    ]:
        found = values(name, column)
        assert found and max(abs(value - expected) for value in found) <= within, (name, found)
    assert (min(values("SpO2", "Lowest")), max(values("SpO2", "Highest"))) == (96, 98)


def test_a_trend_stops_where_the_signal_did(viewer):
    rows = viewer.rows("patient", "Heart rate", viewer.ago(300), patient="silent")
    assert runs(row["ECG"] is None for row in rows) == [True, False, True]
    assert max(row["time"] for row in rows if row["ECG"]) < at(viewer, scene.SILENT_FROM_S)
    assert viewer.column("Analysed", "patient", "AF burden and coverage", at(viewer, 40), at(viewer, 50))[0] > 0.95


def test_the_timeline_shows_episodes_and_gaps_at_their_times(viewer):
    rows = viewer.rows("patient", "Rhythm", at(viewer, 60), patient="arrest")
    assert runs(row["Rhythm"] for row in rows)[0] == "No finding" and rows[-1]["Rhythm"] == "Asystole"
    began = next(row["time"] for row in rows if row["Rhythm"] == "Asystole")
    assert abs(began - at(viewer, scene.ARREST_S)) < timedelta(seconds=2)
    gap = [row["time"] for row in viewer.rows("patient", "Rhythm", at(viewer, 60)) if row["Signal"] == "Gap"]
    assert abs(gap[0] - at(viewer, scene.GAP.start)) + abs(gap[-1] - at(viewer, scene.GAP.stop)) < timedelta(seconds=1)
    assert "Asystole" in viewer.column("Rhythm", "patient", "Rhythm", viewer.ago(7 * 86400), patient="arrest")
    lost = viewer.rows("patient", "Rhythm", at(viewer, 80), at(viewer, 110), patient="silent")
    assert {(row["Rhythm"], row["Signal"]) for row in lost} == {(None, "Not analysed")}


def test_latest_values_list_every_signal(viewer):
    values = {row["Signal"]: row["Value"] for row in viewer.rows("patient", "Latest values")}
    assert values["Temperature"] == "36.6 (2 min)" and values["Posture"] == "<b>lying</b> (2 min)"
    assert values["Respiration"] == "14 (stale, 2 min)" and values["SpO2"] == "98 (1 s)"


def test_alarm_figures(viewer):
    [figures] = viewer.rows("alarms", "tiles 1")
    days = 5 * scene.SECONDS / 86400
    assert figures == {
        "Alarms in this period": 6,  # one is the bradycardia that the asystole covers
        "Per patient-day": pytest.approx(4 / days),
        "Audible per patient-day": pytest.approx(3 / days),
        "Median time to acknowledge": scene.ANSWER_S,
        "Audible, not acknowledged": 3,
        "False, of those judged": 1,
        "As of": viewer.now,
    }
    raised = viewer.rows("alarms", "Alarms raised")
    assert [sum(row[priority] for row in raised) for priority in ("High", "Medium", "Low")] == [1, 5, 0]
    assert set(known(viewer.column("Medium", "alarms", "Median time to acknowledge"))) == {scene.ANSWER_S}
    assert list(viewer.rows("alarms", "Noisiest kinds")[0].values()) == ["Low SpO2", 2, 2, 1]
    sources = {row["Who"]: (row["Alarm"], row["Judged false"]) for row in viewer.rows("alarms", "Noisiest sources")}
    assert len(sources) == 5 and sources["recovered"] == ("Low SpO2", 1)
    [before] = viewer.rows("alarms", "tiles 1", viewer.ago(7200), viewer.ago(3600))
    assert (before["Alarms in this period"], before["Per patient-day"]) == (0, None)


def test_open_alarms_show_in_any_period_and_past_ones_in_their_own(viewer):
    long_ago = (viewer.ago(7200), viewer.ago(3600))
    assert len(viewer.rows(*OPEN, *long_ago)) == 5 and viewer.rows("alarms", "Past", *long_ago) == []
    [past] = viewer.rows("alarms", "Past")
    shown = [past[column] for column in ("Status", "Who", "Worst", "Acknowledged in", "Verdict", "Began")]
    assert shown == ["MEDIUM, resolved", "recovered", 84, "12 s", "False", at(viewer, 0)]
    assert viewer.column("Alarm", "patient", "Alarms", patient="recovered") == ["Low SpO2"]
    assert viewer.column("Alarm", "patient", "Alarms", *long_ago, patient="arrest") == [
        "Bradycardia (covered)",
        "Asystole",
    ]
    assert viewer.rows("patient", "Medium alarms", viewer.ago(30), patient="recovered") == []


def test_devices(viewer):
    nodes = {row["Device"]: row for row in viewer.rows("devices", "Nodes, worst first")}
    assert [(device, row["State"]) for device, row in nodes.items()][:3] == [
        ("d-silent", "Silent"),
        ("d-hypoxic", "Low battery"),
        ("d-recovered", "Losing packets"),
    ]
    assert [nodes["d-calm"][name] for name in ("Battery", "Signal", "Loss")] == [
        "3.05 V, ok (0 s)",
        "-61 dBm (0 s)",
        "0.2% (0 s)",
    ]
    assert nodes["d-silent"]["Signal"] == "-61 dBm (stale, 90 s)"
    assert [list(row.values())[:6] for row in viewer.rows("devices", "Gateways, worst first")] == [
        ["Offline", "far", 1, "90 s", "4 s (stale, 90 s)", "25% (stale, 90 s)"],
        ["OK", "near", 4, "0 s", "4 s (0 s)", "25% (0 s)"],
    ]
    assert list(viewer.rows("devices", "tiles 1")[0].values())[:5] == [1, 1, 1, 1, 5]
    places = viewer.rows("devices", "Where the nodes are")
    assert [(row["latitude"], row["longitude"], row["Trouble"]) for row in places] == [(52, 1, 0), (48, 2, 2)]


def test_failed_deliveries_and_the_systems_alarms(viewer):
    failed = viewer.rows("pipeline", "Failed deliveries")
    assert [(row["Outcome"], row["Receiver"], row["Attempts"]) for row in failed] == [
        ("Still trying", "pager", 2),
        ("Given up", "pager", 7),
    ]
    alarms = viewer.rows("pipeline", "Alarms of the system and gateways")
    assert {(row["Alarm"], row["Strip"]) for row in alarms} == {("Gateway offline", None), ("Delivery failing", None)}


def test_no_view_holds_a_secret_or_a_user_and_none_can_be_written(viewer):
    connection = viewer.connection
    views = connection.execute("SELECT table_name FROM information_schema.tables WHERE table_schema = 'dashboards'")
    everything = str([connection.execute(f"TABLE dashboards.{view}").fetchall() for (view,) in views.fetchall()])
    assert "pager" in everything and scene.SECRET not in everything and "nurse-login" not in everything
    for statement in ("UPDATE dashboards.console SET url = ''", "DELETE FROM dashboards.deliveries", "TABLE patients"):
        with pytest.raises(psycopg.errors.InsufficientPrivilege), connection.transaction():
            connection.execute(statement)
