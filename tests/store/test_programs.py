import sys

import pytest

from heartward.errors import UserError
from heartward.store import programs
from heartward.store.database import connect
from heartward.store.embedded import embedded_postgres
from heartward.store.migrate import migrate
from heartward.store.programs import postgres_programs


@pytest.fixture
def bare_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "DEBIAN", tmp_path / "absent")
    monkeypatch.setenv("PATH", f"{tmp_path}/older/bin:{tmp_path}/bin")
    install(tmp_path / "older", "15.4", ["bin/initdb", "lib/btree_gist.so"])


def install(prefix, version, files):
    for name in ("bin/postgres", *files):
        (prefix / name).parent.mkdir(parents=True, exist_ok=True)
        (prefix / name).write_text(f"#!/bin/sh\necho 'postgres (PostgreSQL) {version}'\n")
        (prefix / name).chmod(0o755)


@pytest.mark.parametrize(
    ("version", "files", "chosen"),
    [
        ("18.1 (Debian 18.1-1)", ["bin/initdb", "lib/btree_gist.so"], True),
        ("17.18", ["bin/initdb", "lib/btree_gist.so"], False),
        ("19.0", ["bin/initdb", "lib/btree_gist.so"], False),
        ("18.1", ["bin/initdb"], False),
        ("18.1", ["lib/btree_gist.so"], False),
    ],
)
def test_the_machines_own_build_is_preferred_if_it_suits(tmp_path, bare_machine, version, files, chosen):
    wheel = postgres_programs()
    install(tmp_path, version, files)
    assert postgres_programs() == (tmp_path / "bin" if chosen else wheel)


def test_with_no_build_at_all_both_remedies_are_named(bare_machine, monkeypatch):
    monkeypatch.setitem(sys.modules, "embedded_postgres", None)
    with pytest.raises(UserError, match=r"PostgreSQL 18.*PATH.*\[all\]"):
        postgres_programs()


def test_a_folder_passes_between_the_wheel_and_the_machines_choice(tmp_path, monkeypatch):
    for turn, wheel_only in enumerate([True, False, True], 1):
        with monkeypatch.context() as patch:
            if wheel_only:
                patch.setattr(programs, "_suits", lambda _: False)
            with embedded_postgres(tmp_path) as postgres, connect(postgres.url) as connection:
                assert bool(migrate(postgres.url)) == (turn == 1)
                connection.execute("CREATE TABLE IF NOT EXISTS turns (name text, EXCLUDE USING gist (name WITH =))")
                connection.execute("INSERT INTO turns VALUES (%s)", ["é" * turn])
                assert connection.execute("SELECT count(*) FROM turns WHERE name >= 'é'").fetchone() == (turn,)
