from heartward.analysis.monitor import Monitor
from heartward.messages.encoding import decode, encode
from heartward.messages.findings import Findings, Report
from heartward.messages.pipeline import DeadLetter, Readings, Topic
from heartward.messages.readings import Measurement
from heartward.transport.ports import Record
from heartward.worker.stage import Worker
from tests.support.signals import SECOND_US, START_US, ecg_counts, in_pieces, waveform


def record(waveforms=(), topic=Topic.READINGS, partition=0, measurements=(), reports=()):
    return Record(topic, partition, encode(Readings(START_US, list(waveforms), list(measurements), list(reports))))


def findings(records):
    return [decode(each.payload, Findings) for each in records if each.topic is Topic.FINDINGS]


def reasons(records):
    return [decode(each.payload, DeadLetter).reason for each in records if each.topic is Topic.DEAD_LETTERS]


def kinds(found):
    return {condition.kind for report in found.reports for condition in report.conditions}


def test_a_backlog_is_analysed_apart_and_after_the_live_signal():
    arrest = record(in_pieces(ecg_counts(30, arrest_at_s=15), 250), Topic.BACKLOG)
    well = record(in_pieces(ecg_counts(20), 250, START_US + 30 * SECOND_US))
    live, late = findings(Worker().process([arrest, well]))
    assert (live.late, kinds(live)) == (False, set())
    assert late.late
    assert "asystole" in kinds(late)


def test_a_backlog_that_comes_after_its_successor_is_still_analysed():
    pieces, worker = in_pieces(ecg_counts(30, arrest_at_s=15), 250), Worker()
    worker.process([record(in_pieces(ecg_counts(10), 250, START_US + 30 * SECOND_US), Topic.BACKLOG)])
    [late] = findings(worker.process([record(pieces, Topic.BACKLOG)]))
    assert "asystole" in kinds(late)
    assert worker.process([record(pieces, Topic.BACKLOG)]) == []  # and a repeat is not


def test_the_time_between_two_backlogs_is_no_gap():
    pieces = in_pieces(ecg_counts(50), 250)
    [late] = findings(Worker().process([record(pieces[:20] + pieces[30:], Topic.BACKLOG)]))
    assert kinds(late) == set()


def test_measurements_and_a_gateways_reports_pass_through_on_their_partition():
    spo2 = Measurement("d1", "spo2", START_US, 97.0, "p1")
    report = Report("d2", START_US, True, 60.0, 1.0, 0.0, None, [], b"", patient="p2")
    [out] = Worker().process([record(partition=3, measurements=[spo2], reports=[report])])
    assert out.partition == 3
    assert findings([out]) == [Findings(False, START_US, [report], [spo2])]


def test_the_time_that_readings_took_to_reach_ingest_is_passed_on():
    readings = Readings(START_US, [], [Measurement("d1", "spo2", START_US, 97.0, "p1")], [], 15 * SECOND_US)
    [found] = findings(Worker().process([Record(Topic.READINGS, 0, encode(readings))]))
    assert found.transit_us == 15 * SECOND_US


def test_bad_records_stall_nobody():
    odd = waveform([1] * 250, patient="p2")
    odd.counts = b"odd"
    out = Worker().process([Record(Topic.READINGS, 0, b"rubbish"), record([odd, waveform(ecg_counts(1))])])
    assert [report.patient for report in findings(out)[0].reports] == ["p1"]
    assert len(reasons(out)) == 2


def test_a_record_that_breaks_the_analysis_is_set_aside(monkeypatch):
    analyse = Monitor.analyse

    def fragile(monitor, waveforms):
        if any(each.patient == "poison" for each in waveforms):
            raise ZeroDivisionError
        return analyse(monitor, waveforms)

    monkeypatch.setattr(Monitor, "analyse", fragile)
    out = Worker().process([record([waveform(ecg_counts(1), patient=patient)]) for patient in ("poison", "p1")])
    assert [report.patient for report in findings(out)[0].reports] == ["p1"]
    assert reasons(out) == ["the analysis failed: ZeroDivisionError()"]


def test_a_rebalance_forgets_only_the_patients_who_left():
    worker, pieces = Worker(), {name: in_pieces(ecg_counts(21), 250, patient=name) for name in ("stays", "leaves")}
    worker.process([record(pieces["stays"][:20], partition=0), record(pieces["leaves"][:20], partition=1)])
    worker.keep_only({(Topic.READINGS, 0)})
    out = worker.process([record(pieces["stays"][20:], partition=0), record(pieces["leaves"][20:], partition=1)])
    assert {each.reports[0].patient: each.reports[0].settled for each in findings(out)} == {
        "stays": True,
        "leaves": False,
    }
