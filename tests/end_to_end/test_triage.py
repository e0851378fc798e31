"""A triaging gateway and a triaging node, on real servers, behind a slow link."""

import contextlib
import socket
import threading
import time
from datetime import UTC, datetime, timedelta

import numpy as np

from heartward.bridge.config import as_toml
from heartward.bridge.triage.archive import Archive
from heartward.simulation.cast import Cast, Role
from heartward.simulation.nodes import SystemENode
from heartward.simulation.patients import Arrest, SyntheticBody
from heartward.simulation.radios import XBeeCoordinator
from heartward.simulation.triaging_node import SystemBTriageNode
from heartward.simulation.ward import SimulatedWard
from heartward.store import registry
from heartward.store.commands import find_command, queue_command
from heartward.store.database import connect
from heartward.store.waveforms import read_waveforms
from loadtest.processes import wait_for
from tests.support.signals import SECOND_US, in_pieces
from tests.support.triage import samples_between

ARREST = Arrest("vf", 28, 10_000)


class SlowLink(contextlib.AbstractContextManager):
    """A TCP relay to the test's own broker, whose upward direction is held to `bytes_per_s`."""

    def __init__(self, broker_port, bytes_per_s):
        self.bytes_per_s, self._broker = bytes_per_s, ("127.0.0.1", broker_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                gateway, broker = self._listener.accept()[0], socket.create_connection(self._broker)
                for way in ((gateway, broker, True), (broker, gateway, False)):
                    threading.Thread(target=self._carry, args=way, daemon=True).start()

    def _carry(self, source, target, slow):
        with contextlib.suppress(OSError), source:
            while data := source.recv(1024):
                target.sendall(data)
                time.sleep(slow * len(data) / self.bytes_per_s)


def test_alarms_overtake_a_long_fetch_and_quiet_periods_come_back_equal(cluster, mosquitto, processes, tmp_path):
    worn = {
        "streams": SystemENode(SyntheticBody(seed=1, arrest=ARREST), 1),
        "triages": SystemBTriageNode(SyntheticBody(seed=2, arrest=ARREST), 2),
        "healthy": SystemENode(SyntheticBody(seed=3), 3),
    }
    cast = Cast([Role(name, name, [node]) for name, node in worn.items()], [XBeeCoordinator(list(worn.values()))])
    cluster.start()
    with (
        SimulatedWard(cast=cast, keep_sent=True) as ward,
        SlowLink(mosquitto.port, bytes_per_s=8000) as link,
        connect(cluster.database_url) as database,
    ):
        devices = {patient.id: patient.devices[0] for patient in ward.patients}

        def request(patient, start_us, end_us):
            period = {"start_us": start_us, "end_us": end_us}
            return queue_command(database, "fetch", period, by="test", device_id=devices[patient])

        def answer(number):
            wait_for(lambda: find_command(database, number).state not in ("queued", "sent"), "the answer", 120)
            return find_command(database, number)

        def stored(patient, start_us, end_us):
            return samples_between(read_waveforms(database, patient, "ecg", start_us, end_us), start_us, end_us)

        # An hour that the gateway kept before it was restarted.
        began_us = time.time_ns() // 1000
        hour = (began_us - 7200 * SECOND_US, began_us - 3600 * SECOND_US)
        earlier = np.random.default_rng(1).integers(0, 1024, 3600 * 250)
        with contextlib.closing(Archive(tmp_path / "spool.ecg", 10**8)) as archive:
            blocks = in_pieces(earlier, 250, hour[0], device=devices["healthy"], patient="")
            for block in blocks:
                block.analysed = True
            archive.add(blocks, 0)
        (tmp_path / "bridge.toml").write_text(as_toml(ward.bridge_config("demo", tmp_path / "spool")))
        processes.start("bridge", "--config", tmp_path / "bridge.toml", "--mqtt-url", link.url, "--triage")
        ward.start()
        wait_for(lambda: ward.played_s, "the bridge to open its port", 180)
        played_us = time.time_ns() // 1000 - round(ward.played_s * SECOND_US)
        for patient, device in devices.items():
            registry.admit(database, registry.Patient(patient, patient))
            registry.assign(database, device, patient, datetime.now(UTC) - timedelta(hours=3))
        heard = "SELECT count(gateway_id) = 3 FROM devices"
        wait_for(lambda: database.execute(heard).fetchone()[0], "the devices to be announced", 60)
        wait_for(lambda: ward.played_s > 10, "ten seconds of play", 60)

        long_fetch = request("healthy", *hour)
        for patient in ("streams", "triages"):
            cluster.receiver.wait_for(patient_id=patient, kind="vf")
            during = played_us + 27 * SECOND_US, played_us + 29 * SECOND_US
            wait_for(lambda: len(stored(patient, *during)) > 490, "the excerpt", 60)  # noqa: B023
        assert find_command(database, long_fetch).state == "sent"
        wait_for(lambda: find_command(database, long_fetch).progress, "progress", 60)
        link.bytes_per_s = float("inf")
        assert answer(long_fetch).state == "confirmed"
        wait_for(lambda: stored("healthy", *hour) == earlier.tolist(), "the hour to be stored", 60)

        quiet = played_us + 4 * SECOND_US, played_us + 14 * SECOND_US
        assert not stored("healthy", *quiet)
        for patient, number in [(patient, request(patient, *quiet)) for patient in devices]:
            assert answer(number).state == "confirmed"
            wait_for(lambda: len(stored(patient, *quiet)) > 2450, "the period to be stored", 60)  # noqa: B023
            assert np.array(stored(patient, *quiet), "<i2").tobytes() in ward.sent(devices[patient]).tobytes()
        assert "no longer held" in answer(request("triages", hour[0], hour[0] + SECOND_US)).detail

        # The silence between excerpts is neither a gap nor a lost device.
        assert not cluster.receiver.matching(patient_id="healthy")
        assert not database.execute("SELECT FROM episodes WHERE kind = 'gap'").rowcount
