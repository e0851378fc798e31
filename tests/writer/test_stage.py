from heartward.messages.encoding import encode
from heartward.messages.findings import Condition, Findings, Report
from heartward.messages.pipeline import Readings, Topic
from heartward.messages.readings import Measurement
from heartward.store.database import connect
from heartward.transport.ports import Record
from heartward.writer.service import store
from heartward.writer.stage import Writer
from tests.support.signals import START_US, waveform


def readings(*waveforms, measurements=(), offset=0):
    return Record(Topic.READINGS, 0, encode(Readings(START_US, list(waveforms), list(measurements), [])), offset)


def findings(patient, *conditions, late=False, beats=b""):
    report = Report("d1", START_US, True, None, 1.0, 0.0, None, list(conditions), beats, patient=patient)
    return Record(Topic.FINDINGS, 0, encode(Findings(late, START_US, [report], [])), 0)


def test_a_patient_in_trouble_is_written_early_but_nothing_is_committed_until_all_are():
    writer = Writer()
    writer.add([readings(waveform([1], patient="ill"), waveform([2], patient="well"), offset=41)])
    writer.add([findings("ill", Condition("vf", START_US, START_US)), findings("well")])
    early = writer.take_pressing()
    assert ([each.patient for each in early.waveforms], len(early.status), early.positions) == (["ill"], 2, {})
    rest = writer.take_all()
    assert [each.patient for each in rest.waveforms] == ["well"]
    assert rest.positions == {(Topic.READINGS, 0): 42, (Topic.FINDINGS, 0): 1}


def test_a_backlog_is_not_the_patients_present_state():
    writer = Writer()
    writer.add([findings("p1", late=True)])
    batch = writer.take_all()
    assert (len(batch.late_reports), batch.status) == (1, [])


def test_a_backlog_is_written_at_once_and_commits_nothing_that_is_still_held():
    writer = Writer()
    writer.add([readings(waveform([1])), readings(waveform([2]), offset=6)._replace(topic=Topic.BACKLOG)])
    backlog = writer.take_backlog()
    assert (backlog.waveforms, backlog.positions) == ([waveform([2])], {(Topic.BACKLOG, 0): 7})
    assert writer.take_backlog() is None
    assert writer.take_all().waveforms == [waveform([1])]


def test_a_backlog_that_overlaps_drifting_live_signal_doubles_no_sample(database_url):
    pieces, start_us = [], START_US
    for second, trim_us in enumerate([0] * 5 + [10_000] * 5):
        pieces.append(piece := waveform(range(250 * second, 250 * second + 250), start_us))
        start_us = piece.end_us = piece.end_us + trim_us
    writer = Writer()
    writer.add([readings(*pieces), readings(*pieces[:5])._replace(topic=Topic.BACKLOG)])
    with connect(database_url) as connection:
        assert store(connection, writer.take_backlog()) + store(connection, writer.take_all()) == 2500


def test_what_the_database_would_refuse_never_reaches_it(database_url):
    poison = [
        Record(Topic.READINGS, 0, b""),
        readings(waveform([1], patient="p\0")),
        readings(measurements=[Measurement("d1", "posture", START_US, "a\0b", "p1")]),
        findings("p1", beats=b"\xff" * 14),
        findings("p1", Condition("v\0f", START_US, START_US)),
    ]
    writer = Writer()
    writer.add([*poison, readings(waveform([1, 2, 3]))])
    batch = writer.take_all()
    assert len(batch.dead) == len(poison)
    with connect(database_url) as connection:
        assert store(connection, batch) == 3
