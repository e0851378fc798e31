"""Each role can do its rarer jobs, and no other. The compose test runs the real services under these roles."""

import time

import psycopg
import pytest

from heartward.operations.roles import ROLES, grant_roles
from heartward.store import registry
from heartward.store.database import connect
from heartward.store.retention import Retention, expire
from heartward.store.waveforms import write_waveforms
from tests.support.signals import SECOND_US, ecg_counts, in_pieces

SECRET = ("receivers", "alarm_link_key")
ACCOUNTS = ("users", "credentials")
REFUSED = {
    "ingest": [
        *(f"TABLE {table}" for table in ("patients", "waveform_blocks", "alarms", *SECRET, *ACCOUNTS)),
        "DELETE FROM assignments",
        "SELECT expire('waveforms', 1)",
    ],
    "writer": [
        *(f"TABLE {table}" for table in ("patients", "alarms", *SECRET, *ACCOUNTS)),
        "DELETE FROM waveform_blocks",
        "UPDATE waveform_blocks SET samples = 0",
    ],
    "alerting": [
        *(f"TABLE {table}" for table in ("waveform_blocks", *ACCOUNTS)),
        "UPDATE patients SET ward = ''",
        "UPDATE alarm_limits SET enabled = false",
        "DELETE FROM alarms",
        "DELETE FROM alarm_events",
    ],
    "console": [
        "UPDATE waveform_blocks SET samples = 0",
        "UPDATE activity SET action = ''",
        "UPDATE service_progress SET progress_at = now()",
        "SELECT expire('waveforms', 1)",
    ],
    "grafana": [
        *(f"TABLE {table}" for table in (*SECRET, *ACCOUNTS, "activity")),
        "UPDATE patients SET ward = ''",
        "CREATE TEMPORARY TABLE mine ()",
        "SELECT expire('waveforms', 1)",
    ],
}
REFUSED_TO_ALL = [
    "CREATE TABLE mine ()",
    "CREATE SCHEMA mine",
    "DROP TABLE trends",
    "TRUNCATE episodes",
    "DELETE FROM schema_migrations",
    "CREATE ROLE mine",
    "TABLE pg_authid",
]


def allowed(connection, statement):
    try:
        connection.execute(statement)
    except psycopg.errors.InsufficientPrivilege:
        return False
    return True


def test_each_role_is_refused_what_is_not_its_work(role_urls):
    assert REFUSED.keys() == ROLES.keys()
    for role, statements in REFUSED.items():
        with connect(role_urls[role]) as connection:
            assert [text for text in statements + REFUSED_TO_ALL if allowed(connection, text)] == [], role


def test_only_grafanas_queries_have_a_time_limit(role_urls):
    for role, limit in [("grafana", "30s"), ("writer", "0")]:
        with psycopg.connect(role_urls[role]) as connection:
            assert connection.execute("SHOW statement_timeout").fetchone() == (limit,)


def test_no_table_is_left_without_a_service_that_may_use_it(database_url):
    """A new table needs a line in ROLES."""
    with connect(database_url) as connection:
        tables = {name for (name,) in connection.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")}
    granted = {table for role in ROLES.values() for table in (*role.reads, *role.inserts, *role.updates, *role.deletes)}
    assert tables - granted == {"schema_migrations"}


def test_a_second_start_takes_back_other_grants_and_sets_the_passwords(database_url, role_urls):
    with connect(database_url) as owner:
        owner.execute(f"GRANT SELECT ON users TO {owner.info.dbname}_writer")
        grant_roles(owner, dict.fromkeys(ROLES, "new"))
    with pytest.raises(psycopg.OperationalError, match="password"):
        psycopg.connect(role_urls["writer"])
    with psycopg.connect(role_urls["writer"], password="new") as writer:
        assert not allowed(writer, "TABLE users")


def test_the_writer_expires_and_the_console_erases(database_url, role_urls):
    with connect(role_urls["writer"]) as writer, connect(role_urls["console"]) as console:
        registry.admit(console, registry.Patient("p1"))
        registry.assign(console, "d1", "p1")
        for days in (0, 5):
            write_waveforms(writer, in_pieces(ecg_counts(2), 250, int(time.time() - days * 86_400) * SECOND_US))
        assert console.execute("TABLE waveform_blocks").rowcount == 2

        expire(writer, Retention(1, 1, 1, 1, 1))
        assert console.execute("TABLE waveform_blocks").rowcount == 1

        registry.discharge(console, "p1")
        registry.erase(console, "p1")
        assert console.execute("TABLE waveform_blocks").rowcount == 0


def test_a_temporary_table_cannot_stand_in_for_a_real_one_in_a_privileged_function(role_urls):
    with connect(role_urls["console"]) as console:
        console.execute("CREATE TEMPORARY TABLE registry_version AS SELECT 0 AS version")
        registry.admit(console, registry.Patient("p1"))
        assert console.execute("TABLE pg_temp.registry_version").fetchall() == [(0,)]
        assert console.execute("TABLE public.registry_version").fetchone() > (0,)
