import os
import stat
import subprocess
import sys

import psutil
import psycopg
import pytest

from heartward.errors import UserError
from heartward.store.database import connect
from heartward.store.embedded import embedded_postgres, running_url
from heartward.store.migrate import migrate
from loadtest.processes import wait_for


def test_the_database_is_private_and_keeps_its_data(tmp_path):
    parent = tmp_path / ("a long, awkward 'name' " * 5)
    parent.mkdir(0o700)
    folder = parent / "data"
    with embedded_postgres(folder) as postgres:
        assert migrate(running_url(folder))
        with connect(postgres.url) as connection:
            assert connection.execute("SHOW listen_addresses").fetchone() == ("",)
            sockets = connection.info.host
        assert {stat.S_IMODE(os.stat(path).st_mode) for path in (parent, folder, sockets)} == {0o700}  # noqa: PTH116
        with pytest.raises(psycopg.OperationalError, match="password"):
            psycopg.connect(postgres.url, password="guess")
        with pytest.raises(UserError, match="another Heartward is using"), embedded_postgres(folder):
            pass
    with pytest.raises(UserError, match="no Heartward is running"):
        running_url(folder)
    with embedded_postgres(folder) as postgres:
        assert migrate(postgres.url) == []


def test_no_process_outlives_a_killed_owner(tmp_path):
    script = (
        "import pathlib, sys; from heartward.store.embedded import embedded_postgres\n"
        "with embedded_postgres(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as owner:
        owner.stdout.readline()
        family = psutil.Process(owner.pid).children(recursive=True)
        owner.kill()
    assert len(family) > 3

    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(gone, family)), "the database to stop")
