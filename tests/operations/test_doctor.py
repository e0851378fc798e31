import asyncio
import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from click.testing import CliRunner

from deploy.servers import free_port
from heartward.alarms.kinds import KINDS
from heartward.cli.doctor import command
from heartward.messages.pipeline import Topic
from heartward.operations.doctor.kafka import examine_kafka
from heartward.operations.doctor.surroundings import examine_certificates, examine_disk
from heartward.operations.secret_files import write_secrets
from heartward.store import alarms, registry
from heartward.store.database import connect
from heartward.store.progress import record_progress
from heartward.transport.dead_letters import dead_letter
from heartward.transport.kafka import KafkaLog
from tests.operations.conftest import ROOT


def doctor(*arguments):
    done = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    return done.exit_code, done.stdout


@pytest.fixture
def healthy(database_url):
    with connect(database_url) as connection:
        for service in ("ingest", "writer", "alerting"):
            record_progress(connection, service)
        registry.admit(connection, registry.Patient("p1"))
        registry.assign(connection, "d1", "p1")
        registry.move_device(connection, "d1", "ward")
        connection.execute("INSERT INTO gateways (id, online) VALUES ('ward', true), ('spare', false)")
        alarms.send_test(connection, "default", "tester")
        connection.execute("UPDATE alarms SET announced = true, told = '{default}'")
        yield connection


def test_a_healthy_system_has_no_problems(healthy, database_url, mosquitto):
    status, text = doctor("--database-url", database_url, "--mqtt-url", mosquitto.url)
    assert (status, text.splitlines()[-1]) == (0, "No problems.")
    assert all(line.startswith("ok") for line in text.splitlines()[:-1] if " disk " not in line)


def test_each_fault_is_named(healthy, database_url):
    dead_port = '[{"name": "usb0", "alive": false, "problem": "unplugged\\u001b[2J"}]'
    for fault, status, words in [
        ("INSERT INTO patients VALUES ('p2')", 0, "not watched: p2"),
        ("UPDATE alarms SET told = '{}'", 0, "the latest alarm called nobody"),
        ("UPDATE gateways SET clock_error_s = -90", 0, "wrong clock on ward"),
        ("UPDATE gateways SET spool_used = 0.8", 0, "spool over half full on ward"),
        (f"UPDATE gateways SET ports = '{dead_port}'", 1, "no radio at usb0 of ward (unplugged [2J)"),
        ("UPDATE gateways SET seen_at = now() - interval '1 min'", 1, "offline: ward;"),
        ("UPDATE service_progress SET progress_at = now() - interval '5 min'", 1, "no progress for 5 min, so nothing"),
        ("UPDATE alarms SET kind = 'delivery_failing', subject = 'pager', cleared_at = NULL", 1, "reached (pager)"),
        (f"ALTER DATABASE {healthy.info.dbname} SET default_transaction_read_only = on", 1, "refuses writes"),
        ("DELETE FROM schema_migrations WHERE version > 2", 1, "at migration 2"),
        ("DROP TABLE schema_migrations", 1, "no tables yet"),
    ]:
        healthy.execute("UPDATE service_progress SET progress_at = now(); UPDATE gateways SET seen_at = now()")
        assert words not in doctor("--database-url", database_url)[1]
        healthy.execute(fault)
        found, text = doctor("--database-url", database_url)
        assert (found, words in text) == (status, True), text


def test_every_absent_server_is_named_in_one_run(tmp_path):
    absent = f"127.0.0.1:{free_port()}"
    status, text = doctor(
        *("--database-url", f"postgresql://user:hunter2@{absent}/heartward"),
        *("--mqtt-url", f"mqtt://user:hunter2@{absent}", "--kafka-servers", absent),
    )
    assert status == 1
    assert [line.split()[1] for line in text.splitlines() if line.startswith("PROBLEM")] == [
        "mqtt",
        "kafka",
        "database",
    ]
    assert "hunter2" not in text
    assert "no Heartward is running" in doctor("--data-dir", tmp_path)[1]


async def test_kafkas_readers_and_dead_letters_are_examined(kafka):
    async def examined():
        return {finding.part: finding for finding in await asyncio.to_thread(lambda: list(examine_kafka(kafka)))}

    assert "no topic" in (await examined())["kafka"].text
    async with KafkaLog(kafka).sink() as sink:
        await sink.send([dead_letter("ingest", "heartward/v1/ward/up/live", b"?", "not an uplink")])
    readings = kafka.name(Topic.READINGS)
    worker = AIOKafkaConsumer(
        readings, bootstrap_servers=kafka.servers, group_id=kafka.name("worker"), enable_auto_commit=False
    )
    async with worker, AIOKafkaProducer(bootstrap_servers=kafka.servers) as producer:
        await producer.send_and_wait(readings, b"", partition=0, timestamp_ms=int(time.time() - 300) * 1000)
        await worker.commit({TopicPartition(readings, 0): 0})
        findings = await examined()
        assert findings["worker"].text.startswith("5 min behind")
        assert findings["writer"].text.startswith("no writer is reading")
        assert findings["messages"].text.endswith("by ingest, from heartward/v1/ward/up/live: not an uplink")

        await worker.commit({TopicPartition(readings, 0): 1})
        assert (await examined())["worker"].verdict == "ok"


@pytest.mark.parametrize(("age_days", "verdict"), [(0, "ok"), (800, "warning"), (830, "PROBLEM")])
def test_certificates_are_missed_before_they_expire(tmp_path, age_days, verdict):
    write_secrets(tmp_path, [], datetime.now(UTC) - timedelta(days=age_days))
    assert [finding.verdict for finding in examine_certificates(tmp_path / "admin")] == [verdict]


@pytest.mark.parametrize(("free_gib", "verdict"), [(50, "ok"), (5, "warning"), (0.5, "PROBLEM")])
def test_a_filling_disk_is_named(tmp_path, monkeypatch, free_gib, verdict):
    usage = shutil.disk_usage(tmp_path)._replace(free=free_gib * 2**30)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert [finding.verdict for finding in examine_disk(tmp_path / "not yet made")] == [verdict]


def test_the_runbook_has_every_alarm_that_is_not_clinical():
    runbook = (ROOT / "docs/runbook.md").read_text()
    assert [name for name, kind in KINDS.items() if kind.category != "clinical" and f"`{name}`" not in runbook] == []
