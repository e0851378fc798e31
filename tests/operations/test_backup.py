import io
import json
import subprocess
import zipfile

import psycopg
import pytest

from heartward.errors import UserError
from heartward.messages.readings import Measurement
from heartward.operations.backup import back_up, restore
from heartward.store import activity, registry, users
from heartward.store.database import connect
from heartward.store.embedded import embedded_postgres
from heartward.store.findings import write_measurements
from heartward.store.migrate import apply_migrations, migrations
from heartward.store.waveforms import write_waveforms
from loadtest.processes import HEARTWARD, environment, wait_for
from tests.operations.contents import contents
from tests.support.signals import SECOND_US, START_US, ecg_counts, in_pieces

DAY_US = 86_400 * SECOND_US


def fill(connection):
    registry.admit(connection, registry.Patient("p1", "Zoë \\N 'O'Neil\"; --", "Ward 3", latitude=0.1, longitude=1e-7))
    registry.assign(connection, "d1", "p1")
    for day in range(3):
        write_waveforms(connection, in_pieces(ecg_counts(30), 250, START_US + day * DAY_US))
        write_measurements(connection, [Measurement("d1", "spo2", START_US + day * DAY_US, 97.0 - day, "p1")])


@pytest.fixture
def filled(database_url):
    with connect(database_url) as connection:
        fill(connection)
        activity.record(connection, users.ensure_administrator(connection).name, "viewed", "p1")
    return database_url


def saved(url):
    with connect(url) as connection:
        back_up(connection, file := io.BytesIO())
    return file.getvalue()


def load(url, backup, replace=False):
    with connect(url) as connection:
        others = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'"
        wait_for(lambda: connection.execute(others).rowcount == 1, "closed connections to end")
        restore(connection, io.BytesIO(backup), replace=replace)


def rewritten(backup, name, change):
    with zipfile.ZipFile(io.BytesIO(backup)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return file.getvalue()


def test_data_goes_from_the_cluster_to_a_standalone_folder_and_back(filled, empty_database_url, processes, tmp_path):
    original, file, folder = contents(filled), tmp_path / "night.zip", tmp_path / "standalone"
    assert len(original["waveform_blocks"]) >= 6

    assert processes.run("backup", file, "--database-url", filled).returncode == 0
    assert file.stat().st_mode & 0o777 == 0o600
    assert "Restored" in processes.run("restore", file, "--data-dir", folder).stdout
    with embedded_postgres(folder) as running:
        assert contents(running.url) == original
        assert processes.run("backup", file, "--data-dir", folder).returncode == 0

    def piped(*arguments, given=b""):
        return subprocess.run(
            [*HEARTWARD, *arguments], input=given, stdout=subprocess.PIPE, env=environment(), check=True
        ).stdout

    piped("restore", "-", "--database-url", empty_database_url, given=piped("backup", "-", "--data-dir", folder))
    assert contents(empty_database_url) == original


def test_replacing_needs_the_flag_and_leaves_a_working_database(filled, timescale):
    original, backup = contents(filled), saved(filled)
    with connect(filled) as connection:
        registry.admit(connection, registry.Patient("p2"))
    with pytest.raises(UserError, match="--replace"):
        load(filled, backup)

    load(filled, backup, replace=True)

    assert contents(filled) == original
    with connect(filled) as connection:
        assert connection.execute("SELECT show_chunks('waveform_blocks')").rowcount == 3
        assert write_waveforms(connection, in_pieces(ecg_counts(2), 250, device="d2")) == 500
        with pytest.raises(psycopg.errors.RaiseException, match="append-only"):
            connection.execute("DELETE FROM activity")


def test_a_backup_of_an_earlier_version_is_brought_up_to_date(empty_database_url, database_url):
    with connect(empty_database_url) as connection:
        apply_migrations(connection, up_to=2)
        fill(connection)
    old = contents(empty_database_url)

    load(database_url, saved(empty_database_url))

    assert old.items() < contents(database_url).items()
    with connect(database_url) as connection:
        assert apply_migrations(connection) == []


def test_a_backup_is_of_one_moment(filled, empty_database_url):
    original = contents(filled)

    class Busy(io.BytesIO):
        def write(self, data):
            if not self.tell():
                with connect(filled) as connection:
                    write_waveforms(connection, in_pieces(ecg_counts(2), 250, START_US + 60 * SECOND_US))
            return super().write(data)

    with connect(filled) as connection:
        back_up(connection, file := Busy())
    load(empty_database_url, file.getvalue())

    assert contents(empty_database_url)["waveform_blocks"] == original["waveform_blocks"]
    assert contents(filled)["waveform_blocks"] != original["waveform_blocks"]


def test_a_bad_backup_changes_nothing(filled):
    original, backup = contents(filled), saved(filled)
    at = backup.index(b"tables/waveform_blocks") + 500

    def manifest_with(**changes):
        return rewritten(backup, "manifest.json", lambda text: json.dumps(json.loads(text) | changes))

    for bad, problem in [
        (b"", "not a Heartward backup"),
        (backup[: len(backup) // 2], "damaged"),
        (backup[:at] + bytes([backup[at] ^ 1]) + backup[at + 1 :], "damaged"),
        (rewritten(backup, "tables/patients", lambda rows: rows[:-9]), "damaged"),
        (manifest_with(format="other/1"), "not a Heartward backup"),
        (manifest_with(migration=max(migrations()) + 1), "newer Heartward"),
        (manifest_with(tables={"pg_authid": {"columns": ["rolname"], "rows": 1}}), "tables are not those"),
    ]:
        with pytest.raises(UserError, match=problem):
            load(filled, bad, replace=True)
    assert contents(filled) == original


def test_a_database_in_use_or_of_another_program_is_left_alone(filled, empty_database_url):
    backup = saved(filled)
    with connect(filled), connect(filled) as connection, pytest.raises(UserError, match="in use"):
        restore(connection, io.BytesIO(backup), replace=True)

    with connect(empty_database_url) as connection:
        connection.execute("CREATE TABLE patients (chart text)")
    with pytest.raises(UserError, match="not Heartward's"):
        load(empty_database_url, backup, replace=True)


def test_a_failed_backup_says_why_and_keeps_the_last_one(empty_database_url, processes, tmp_path):
    file = tmp_path / "night.zip"
    file.write_text("yesterday")
    for arguments, problem in [
        ((file, "--database-url", empty_database_url), "no Heartward tables"),
        ((file, "--data-dir", tmp_path / "typo"), "holds no Heartward data"),
        ((tmp_path / "no/folder.zip", "--database-url", empty_database_url), "cannot write"),
    ]:
        done = processes.run("backup", *arguments)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert problem in done.stderr
    assert file.read_text() == "yesterday"
    assert not (tmp_path / "typo").exists()
