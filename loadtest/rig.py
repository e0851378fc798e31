"""A private cluster on real servers, with patients admitted, and the checks on what it stored and said."""

import contextlib
import dataclasses
import resource
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deploy.servers import Kafka, Mosquitto, Server, TimescaleDB
from heartward.ingest.service import REGISTRY_EVERY_S
from heartward.store.database import connect
from heartward.store.migrate import migrate
from heartward.store.waveforms import read_waveforms
from loadtest.cluster import SERVICES, Cluster
from loadtest.generator import SAMPLE_US, Generator, device_id, patient_id
from loadtest.processes import Processes, wait_for
from loadtest.receiver import Call, Receiver
from loadtest.signals import FS, Event, Signals

SERVERS = (Mosquitto, Kafka, TimescaleDB)
# As in the product's own scoring, a VT alarm answers a VF.
ANSWERS = {"vf": ("vf", "vt"), "asystole": ("asystole",)}


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@dataclass
class Rig:
    servers: dict[str, Server]
    mosquitto: Mosquitto
    cluster: Cluster
    patients: int

    def query(self, statement: str, *arguments: object) -> list[Any]:
        with connect(self.cluster.database_url) as connection:
            return connection.execute(statement.encode(), arguments or None).fetchall()

    def samples_stored(self) -> int:
        [(samples,)] = self.query("SELECT coalesce(sum(samples), 0) FROM waveform_blocks")
        return int(samples)

    def wait_until_stored(self, generator: Generator, seconds: float) -> int:
        """The count when it is complete, or when time is up."""
        sent = self.patients * generator.samples_each
        with contextlib.suppress(TimeoutError):
            wait_for(lambda: self.samples_stored() >= sent, "the samples", seconds, 2.0)
        return self.samples_stored()

    def differing(self, generator: Generator, signals: Signals, patients: range) -> list[str]:
        """Those whose stored samples are not exactly the ones sent, each once."""
        total, differing = generator.samples_each, []
        with connect(self.cluster.database_url) as connection:
            for patient in patients:
                start_us = generator.start_us(patient)
                runs = read_waveforms(
                    connection, patient_id(patient), "ecg", start_us, start_us + 2 * total * SAMPLE_US
                )
                sent = (signals.counts(patient, at, min(total, at + 10 * FS)) for at in range(0, total, 10 * FS))
                if b"".join(run.counts for run in runs) != b"".join(sent):
                    differing.append(patient_id(patient))
        return differing

    def answers(self, event: Event) -> list[Call]:
        calls = self.cluster.receiver.matching(patient_id=patient_id(event.patient))
        return [call for call in calls if call.data["kind"] in ANSWERS[event.kind]]

    def unplanted_alarms(self, signals: Signals) -> list[Call]:
        """Audible clinical alarms of patients in whom nothing was planted."""
        planted = {patient_id(patient) for patient in signals.events}
        calls = self.cluster.receiver.matching(category="clinical")
        return [call for call in calls if call.data["patient_id"] not in planted and call.data["priority"] != "low"]


@contextlib.contextmanager
def running_rig(patients: int, partitions: int, logs: Path, workers: int = 1) -> Iterator[Rig]:
    for server in SERVERS:
        if not server.installed():
            say(f"Installing {server.name}, which needs root on Debian the first time")
            server.install()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped too
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65_536), most_files))
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="heartward-load-")))
        mosquitto, kafka = Mosquitto(folder / "mosquitto"), Kafka(folder / "kafka")
        database = TimescaleDB(folder / "timescaledb")
        servers: list[Server] = [mosquitto, kafka, database]
        with ThreadPoolExecutor() as pool:
            list(pool.map(stack.enter_context, servers))
        migrate(database.url)
        processes, receiver = stack.enter_context(Processes(logs)), stack.enter_context(Receiver())
        settings = dataclasses.replace(kafka.settings, partitions=partitions)
        cluster = Cluster(processes, database.url, settings, mosquitto.url, receiver)
        cluster.start(*SERVICES, *(f"worker-{number}" for number in range(2, workers + 1)))
        _admit(database.url, patients)
        time.sleep(4 * REGISTRY_EVERY_S)  # for ingest to learn who wears what
        yield Rig({server.name: server for server in servers}, mosquitto, cluster, patients)


def _admit(database_url: str, patients: int) -> None:
    ids, devices = [patient_id(n) for n in range(patients)], [device_id(n) for n in range(patients)]
    with connect(database_url) as connection:
        connection.execute("INSERT INTO patients (id, ward) SELECT unnest(%s::text[]), 'Load'", [ids])
        connection.execute("INSERT INTO devices (id) SELECT unnest(%s::text[])", [devices])
        connection.execute(
            "INSERT INTO assignments (device_id, patient_id) SELECT * FROM unnest(%s::text[], %s::text[])",
            [devices, ids],
        )
