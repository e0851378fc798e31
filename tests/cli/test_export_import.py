from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from click.testing import CliRunner

from heartward.cli import export, import_recording
from heartward.errors import UserError
from heartward.recordings import open_recording
from heartward.store.database import connect
from heartward.store.registry import Patient, admit
from tests.support.signals import ecg_counts


def test_what_is_imported_can_be_exported(database_url, tmp_path):
    def run(module, *arguments):
        given = [*map(str, arguments), "--patient", "p1", "--database-url", database_url]
        return CliRunner().invoke(module.command, given, catch_exceptions=False)

    with connect(database_url) as connection:
        admit(connection, Patient("p1"))
    counts, start = ecg_counts(40, fs=360), datetime.now(UTC).replace(microsecond=0) - timedelta(hours=3)
    np.savetxt(tmp_path / "r.txt", counts, "%d")
    imported = run(import_recording, tmp_path / "r.txt", "--fs", 360, "--units", "200/mV", "--start", start)
    assert imported.stdout.startswith(f"p1: {start.isoformat()} to ")

    recording = open_recording(run(export, "--format", "edf", "--out", tmp_path).stdout.strip())
    np.testing.assert_allclose(recording.read(recording.leads()[0]), counts / 200, atol=1e-5)
    run(export, "--format", "html", "--out", tmp_path / "day.html", "--time-zone", "Asia/Tokyo")
    assert "JST" in (tmp_path / "day.html").read_text()
    assert "no time zone" in run(export, "--format", "pdf", "--time-zone", "Mars").stderr
    with pytest.raises(UserError, match="cannot write"):
        run(export, "--format", "csv", "--out", tmp_path / "absent" / "x.csv")
