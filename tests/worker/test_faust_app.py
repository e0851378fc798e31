"""The cluster's worker, as processes on a real Kafka."""

import asyncio
import json

import pytest

from heartward.messages.encoding import decode, encode
from heartward.messages.findings import Findings
from heartward.messages.pipeline import Readings, Topic, partition_of
from heartward.transport.kafka import KafkaLog
from heartward.transport.ports import Record
from heartward.worker.stage import Worker
from loadtest.processes import wait_for
from loadtest.signals import FS, Signals
from tests.support.signals import SECOND_US, START_US, waveform

PATIENTS, SECONDS = 12, 30


@pytest.fixture
def readings(recordings):
    signals = Signals()
    for patient in range(4):
        signals.plant(patient, 12)
    records = []
    for second in range(SECONDS):
        for patient in range(PATIENTS):
            piece = waveform([0] * FS, START_US + second * SECOND_US, device=f"d{patient}", patient=f"p{patient}")
            piece.counts = signals.counts(patient, second * FS, (second + 1) * FS)
            records.append(Record(Topic.READINGS, partition_of(piece.patient, 2), encode(Readings(0, [piece], [], []))))
    return records


def reports_in(records):
    reports = [report for record in records for report in decode(record.payload, Findings).reports]
    return sorted(reports, key=lambda report: (report.patient, report.time_us))


async def findings_of(kafka, readings):
    log, found = KafkaLog(kafka), []
    async with log.sink() as sink:
        for first in range(0, len(readings), 50):
            await sink.send(readings[first : first + 50])
    async with log.source([Topic.FINDINGS], "test") as source, asyncio.timeout(120):
        while len(reports_in(found)) < PATIENTS * SECONDS:
            found += await source.poll(0.5)
    return reports_in(found)


def partitions(worker):
    assigned = [json.loads(line) for line in worker.output.splitlines() if "partitions assigned" in line]
    return assigned[-1]["readings"] if assigned else None


def test_two_workers_share_the_patients_and_find_what_one_finds(cluster, readings):
    cluster.start("worker", "worker-2")
    workers = list(cluster.services.values())
    wait_for(lambda: [partitions(worker) for worker in workers] in ([[0], [1]], [[1], [0]]), "the workers to share")
    shared = asyncio.run(findings_of(cluster.kafka, readings))
    assert shared == reports_in(Worker().process(readings))
    assert {"vf", "asystole"} <= {condition.kind for report in shared for condition in report.conditions}
    followed = [cluster.metrics(name)["heartward_worker_patients"] for name in cluster.services]
    assert min(followed) > 0
    assert sum(followed) == PATIENTS
