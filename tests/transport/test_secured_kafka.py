"""An outside Kafka, with TLS and a password, is reached by settings alone."""

import asyncio
import subprocess

import pytest

from deploy.servers import Kafka, free_port
from heartward.messages.encoding import decode, encode
from heartward.messages.findings import Findings
from heartward.messages.pipeline import Readings, Topic
from heartward.transport.addresses import KafkaSettings
from heartward.transport.kafka import KafkaLog
from heartward.transport.ports import Record
from loadtest.processes import wait_for
from tests.support.signals import ecg_counts, waveform

LOGIN = 'org.apache.kafka.common.security.plain.PlainLoginModule required user_heartward="open-sesame";'


@pytest.fixture
def secured(tmp_path, missing):
    if not Kafka.installed():
        missing("kafka is not installed: run `python -m deploy.servers install` as root")
    key, certificate, both = (tmp_path / name for name in ("key.pem", "certificate.pem", "both.pem"))
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=kafka -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    both.write_text(key.read_text() + certificate.read_text())
    server, outside, controller = Kafka(tmp_path / "kafka"), f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    server.properties = {
        "listeners": f"PLAINTEXT://{server.servers},CONTROLLER://{controller},OUTSIDE://{outside}",
        "controller.quorum.voters": f"1@{controller}",
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,OUTSIDE:SASL_SSL",
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.outside.plain.sasl.jaas.config": LOGIN,
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(both),
    }
    with server:
        yield server, KafkaSettings(outside, "heartward", 1, 1, True, certificate, "PLAIN", "heartward", "open-sesame")


async def round_trip(settings):
    log = KafkaLog(settings)
    async with asyncio.timeout(180), log.sink() as sink, log.source([Topic.FINDINGS], "test") as source:
        await sink.send([Record(Topic.READINGS, 0, encode(Readings(0, [waveform(ecg_counts(1))], [], [])))])
        while not (records := await source.poll(0.5)):
            pass
    return decode(records[0].payload, Findings)


def test_a_worker_logs_in_or_says_why_not_and_can_stop_with_the_broker_gone(secured, processes):
    server, secured = secured
    flags = [
        "--kafka-servers",
        secured.servers,
        "--kafka-partitions",
        1,
        "--kafka-tls",
        "--kafka-ca-file",
        secured.ca_file,
    ]
    flags += ["--kafka-sasl", "PLAIN", "--kafka-user", "heartward"]
    refused = processes.start("worker", *flags, "--kafka-password", "guess")
    wait_for(lambda: "is unavailable" in refused.output, "the refusal", 180)
    refused.stop()
    worker = processes.start("worker", *flags, env={"HEARTWARD_KAFKA_PASSWORD": secured.password})
    assert asyncio.run(round_trip(secured)).reports[0].patient == "p1"
    server.kill()
    assert worker.stop() == 0
