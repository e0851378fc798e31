import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from heartward.errors import UserError
from heartward.recordings import archives
from heartward.recordings.export import export
from heartward.recordings.importing import import_recording
from heartward.recordings.stored import Period
from heartward.reports import patient_report
from heartward.store.database import connect
from heartward.store.registry import Patient, admit
from tests.support.signals import ecg_counts

MV = ecg_counts(330, arrest_at_s=320) / 200
START = datetime.now(UTC).replace(microsecond=0) - timedelta(days=2)
TABLES = ("waveform_blocks", "beat_blocks", "episodes", "trends", "measurements")


@pytest.fixture
def connection(database_url):
    with connect(database_url) as connection:
        admit(connection, Patient("p1"))
        yield connection


def write(path, millivolts=MV):
    table = np.column_stack([np.arange(len(millivolts)) / 250, millivolts, np.full(len(millivolts), 95)])
    np.savetxt(path, table, "%.3f", ",", header="time,ECG,SpO2", comments="")
    return path


def rows(connection, tables=TABLES):
    return [connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in tables]


def stored_ecg(connection, patient):
    period = Period(connection, patient, START, START + timedelta(seconds=330))
    track = period.tracks()[0]
    return track.values(period.counts(track, 0, len(MV)))[:, 0]


def test_a_recording_is_stored_once_with_its_findings_and_raises_no_alarm(connection, tmp_path):
    path, tokyo = write(tmp_path / "r.csv"), ZoneInfo("Asia/Tokyo")
    done = import_recording(connection, "p1", path, START.astimezone(tokyo).replace(tzinfo=None), zone=tokyo)
    assert (done.start, done.end - done.start, done.notes) == (START, timedelta(seconds=330), [])
    np.testing.assert_allclose(stored_ecg(connection, "p1"), MV, atol=1e-6)
    assert len(Period(connection, "p1", done.start, done.end).beats()) == done.beats == pytest.approx(384, abs=4)
    assert connection.execute("SELECT ended FROM episodes WHERE kind = 'asystole'").fetchall() == [(True,)]
    assert rows(connection, ["alarms", "patient_status", "measurements"]) == [0, 0, 330]
    summary = " ".join(
        finding.text for finding in patient_report(connection, "p1", START, done.end).sections[0].findings
    )
    assert "Asystole: 1 episode" in summary
    assert "SpO2 averaged 95%" in summary

    before = rows(connection)
    import_recording(connection, "p1", path, START)
    with pytest.raises(UserError, match="p1 already has other ECG"):
        import_recording(connection, "p1", path, START + timedelta(seconds=5))
    assert rows(connection) == before
    assert all(before)

    admit(connection, Patient("p2"))
    (tmp_path / "e.zip").write_bytes(b"".join(export(connection, "p1", START, done.end, "wfdb").chunks))
    assert import_recording(connection, "p2", tmp_path / "e.zip").start == START
    np.testing.assert_allclose(stored_ecg(connection, "p2"), MV, atol=1e-6)


def test_a_large_offset_and_an_old_date_are_told(connection, tmp_path):
    done = import_recording(connection, "p1", write(tmp_path / "r.csv", MV[:7500] + 300), START - timedelta(days=90))
    assert done.beats == pytest.approx(36, abs=3)
    assert "offset of 300 mV" in done.notes[0]
    assert "retention" in done.notes[1]


def test_a_refused_import_changes_nothing(connection, tmp_path, monkeypatch):
    good, late_fault = write(tmp_path / "r.csv", MV[:2500]), write(tmp_path / "inf.csv", np.append(MV, np.inf))
    archived = {"two": {"a.csv": good.read_text(), "b.csv": good.read_text()}, "half": {"../up/r.hea": "r 1\nr.dat 16"}}
    for name, members in (archived | {"huge": {"a.csv": "0" * 200_000}}).items():
        with zipfile.ZipFile(tmp_path / f"{name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for member, text in members.items():
                archive.writestr(member, text)
    (tmp_path / "broken.zip").write_bytes(b"PK\3\4")
    monkeypatch.setattr(archives, "MAX_UPLOAD_BYTES", 150_000)
    for patient, path, start, problem in [
        ("p9", good, START, "no patient has the id"),
        ("p1", good, None, "does not say when it was recorded"),
        ("p1", good, datetime.now(UTC), "into the future"),
        ("p1", late_fault, START, "infinite value at 330.000 s"),
        ("p1", tmp_path / "two.zip", START, "two.zip: it must hold one .* holds 2"),
        ("p1", tmp_path / "half.zip", START, "half.zip: r.hea: cannot read r.dat"),
        ("p1", tmp_path / "huge.zip", START, "too large"),
        ("p1", tmp_path / "broken.zip", START, "cannot be unpacked"),
    ]:
        with pytest.raises(UserError, match=problem):
            import_recording(connection, patient, path, start)
    assert not any(rows(connection))
