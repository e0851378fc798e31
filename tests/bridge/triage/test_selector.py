import itertools
import sqlite3

import msgspec
import numpy as np
import pytest

from heartward.analysis.monitor import Monitor
from heartward.bridge.selection import Batch
from heartward.bridge.triage.archive import Archive
from heartward.bridge.triage.selector import Triage
from heartward.errors import UserError
from heartward.messages.checks import waveform_problem
from heartward.messages.readings import Measurement
from heartward.radio.link import Unsupported
from tests.support.signals import waveform
from tests.support.triage import at, ecg, fetch, play, samples_between, ticks, waveforms_of


@pytest.fixture
def triage():
    return Triage(Archive(None, 10**7))


def changes(reports):
    """When each condition's start and end was first reported."""
    first = {}
    for report in reports:
        for condition in report.conditions:
            first.setdefault(msgspec.structs.astuple(condition), report.time_us)
    return {key: time_us for key, time_us in first.items() if key[0] != "gap"}


def fetched(triage, command, now_s):
    """Plays the server's part to the end. Gives each result, and the waveforms."""
    results, waveforms = [triage.fetch(command)], []
    while results[-1].state == "sent":
        for batch in triage.select(Batch(), at(now_s)):
            waveforms += batch.waveforms
            batch.on_safe()
        results.append(triage.fetch(command))
    return results, waveforms


def test_a_healthy_patient_sends_vitals_every_five_seconds_and_no_ecg(triage):
    batches = play(triage, ticks(ecg(120)))
    reports = [report for batch in batches for report in batch.reports]
    assert not waveforms_of(batches)
    assert max(np.diff([report.time_us for report in reports])) < 5_300_000
    assert reports[-1].heart_rate == pytest.approx(72, abs=5)
    assert not any(report.conditions or report.patient for report in reports)


@pytest.mark.parametrize("kind", ["vf", "asystole"])
def test_an_arrest_is_reported_as_with_streaming_and_its_ecg_is_urgent_from_ten_seconds_before(triage, kind):
    counts = ecg(150, (kind, 60, 80))
    batches, worker = play(triage, ticks(counts)), Monitor()
    streamed = [r for tick in ticks(counts) for r in worker.analyse([msgspec.structs.replace(tick, patient="p")])]
    assert kind in {key[0] for key in changes(streamed)}
    assert changes(report for batch in batches for report in batch.reports) == changes(streamed)
    assert all(batch.urgent for batch in batches if batch.reports)

    sent = waveforms_of(batches)
    assert samples_between(sent, at(52), at(82)) == counts[52 * 250 : 82 * 250].tolist()
    assert len(samples_between(waveforms_of(b for b in batches if b.urgent), at(62), at(80))) == 18 * 250
    assert not samples_between(sent, at(0), at(40)) + samples_between(sent, at(125), at(150))
    assert all(each.analysed and not waveform_problem(each) for each in sent)


def test_measurements_and_other_signals_always_go_up(triage):
    spo2, breathing = Measurement("o1", "spo2", at(0), 97.0), waveform([1] * 25, signal="respiration")
    batches = triage.select(Batch([breathing], [spo2]), at(1))
    assert [(batch.measurements, batch.waveforms) for batch in batches] == [([spo2], []), ([], [breathing])]


def test_a_paired_oximeters_pleth_is_analysed_and_sent_with_the_ecg(monkeypatch):
    triage, seen = Triage(Archive(None, 10**7), {"o1": "d1"}), set()
    analyse = Monitor.analyse
    monkeypatch.setattr(
        Monitor, "analyse", lambda own, each: seen.update(w.patient for w in each) or analyse(own, each)
    )
    batches = []
    for tick in ticks(ecg(50, ("vf", 30, 50))):
        pleth = waveform([0] * len(tick), tick.start_us, device="o1", patient="", signal="pleth")
        batches += triage.select(Batch([tick, pleth]), tick.end_us)
    assert seen == {"d1"}
    assert {each.device for each in waveforms_of(batches)} == {"d1", "o1"}


def fail(*_):
    raise sqlite3.OperationalError("disk I/O error")


@pytest.mark.parametrize(
    ("owner", "name", "fault"),
    [(Monitor, "analyse", fail), (Monitor, "analyse", lambda *_: []), (Archive, "add", fail)],
)
def test_when_triage_fails_or_stalls_all_ecg_since_the_last_report_is_streamed(triage, monkeypatch, owner, name, fault):
    counts = ecg(60)
    waveforms = ticks(counts)
    last_us = play(triage, waveforms[:90])[-1].reports[-1].time_us
    monkeypatch.setattr(owner, name, fault)
    batches = play(triage, waveforms[90:])
    sent = waveforms_of(batches)
    assert sent[0].start_us == last_us
    assert sent[-1].end_us == at(60)
    assert all(before.end_us == after.start_us for before, after in itertools.pairwise(sent))
    assert all(batch.live for batch in batches)
    assert not any(each.analysed for each in sent)


def test_a_quiet_period_is_fetched_whole_after_a_restart_with_rising_progress(tmp_path):
    counts, triage = ecg(400), Triage(Archive(tmp_path / "ecg", 10**7))
    play(triage, ticks(counts))
    triage.close()
    triage = Triage(Archive(tmp_path / "ecg", 10**7))
    triage.select(Batch(), at(500))
    results, waveforms = fetched(triage, fetch(20, 400), 500)
    progress = [result.progress for result in results]
    assert samples_between(waveforms, at(20), at(400)) == counts[20 * 250 :].tolist()
    assert (results[-1].state, results[-1].detail) == ("confirmed", "")
    assert progress == sorted(progress)
    assert 0 < progress[1] < progress[-1] == 1
    assert (tmp_path / "ecg").stat().st_mode & 0o077 == 0


def test_a_fetch_is_not_confirmed_until_the_server_has_it(triage):
    play(triage, ticks(ecg(30)))
    triage.fetch(fetch(0, 20))
    pieces = triage.select(Batch(), at(30))
    assert not any(piece.live or piece.urgent for piece in pieces)
    for piece in pieces:
        assert triage.fetch(fetch(0, 20)).state == "sent"
        piece.on_safe()
    assert triage.fetch(fetch(0, 20)).state == "confirmed"


@pytest.mark.parametrize(
    ("command", "state", "detail"),
    [
        (fetch(0, 60), "failed", "no longer held"),
        (fetch(790, 900), "failed", "ends 80 s in the future"),
        (fetch(610, 690), "failed", "measured nothing"),
        (fetch(0, 60, device="d2"), "failed", "no ECG of this device"),
        (fetch(560, 660), "confirmed", "only 40 s of the 100 s are held"),
    ],
)
def test_a_period_that_is_not_held_gets_a_clear_answer(command, state, detail):
    triage = Triage(Archive(None, 300_000))
    play(triage, ticks(np.tile(ecg(20), 30)) + ticks(ecg(120), start_s=700))
    result = fetched(triage, command, 820)[0][-1]
    assert result.state == state
    assert detail in result.detail


def test_the_archive_and_the_analysis_follow_a_clock_that_was_wrong(triage):
    counts = ecg(20)
    play(triage, ticks(counts, start_s=50))
    triage.redate(-50_000_000, whole_run=True)
    reports = [report for batch in play(triage, ticks(counts, start_s=20)) for report in batch.reports]
    assert reports[0].time_us < at(26)
    assert samples_between(fetched(triage, fetch(0, 20), 40)[1], at(0), at(20)) == counts.tolist()


def test_an_archive_that_cannot_be_used_says_why(tmp_path, triage, monkeypatch):
    (tmp_path / "ecg").write_text("not a database " * 100)
    with pytest.raises(UserError, match=r"cannot keep ECG in .*not a database"):
        Archive(tmp_path / "ecg", 10**7)
    triage.select(Batch(), at(100))
    monkeypatch.setattr(Archive, "find", fail)
    with pytest.raises(Unsupported, match="disk I/O error"):
        triage.fetch(fetch(0, 20))
