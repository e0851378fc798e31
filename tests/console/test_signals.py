import base64
import json
from datetime import timedelta

import numpy as np
import pytest

from heartward.console.routes import live
from heartward.messages.findings import BEAT, Condition, Findings, Report, Trend
from heartward.messages.pipeline import Readings, Topic
from heartward.messages.readings import Measurement
from heartward.store.database import to_us
from heartward.store.findings import write_measurements, write_reports
from tests.console.running import minutes_ago, period, refused
from tests.support.signals import waveform


def report(time_us, conditions=(), trend=None, rate=70.0):
    beats = np.array([(time_us, b"V", 800, 120, 30, 40)], BEAT).tobytes()
    return Report("d1", time_us, True, rate, 1.0, 0.0, None, list(conditions), beats, trend, patient="p1")


def events(lines):
    for line in lines:
        if line.startswith("event: "):
            yield line.removeprefix("event: "), json.loads(next(lines).removeprefix("data: "))


def test_stored_signal_comes_back_exactly_with_its_gap(console, nurse):
    console.admit("p1")
    start = minutes_ago(10)
    sent = [console.record_ecg("p1", start + timedelta(seconds=offset), 20) for offset in (0, 25)]
    at_us = to_us(start) + 5_000_000
    write_reports(console.db, [report(at_us, [Condition("vt", at_us, at_us, at_us + 3_000_000)])])

    signals = nurse.get("/api/patients/p1/signals", params=period(start, 60)).json()
    counts = np.frombuffer(b"".join(base64.b64decode(run["counts"]) for run in signals["waveforms"]), "<i2")
    assert np.array_equal(counts, np.concatenate(sent))
    assert to_us(start) + 25_000_000 in [run["start_us"] for run in signals["waveforms"]]
    assert signals["beats"] == [{"time_us": at_us, "label": "V", "rr_ms": 800, "qrs_ms": 120}]
    assert [episode["kind"] for episode in signals["episodes"]] == ["vt"]
    assert nurse.get("/api/patients/p1/next-episode", params={"at": start.isoformat()}).json()["kind"] == "vt"
    assert nurse.get("/api/patients/p1/next-episode", params={"at": start.isoformat(), "backwards": 1}).json() is None

    for route, seconds in (("signals", 601), ("signals", 0), ("trends", 32 * 86_400), ("report", 32 * 86_400)):
        assert refused(nurse.get(f"/api/patients/p1/{route}", params=period(start, seconds))) == "end"
    for bad in ("yesterday", "2026-01-01T00:00:00", "0001-01-01T00:00:00+14:00"):
        assert refused(nurse.get("/api/patients/p1/signals", params=period(start, 1) | {"start": bad})) == "start"


@pytest.mark.parametrize("hours", [1, 14 * 24])
def test_trends_agree_between_rows_and_rollups(console, nurse, hours):
    console.admit("p1")
    first_us = to_us(minutes_ago(30)) // 600_000_000 * 600_000_000
    times = [first_us, first_us + 10_000_000]
    trends = [
        Trend(at, 10, 0, 0, 10, 0, 0, rate, rate - 5, rate + 5, None, None)
        for at, rate in zip(times, (60, 80), strict=True)
    ]
    write_reports(console.db, [report(trend.start_us, trend=trend) for trend in trends])
    write_measurements(console.db, [Measurement("d1", "spo2", first_us, 97.0, "p1")])

    signals = nurse.get("/api/patients/p1/trends", params=period(minutes_ago(hours * 60), hours * 3600)).json()[
        "signals"
    ]
    rates = signals["ecg_rate"]
    assert (np.mean([it["mean"] for it in rates]), rates[0]["low"], rates[-1]["high"]) == (70, 55, 85)
    assert [point["mean"] for point in signals["spo2"]] == [97]
    assert nurse.get("/api/patients/p1").json()["vitals"]["spo2"]["value"] == 97


def test_the_live_stream_has_only_the_watched_patient_and_ends_with_access(console, nurse, monkeypatch):
    monkeypatch.setattr(live, "CHECK_ACCESS_EVERY_S", 0.2)
    monkeypatch.setattr(live, "TICK_S", 0.1)
    console.admit("p1")
    console.admit("p2", "south")
    with nurse.stream("GET", "/api/live?patient=p1") as response:
        stream = events(response.iter_lines())
        next(data for name, data in stream if name == "tick" and data["flowing"])
        console.publish(Topic.READINGS, b"not a message")
        console.publish(Topic.READINGS, Readings(0, [waveform([7], patient="p2"), waveform([1, 2])], [], []))
        console.publish(Topic.FINDINGS, Findings(True, 0, [report(1, rate=30.0)], []))
        console.publish(Topic.FINDINGS, Findings(False, 0, [report(2, [Condition("af", 1, 1)])], []))
        news = (data for name, data in stream if name != "tick")
        wave, analysis = next(news), next(news)
        assert (wave["patient_id"], base64.b64decode(wave["counts"])) == ("p1", b"\x01\x00\x02\x00")
        assert (analysis["heart_rate"], analysis["conditions"]) == (70, ["af"])

        with nurse.stream("GET", "/api/live?patient=p1") as second:
            assert next(events(second.iter_lines())) == ("waveform", wave)
        console.admit("p1", "south")
        assert list(news) == []
