"""Two and a half minutes of a small hospital, put into the database by the pipeline's own stages."""

from dataclasses import replace
from datetime import timedelta

import msgspec
import numpy as np

from heartward.alarms.alarm import Sighting
from heartward.alarms.board import Board
from heartward.alarms.judge import Judge
from heartward.alarms.lifecycle import Timing
from heartward.alarms.routing import Receiver
from heartward.ingest.directory import Directory
from heartward.ingest.stage import Ingest
from heartward.messages.encoding import decode, encode
from heartward.messages.findings import Findings
from heartward.messages.gateway import Channel, GatewayStatus, NodeStatus, PortStatus, Uplink
from heartward.messages.readings import Measurement
from heartward.store import alarm_settings, alarms, gateways, registry
from heartward.store.alarm_keeping import record_attempts
from heartward.store.database import from_us, to_us
from heartward.store.progress import record_progress
from heartward.worker.stage import Worker
from heartward.writer.service import store
from heartward.writer.stage import Writer
from tests.support.signals import SECOND_US, ecg_counts, waveform

SECONDS = 150
GAP = range(100, 104)  # of "calm"
ARREST_S = 130
SILENT_FROM_S = 60
ANSWER_S = 12  # every alarm for low SpO2 is acknowledged after this long
ODD_NAME = '=1+1 <img src=x onerror="alert(1)"> O\'Brien'
ODD_WARD = 'St. Mary\'s "B" $__timeFilter(x) ${ward} \\'
SECRET = "s3cr3t-t0ken"

CALM = np.column_stack([ecg_counts(SECONDS), -ecg_counts(SECONDS)])
PLETH = np.rint(1000 + 400 * np.sin(np.arange(SECONDS * 50) / 50 * 2 * np.pi * 1.2))
ECG = {"calm": CALM, "arrest": ecg_counts(SECONDS, arrest_at_s=ARREST_S), "silent": ecg_counts(SILENT_FROM_S, 90)}
WORN = {"near": ["calm", "arrest", "hypoxic", "recovered"], "far": ["silent"]}


def play(connection, end):
    """Each patient wears a device called `d-` and the patient's id."""
    start_us = to_us(end) - SECONDS * SECOND_US
    _admit(connection, from_us(start_us))
    wearers = Directory()
    wearers.load(*gateways.read_directory(connection))
    ingest, worker, writer, judge = Ingest(wearers), Worker(), Writer(), Judge()
    receiver = Receiver("pager", "webhook", f"https://pager.example/{SECRET}", SECRET, fallback=True)
    alarm_settings.save_setting(connection, receiver, "admin")
    board = Board([], alarm_settings.read_directory(connection), Timing())
    judge.use(board.directory)
    for second in range(SECONDS):
        now_us = start_us + (second + 1) * SECOND_US
        now = from_us(now_us)
        for gateway in WORN if second < SILENT_FROM_S else ["near"]:
            ingest.accept(Channel.LIVE.topic(gateway), encode(_uplink(gateway, second, now_us - SECOND_US)), now_us)
            ingest.accept(Channel.STATUS.topic(gateway), encode(_status(gateway, now_us)), now_us)
        readings = ingest.take(2).records
        findings = worker.process(readings)
        writer.add(readings + findings)
        for record in findings:
            board.observe(judge.judge(decode(record.payload, Findings)), now)
        board.tick(board.due(now), now)
        for alarm in list(board.alarms.values()):
            if alarm.kind == "low_spo2" and alarm.sounding and now - alarm.raised_at >= timedelta(seconds=ANSWER_S):
                board.acknowledge(alarm, "nurse-login", now)
        if second % 10 == 9:
            batch = writer.take_all()
            assert not batch.dead
            store(connection, batch)
    gateways.record_sightings(connection, ingest.take_sightings())
    _finish(connection, board, end)


def _admit(connection, since):
    patient = registry.Patient("", ward="A")
    for each in (
        replace(patient, id="calm", name=ODD_NAME, bed="1", latitude=51.5, longitude=-0.1),
        replace(patient, id="recovered", bed="2"),
        replace(patient, id="silent", bed="3", latitude=48.0, longitude=2.0),
        replace(patient, id="arrest", name="Test patient 4", bed="4"),
        replace(patient, id="bare", bed="10"),
        replace(patient, id="hypoxic", ward=ODD_WARD),
        replace(patient, id="gone"),
    ):
        registry.admit(connection, each)
    registry.discharge(connection, "gone")
    for patients in WORN.values():
        for each in patients:
            registry.assign(connection, f"d-{each}", each, since)


def _uplink(gateway, second, at_us):
    waveforms, values = [], {}
    for patient in set(WORN[gateway]) & ECG.keys():
        if patient != "calm" or second not in GAP:
            counts = ECG[patient][250 * second : 250 * (second + 1)]
            waveforms.append(waveform(counts, at_us, device=f"d-{patient}", patient=""))
    if gateway == "near":
        waveforms.append(waveform(PLETH[50 * second : 50 * (second + 1)], at_us, 50.0, "d-calm", "", "pleth"))
        values = {
            "calm": {"spo2": 96 + 2 * (second % 2), "pulse": 71},
            "hypoxic": {"spo2": 85 - second % 2, "heart_rate": 100 + second % 2},
            "recovered": {"spo2": 84 if second < 40 else 96 + second % 2, "pulse": 80 + second % 2},
        }
        if second == 20:
            values["calm"] |= {"systolic": 120, "diastolic": 80, "temperature": 36.6, "respiration": 14}
            values["calm"] |= {"glucose": 99, "posture": "<b>lying</b>", "latitude": 52.0, "longitude": 1.0}
    measurements = [
        Measurement(f"d-{patient}", signal, at_us, value)
        for patient, measured in values.items()
        for signal, value in measured.items()
    ]
    return Uplink(1, second + 1, waveforms, measurements)


def _status(gateway, now_us):
    node = NodeStatus("", "ecg", now_us, battery_v=3.05, battery="ok", rssi_dbm=-61, loss=0.002)
    odd = {"hypoxic": {"battery_v": 2.1, "battery": "low"}, "recovered": {"loss": 0.2}}
    names = WORN[gateway] + ["spare"] * (gateway == "near")
    nodes = [msgspec.structs.replace(node, device=f"d-{name}", **odd.get(name, {})) for name in names]
    ports = [PortStatus("usb0", "xbee", True)]
    return GatewayStatus(True, now_us, backlog_s=4, spool_used=0.25, ports=ports, nodes=nodes)


def _finish(connection, board, end):
    """What the watchdog, the courier and a clinician add."""
    since = end - timedelta(seconds=50)
    faults = [
        Sighting("gateway_offline", None, since, end, True, "medium", "far", patients=("silent",)),
        Sighting("delivery_failing", None, since, end, True, "medium", "pager", detail=f"HTTP 404 {SECRET}"),
    ]
    board.observe(faults, end)
    with alarms.locked(connection):
        alarms.write(connection, board)
    first = {board.alarms[message.alarm_id].patient_id: message for message in reversed(board.messages)}
    for message in board.messages:
        message.outcome, message.attempts, message.answer, message.finished_at = "delivered", 1, SECRET, end
    first["hypoxic"].outcome, first["hypoxic"].attempts = "failed", 7
    first["arrest"].outcome, first["arrest"].attempts, first["arrest"].finished_at = "pending", 2, None
    record_attempts(connection, board.messages)
    alarms.set_verdict(connection, first["recovered"].alarm_id, "nurse-login", False)
    for service in ("ingest", "writer", "alerting"):
        record_progress(connection, service)
