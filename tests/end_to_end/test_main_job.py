"""A real recording enters at the bridge as radio bytes, and a signed alarm comes out."""

import asyncio
import json
import signal

import httpx
import numpy as np
import psutil
import pytest
import wfdb

from deploy.servers import free_port
from heartward.bridge.config import as_toml
from heartward.messages.encoding import decode
from heartward.messages.gateway import Channel
from heartward.messages.pipeline import DeadLetter, Topic
from heartward.messages.readings import MISSING
from heartward.runtime.clock import now_us
from heartward.simulation.admission import admit_ward
from heartward.simulation.ward import SimulatedWard
from heartward.store.database import connect
from heartward.store.embedded import running_url
from heartward.transport.kafka import KafkaLog
from heartward.transport.mqtt import MqttLink
from heartward.transport.ports import Record
from loadtest.processes import wait_for

PLAY_S = 26
VF_ONSET_S = 1259  # in vfdb's record 424, by its reference labels


@pytest.fixture
def records(recordings, tmp_path):
    """Twelve seconds of the patient's own rhythm and then VF, beside a healthy record."""
    for name, source, start_s in [("arrest", "vfdb/424", VF_ONSET_S - 12), ("healthy", "mitdb/100", 0)]:
        fs = wfdb.rdheader(recordings / source).fs
        part = wfdb.rdrecord(recordings / source, start_s * fs, (start_s + PLAY_S) * fs, channels=[0])
        wfdb.wrsamp(name, fs, ["mV"], ["ECG"], part.p_signal, fmt=["16"], write_dir=tmp_path)
    return [tmp_path / "arrest.hea", tmp_path / "healthy.hea"]


def stored_counts(connection, patient):
    query = "SELECT count FROM waveform(%s, 'ecg', now() - interval '1 hour', now() + interval '1 hour')"
    return [count for (count,) in connection.execute(query, [patient]) if count is not None]


def check_outcome(ward, database_url, receiver):
    alarm = receiver.wait_for(kind="vf", patient_id="arrest").data
    assert alarm["priority"] == "high"
    assert {"id", "started_at"} <= alarm.keys()
    wait_for(lambda: ward.played_s > PLAY_S + 1, "the records to end")
    with connect(database_url) as connection:
        for patient in ward.patients:
            sent = ward.sent(patient.devices[0]).ravel()
            assert len(sent) >= PLAY_S * 250
            assert MISSING not in sent
            wait_for(lambda: len(stored_counts(connection, patient.id)) >= len(sent), "every sample")  # noqa: B023
            assert np.array_equal(stored_counts(connection, patient.id), sent)
        beats = "SELECT count(*) FROM beats('healthy', now() - interval '1 hour', now())"
        wait_for(lambda: connection.execute(beats).fetchone()[0] >= 27, "the healthy record's beats")
        assert connection.execute("SELECT count(*) FROM episodes WHERE kind = 'vf'").fetchone() == (1,)
    assert len({call.data["id"] for call in receiver.matching(kind="vf")}) == 1
    assert receiver.matching(patient_id="healthy", priority="high") == []
    assert receiver.rejected == 0


def bridge_file(ward, folder):
    (folder / "bridge.toml").write_text(as_toml(ward.bridge_config(ward.gateway, folder / "spool.db")))
    return folder / "bridge.toml"


async def send_poison(kafka, mosquitto):
    async with KafkaLog(kafka).sink() as sink:
        await sink.send([Record(topic, n, b"poison") for topic in (Topic.READINGS, Topic.FINDINGS) for n in range(2)])
    link = MqttLink(mosquitto.settings, "babbler")
    link.start([], print)
    for payload in (b"poison", bytes(300_000)):
        wait_for(lambda: link.publish(Channel.LIVE.topic("babbler"), payload), "the broker")  # noqa: B023
    wait_for(lambda: not link.unsent, "the messages to leave")
    link.stop()


async def dead_letters(kafka, count):
    letters = []
    async with KafkaLog(kafka).source([Topic.DEAD_LETTERS], "test") as source, asyncio.timeout(60):
        while len(letters) < count:
            letters += [decode(record.payload, DeadLetter) for record in await source.poll(0.5)]
    return letters


def test_on_the_cluster(records, cluster, mosquitto, processes, tmp_path):
    with SimulatedWard(records, keep_sent=True) as ward:
        with connect(cluster.database_url) as connection:
            admit_ward(connection, ward)
        cluster.start()
        asyncio.run(send_poison(cluster.kafka, mosquitto))
        bridge = processes.start("bridge", "--config", bridge_file(ward, tmp_path), env=cluster.env)
        ward.start()
        check_outcome(ward, cluster.database_url, cluster.receiver)
        assert bridge.stop() == 0

    letters = asyncio.run(dead_letters(cluster.kafka, 10))
    assert {letter.service for letter in letters} == {"ingest", "worker", "writer", "alerting"}
    assert any("over the limit" in letter.reason for letter in letters)
    for service in cluster.services.values():
        service.send(signal.SIGTERM)
    assert [service.wait() for service in cluster.services.values()] == [0] * 4
    for service in cluster.services.values():
        assert {json.loads(line)["level"] for line in service.output.splitlines()} <= {"info", "warning"}


def test_on_the_standalone_runner(records, processes, receiver, tmp_path):
    data_dir, port = tmp_path / "data", free_port()
    with SimulatedWard(records, keep_sent=True) as ward:
        server = processes.start(
            *("serve", "--data-dir", data_dir, "--port", port, "--bridge-config", bridge_file(ward, tmp_path)),
            env={"HEARTWARD_WEBHOOK": receiver.url, "HEARTWARD_WEBHOOK_SECRET": receiver.secret},
        )
        wait_for(lambda: "Heartward is running" in server.output or not server.running, "the start", 240)
        for patient in ward.patients:
            done = processes.run("patient", "admit", patient.id, "--device", patient.devices[0], "--data-dir", data_dir)
            assert done.returncode == 0, done.stderr
        admitted_us = now_us()
        wait_for(lambda: now_us() > admitted_us + 2_000_000, "ingest to read the assignments")
        ward.start()
        check_outcome(ward, running_url(data_dir), receiver)
        assert httpx.get(f"http://127.0.0.1:{port}/healthz").status_code == 200
        assert httpx.get(f"http://127.0.0.1:{port}/api/patients").status_code == 401
        family = psutil.Process(server.pid).children(recursive=True)
        assert server.stop(signal.SIGINT) == 0
    assert [process for process in family if process.is_running()] == []


def test_the_demo_plays_records_and_stops_by_itself(records, processes, receiver, tmp_path):
    arguments = ["--records", *records, "--seconds", PLAY_S - 2, "--webhook", receiver.url, "--port", 0]
    done = processes.run("demo", *arguments, env={"HEARTWARD_WEBHOOK_SECRET": receiver.secret})
    assert done.returncode == 0, done.stderr
    assert "ALARM high: vf, arrest" in done.stdout
    assert " bpm" in done.stdout
    assert receiver.matching(kind="vf", patient_id="arrest")
    assert {call.data["patient_id"] for call in receiver.calls} == {"arrest"}
