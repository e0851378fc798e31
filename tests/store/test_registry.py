import numpy as np
import pytest

from heartward.messages.findings import BEAT, Condition, Report, Trend
from heartward.messages.readings import Measurement
from heartward.runtime.clock import now_us
from heartward.store import registry
from heartward.store.database import connect, from_us
from heartward.store.embedded import embedded_postgres
from heartward.store.findings import write_measurements, write_reports, write_status
from heartward.store.gateways import read_directory, registry_version
from heartward.store.migrate import migrate
from heartward.store.registry import Patient, Refused
from heartward.store.retention import Retention, expire
from heartward.store.waveforms import read_waveforms, write_waveforms
from tests.support.signals import SECOND_US, in_pieces

DAY_US = 86_400 * SECOND_US


@pytest.fixture
def connection(database_url):
    with connect(database_url) as opened:
        yield opened


@pytest.fixture(params=["cluster", "embedded"])
def either_database(request, tmp_path):
    if request.param == "cluster":
        yield request.getfixturevalue("connection")
    else:
        with embedded_postgres(tmp_path) as postgres, connect(postgres.url) as opened:
            migrate(postgres.url)
            yield opened


def monitor_for_ten_minutes(connection, patient, start_us):
    """Leaves a row in every table of signals, and an alarm half way through."""
    write_waveforms(connection, in_pieces(np.arange(150_000) % 1000, 2500, start_us, patient=patient))
    beats = np.array([(start_us, b"N", 0, 80, 20, 20)], BEAT).tobytes()
    trend = Trend(start_us, 10, 0, 0, 1, 0, 0, 60, 60, 60, None, None)
    report = Report("d1", start_us, True, 60, 1, 0, None, [Condition("af", start_us, start_us)], beats, trend, patient)
    write_reports(connection, [report])
    write_status(connection, [(report, start_us)])
    write_measurements(connection, [Measurement("d1", "spo2", start_us, 97.0, patient)])
    connection.execute(
        """
        INSERT INTO alarms (id, patient_id, subject, patients, kind, category, priority, state, late, started_at,
            last_at, raised_at, stated_at, resolved_at, occurrences, vitals, detail, announced, told, step, note,
            changes, revision)
        SELECT gen_random_uuid(), %(patient)s, '', '{}', 'vf', 'clinical', 'high', 'resolved', false, t, t, t, t, t,
            1, '{}', '', true, '{}', 0, '', 1, 1
        FROM (SELECT %(at)s::timestamptz AS t) AS given;
        """,
        {"patient": patient, "at": from_us(start_us + 300 * SECOND_US)},
    )
    connection.execute(
        "INSERT INTO alarm_events SELECT id, 1, now(), 'raised', 'raised', 'heartward', '' FROM alarms"
        " ON CONFLICT DO NOTHING"
    )


def tables_that_mention(connection, text):
    tables = connection.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").fetchall()
    query = "SELECT FROM {} AS whole_row WHERE whole_row::text LIKE %s LIMIT 1"
    return {name for (name,) in tables if connection.execute(query.format(name), [f"%{text}%"]).rowcount}


def test_a_device_has_one_wearer_at_a_time_and_a_history(connection):
    for patient in ("a", "b"):
        registry.admit(connection, Patient(patient))
    version = registry_version(connection)
    registry.assign(connection, "d1", "a")
    assert registry_version(connection) > version
    with pytest.raises(Refused, match="another patient"):
        registry.assign(connection, "d1", "b")
    registry.discharge(connection, "a")
    registry.assign(connection, "d1", "b")
    _, [(_, _, handed_back_us, first), (_, handed_on_us, still, second)] = read_directory(connection)
    assert (first, second, still) == ("a", "b", None)
    assert handed_back_us <= handed_on_us
    with pytest.raises(Refused, match="no admitted patient"):
        registry.assign(connection, "d2", "a")


@pytest.mark.parametrize(
    ("patient", "field"),
    [
        (Patient("device:1"), "id"),
        (Patient("a\n"), "id"),
        (Patient("a", name="x" * 201), "name"),
        (Patient("a", ward="a\0"), "ward"),
        (Patient("a", latitude=float("nan"), longitude=0), "latitude"),
        (Patient("a", latitude=1), "longitude"),
    ],
)
def test_a_wrong_field_is_named(patient, field):
    with pytest.raises(Refused) as refusal:
        patient.check()
    assert refusal.value.field == field


def test_erasing_leaves_no_trace_of_one_patient_and_all_of_another(connection, processes, database_url):
    env = {"HEARTWARD_DATABASE_URL": database_url}
    for patient in ("forgotten", "remembered"):
        registry.admit(connection, Patient(patient, name="[b]O'Name"))
        registry.assign(connection, f"device-{len(patient)}", patient)
        monitor_for_ten_minutes(connection, patient, now_us() - DAY_US)
    before = tables_that_mention(connection, "remembered")
    assert "still admitted" in processes.run("patient", "erase", "forgotten", "--yes", env=env).stderr
    registry.discharge(connection, "forgotten")
    assert processes.run("patient", "erase", "forgotten", "--yes", env=env).returncode == 0
    assert tables_that_mention(connection, "forgotten") == set()
    assert tables_that_mention(connection, "remembered") == before > {"alarms", "streams", "trends"}
    assert connection.execute("SELECT sum(samples) FROM waveform_blocks").fetchone() == (150_000,)
    assert connection.execute("SELECT count(*) FROM alarm_events").fetchone() == (1,)
    assert "[b]O'Name" in processes.run("patient", "list", env=env).stdout


def test_each_kind_has_its_retention_and_strips_outlive_the_waveform(either_database):
    connection, old_us, new_us = either_database, now_us() - 40 * DAY_US, now_us() - DAY_US
    for start_us in (old_us, new_us):
        monitor_for_ten_minutes(connection, "p1", start_us)

    def seconds_kept(start_us):
        runs = list(read_waveforms(connection, "p1", "ecg", start_us, start_us + DAY_US))
        return [(edge - start_us) / SECOND_US for edge in (runs[0].start_us, runs[-1].end_us)] if runs else []

    def rows(table):
        return connection.execute(f"SELECT FROM {table}").rowcount

    expire(connection, Retention(waveforms=30, beats=30))
    first, last = seconds_kept(old_us)
    assert 220 <= first <= 240
    assert 360 <= last <= 380
    assert seconds_kept(new_us) == [0, 600]
    assert (rows("beat_blocks"), rows("trends"), rows("measurements")) == (1, 2, 2)
    expire(connection, Retention(strips=30, trends=30))
    assert seconds_kept(old_us) == []
    assert (rows("trends"), rows("measurements"), rows("trend_rollups"), rows("episodes")) == (1, 1, 2, 2)
