"""The database, and what it knows of the services, the gateways, the patients and the alarms."""

from collections.abc import Iterator
from pathlib import Path

import psycopg

from heartward.alarms.kinds import kind_of
from heartward.alarms.watchdog import MAX_CLOCK_ERROR_S
from heartward.errors import UserError
from heartward.operations.doctor import Finding, printable, some, span
from heartward.store.database import Connection, connect, describe
from heartward.store.embedded import running_url
from heartward.store.migrate import migrations

SILENT_AFTER_S = 30
SPOOL_WARNING = 0.5
QUERY_DEADLINE_S = 10

SILENCE_MEANS = {"ingest": "no readings come in", "writer": "nothing is stored", "alerting": "alarms may call nobody"}


def examine_database(url: str | None, data_dir: Path) -> Iterator[Finding]:
    try:
        with connect(url or running_url(data_dir)) as connection:
            connection.execute(f"SET statement_timeout = '{QUERY_DEADLINE_S} s'")
            if problem := _schema_problem(connection):
                yield Finding("PROBLEM", "database", problem)
                return
            yield _storage(connection, describe(url) if url else f"the database in {data_dir}")
            for examine in (_services, _gateways, _patients, _system_alarms, _receivers):
                yield from examine(connection)
    except UserError as error:
        yield Finding("PROBLEM", "database", str(error))
    except psycopg.Error as error:
        yield Finding("PROBLEM", "database", "a query failed: " + str(error).partition("\n")[0])


def _column(connection: Connection, query: str) -> list[str]:
    return [value for (value,) in connection.execute(query)]


def _schema_problem(connection: Connection) -> str:
    if not connection.execute("SELECT WHERE to_regclass('schema_migrations') IS NOT NULL").rowcount:
        return "it has no tables yet; run `heartward migrate`"
    [(applied,)] = connection.execute("SELECT coalesce(max(version), 0) FROM schema_migrations")
    if applied == (known := max(migrations())):
        return ""
    advice = "run `heartward migrate`" if applied < known else "upgrade Heartward"
    return f"it is at migration {applied}, and this Heartward at {known}; {advice}"


def _storage(connection: Connection, name: str) -> Finding:
    [(size, read_only)] = connection.execute(
        "SELECT pg_size_pretty(pg_database_size(current_database())), current_setting('transaction_read_only')::bool"
    )
    if read_only:
        return Finding("PROBLEM", "database", f"{name} refuses writes; it is a standby, or was set to read-only")
    return Finding("ok", "database", f"{name} is up to date, and takes {size}")


def _services(connection: Connection) -> Iterator[Finding]:
    query = "SELECT service, date_part('epoch', now() - progress_at) FROM service_progress"
    ages_s = dict(connection.execute(query).fetchall())
    for service, cost in SILENCE_MEANS.items():
        age_s = ages_s.get(service)
        if age_s is not None and age_s < SILENT_AFTER_S:
            yield Finding("ok", service, "making progress")
        else:
            since = "at all" if age_s is None else f"for {span(age_s)}"
            yield Finding("PROBLEM", service, f"no progress {since}, so {cost}; start it, and read its log")


def _gateways(connection: Connection) -> Iterator[Finding]:
    """A gateway that serves nobody may be off."""
    worn = """
        SELECT g.* FROM gateways g WHERE online IS NOT NULL AND id IN (
            SELECT gateway_id FROM devices d JOIN assignments a ON a.device_id = d.id AND a.ended_at IS NULL)
    """
    online = f"online AND seen_at > now() - interval '{SILENT_AFTER_S} s'"
    if offline := _column(connection, f"SELECT id FROM ({worn}) g WHERE NOT ({online}) ORDER BY id"):
        yield Finding("PROBLEM", "gateways", f"offline: {some(offline)}; check their power and network")
    dead_ports = f"""
        SELECT format('%s of %s (%s)', port ->> 'name', id, port ->> 'problem')
        FROM gateways, jsonb_array_elements(ports) port WHERE {online} AND NOT (port ->> 'alive')::bool ORDER BY 1
    """
    if ports := _column(connection, dead_ports):
        yield Finding("PROBLEM", "gateways", f"no radio at {some(ports)}")
    for condition, text in (
        (f"abs(clock_error_s) > {MAX_CLOCK_ERROR_S}", "wrong clock on {}; check their time service"),
        (f"spool_used > {SPOOL_WARNING}", "spool over half full on {}; they lose signal when it fills"),
    ):
        if names := _column(connection, f"SELECT id FROM gateways WHERE {online} AND {condition} ORDER BY id"):
            yield Finding("warning", "gateways", text.format(some(names)))
    if not offline and not ports:
        [(count,)] = connection.execute(f"SELECT count(*) FROM gateways WHERE {online}")
        yield Finding("ok", "gateways", f"{count:,} online")


def _patients(connection: Connection) -> Iterator[Finding]:
    worn = "SELECT patient_id FROM assignments WHERE ended_at IS NULL"
    admitted = "SELECT id FROM patients WHERE discharged_at IS NULL"
    if bare := _column(connection, f"{admitted} AND id NOT IN ({worn}) ORDER BY id"):
        yield Finding("warning", "patients", f"admitted, but with no device and so not watched: {some(bare)}")
    silent = "SELECT DISTINCT patient_id FROM alarms WHERE kind = 'device_silent' AND cleared_at IS NULL"
    if unheard := _column(connection, f"{silent} AND resolved_at IS NULL AND patient_id IS NOT NULL ORDER BY 1"):
        yield Finding("warning", "patients", f"a device is silent for {some(unheard)}; check its battery and range")
    if not bare and not unheard:
        yield Finding("ok", "patients", f"{len(_column(connection, admitted)):,} admitted")


def _system_alarms(connection: Connection) -> Iterator[Finding]:
    for kind, subject, age_s in connection.execute("""
        SELECT kind, subject, extract(epoch FROM now() - started_at)::float8 FROM alarms
        WHERE category = 'system' AND kind <> 'test' AND resolved_at IS NULL AND cleared_at IS NULL ORDER BY started_at
    """):
        about = f" ({printable(subject)})" if subject else ""
        yield Finding(
            "PROBLEM", "alarms", f"{kind_of(kind).title}{about}, for {span(age_s)}; see `{kind}` in the runbook"
        )


def _receivers(connection: Connection) -> Iterator[Finding]:
    """A receiver given by --webhook is not in the database, so this goes by what became of the latest alarm."""
    latest = connection.execute("SELECT told FROM alarms WHERE announced ORDER BY raised_at DESC LIMIT 1").fetchone()
    has_receivers = connection.execute("SELECT FROM receivers LIMIT 1").rowcount
    advice = "set HEARTWARD_WEBHOOK or add a receiver, and try it with `heartward alarms test default`"
    if not has_receivers and latest is None:
        yield Finding("warning", "receivers", f"none is known to work; {advice}")
    elif latest == ([],):
        yield Finding("warning", "receivers", f"the latest alarm called nobody; {advice}")
