"""A gateway on real servers, with every service a process of its own."""

import contextlib
import itertools
import re
import shlex
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

from heartward.bridge.config import as_toml
from heartward.bridge.spool import Spool
from heartward.messages.encoding import decode
from heartward.messages.gateway import Uplink
from heartward.messages.readings import MISSING
from heartward.simulation.admission import admit_ward
from heartward.simulation.cast import Cast, Role, system_cast
from heartward.simulation.nodes import SystemENode
from heartward.simulation.patients import Arrest, SyntheticBody
from heartward.simulation.radios import XBeeCoordinator
from heartward.simulation.ward import SimulatedWard
from heartward.store.database import connect
from heartward.store.waveforms import read_waveforms
from loadtest.processes import wait_for
from tests.support import missing

CUT_S, KILL_S, BACK_S = 5, 40, 65


def write_config(ward, folder):
    (folder / "bridge.toml").write_text(as_toml(ward.bridge_config("demo", folder / "spool.db")))
    return folder / "bridge.toml"


def stored(connection, patient):
    now_us = time.time_ns() // 1000
    return list(read_waveforms(connection, patient, "ecg", now_us - 3_600_000_000, now_us + 60_000_000))


def samples(waveforms):
    counts = np.frombuffer(b"".join(waveform.counts for waveform in waveforms), "<i2")
    return counts[counts != MISSING].tobytes()


def spooled(path, device):
    with contextlib.closing(Spool(path, 10**9)) as spool:
        uplinks = [decode(spool.read(sequence).payload, Uplink) for sequence in spool.first_in_turn(10_000)]
    return [waveform for uplink in uplinks for waveform in uplink.waveforms if waveform.device == device]


def test_a_minute_without_the_broker_and_a_killed_bridge(cluster, processes, mosquitto, receiver, tmp_path):
    arrests = {"past": Arrest("vf", 15, 32), "present": Arrest("vf", BACK_S - 8, 1000), "well": None}
    roles = [
        Role(name, name, [SystemENode(SyntheticBody(seed=number, arrest=arrest), number)])
        for number, (name, arrest) in enumerate(arrests.items())
    ]
    cast = Cast(roles, [XBeeCoordinator([role.nodes[0] for role in roles])])
    with SimulatedWard(cast=cast, keep_sent=True) as ward, connect(cluster.database_url) as connection:
        admit_ward(connection, ward)
        cluster.start()
        config = write_config(ward, tmp_path)
        bridge = processes.start("bridge", "--config", config, env=cluster.env)
        ward.start()
        wait_for(lambda: ward.played_s > CUT_S, "play to begin")
        mosquitto.kill()
        wait_for(lambda: ward.played_s > KILL_S, "the time to kill the bridge")
        bridge.kill()
        survived = {each.id: spooled(tmp_path / "spool.db", each.devices[0]) for each in ward.patients}
        bridge = processes.start("bridge", "--config", config, env=cluster.env)
        wait_for(lambda: ward.played_s > BACK_S, "the end of the outage")
        mosquitto.start()
        back_s = time.time()

        def called_as_live():
            """If the backlog tells of it first, that alarm calls again once the live signal shows it too."""
            live = {"kind": "vf", "patient_id": "present", "late": False}
            return receiver.matching(**live) or receiver.matching("alarm.escalated", reason="ongoing", **live)

        live = wait_for(called_as_live, "the VF that still goes on")[0]
        print(f"the live {live.type} came {live.at - back_s:.1f} s after the broker")
        assert receiver.wait_for(kind="vf", patient_id="past").data["late"]
        ward.pause()

        for patient in ward.patients:
            before = samples(survived[patient.id])
            assert len(before) > 2 * 250 * (KILL_S - CUT_S - 5)

            def complete(patient=patient, before=before):
                """All that was sent, once, but for one hole while the bridge was dead."""
                sent, found = ward.sent(patient.devices[0]).tobytes(), stored(connection, patient.id)
                hole_at = sent.index(before) + len(before)
                got = samples(found)
                one_hole = got[:hole_at] == sent[:hole_at] and sent[hole_at:].endswith(got[hole_at:])
                return one_hole and len(got) > hole_at + 2 * 250 * (BACK_S - KILL_S - 10) and found

            found = wait_for(complete, f"every sample of {patient.id}")
            assert all(one.end_us <= following.start_us for one, following in itertools.pairwise(found))
        assert {call.data["id"] for call in receiver.matching(kind="vf", patient_id="present")} == {live.data["id"]}
        assert not receiver.matching(patient_id="well", category="clinical")
        assert bridge.stop() == 0


def test_commands_checks_and_json_as_an_operator_gives_them(cluster, processes, mosquitto, tmp_path):
    def heartward(*arguments):
        return processes.run(*arguments, env=cluster.env)

    with SimulatedWard(cast=system_cast("system-e", 1)) as ward, connect(cluster.database_url) as connection:
        ((device, node),) = ward.nodes.items()
        admit_ward(connection, ward)
        cluster.start("ingest", "worker", "writer")
        config = write_config(ward, tmp_path)
        ward.start()
        check = heartward("bridge", "--config", config, "--check")
        assert check.returncode == 0, check.stdout
        for words in (
            "the radio answers",
            f"signal arrives from {device}",
            "the broker accepts us",
            "Heartward answers",
        ):
            assert words in check.stdout

        bridge = processes.start("bridge", "--config", config, env=cluster.env)
        wait_for(lambda: connection.execute("SELECT FROM devices WHERE rssi_dbm < 0").rowcount, "a status")
        row = rf"{device} +demo +system-e +demo-1 +\d+ s ago +.*-58 dBm"
        assert re.search(row, heartward("device", "list").stdout)
        sent = heartward("device", "send", device, "sampling", "fs=500", "--wait")
        assert (sent.returncode, sent.stdout.splitlines()[-1], node.fs) == (0, "Command 1: confirmed", 500)
        assert heartward("device", "send", "demo", "period", "seconds=60", "--wait").returncode == 1
        assert "failed (no nodes take turns" in heartward("device", "commands").stdout

        def analysed_at_the_new_rate():
            changed_us = next((each.start_us for each in stored(connection, "demo-1") if each.fs == 500), None)
            query = "SELECT count(*) FROM beats('demo-1', from_us(%s), now())"
            return changed_us and connection.execute(query, [changed_us]).fetchone()[0] >= 3

        if not shutil.which("mosquitto_pub"):
            missing("mosquitto_pub is not installed")
        docs = (Path(__file__).parents[2] / "docs" / "devices.md").read_text()
        line = re.search(r"^mosquitto_pub .*", docs, re.MULTILINE)[0]
        subprocess.run(shlex.split(line.replace("mqtt://localhost:1883", mosquitto.url)), check=True)
        query = "SELECT signal, value FROM measurements WHERE patient_id = 'device:cuff-1'"
        found = wait_for(lambda: dict(connection.execute(query)), "the cuff's measurements")
        assert {name: round(value, 1) for name, value in found.items()} == {
            "systolic": 128,
            "diastolic": 82,
            "temperature": 36.8,
        }
        wait_for(analysed_at_the_new_rate, "beats at 500 Hz")

        bridge.kill()
        wait_for(lambda: connection.execute("SELECT FROM gateways WHERE NOT online").rowcount, "the last will")
