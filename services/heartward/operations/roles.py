"""A database role for each service, with the privileges that it needs and no more. The worker needs none.

They are granted again at every start rather than in a migration, because roles belong to the server and not to the
database, and the standalone runner has only one user.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from psycopg import sql

from heartward.store.database import Connection

NETWORK = ("gateways", "devices", "dropped_periods")
WEARERS = ("assignments", "registry_version")
RECORDED = ("streams", "waveform_blocks", "beat_blocks", "trends", "measurements")  # nobody may alter these
SUMMARIES = ("episodes", "trend_rollups", "measurement_rollups", "latest_measurements", "patient_status")
ALARMS = ("alarms", "alarm_events", "alarm_outbox")
ALARM_SETTINGS = ("alarm_limits", "receivers", "routes", "rotas", "facilities")
ADMINISTERED = (
    "patients", "assignments", "commands", "users", "credentials", "report_schedules", "scheduled_reports",
    *ALARM_SETTINGS,
)  # fmt: skip
TRAILS = ("alarm_setting_changes", "activity")
PIPELINE = ("service_progress", "pipeline_metrics")


@dataclass(frozen=True)
class Role:
    """Whatever it may change, it may also read."""

    reads: tuple[str, ...] = ()
    inserts: tuple[str, ...] = ()
    updates: tuple[str, ...] = ()
    deletes: tuple[str, ...] = ()
    sequences: tuple[str, ...] = ()
    functions: tuple[str, ...] = ()  # of those that run with their owner's privileges
    schemas: tuple[str, ...] = ()  # it may read and call everything in these
    temporary_tables: bool = False
    statement_timeout_s: int = 0  # 0 is no limit


ROLES = {
    "ingest": Role(
        reads=WEARERS,
        inserts=(*NETWORK, "service_progress"),
        updates=(*NETWORK, "service_progress", "commands"),
        temporary_tables=True,
    ),
    "writer": Role(
        reads=("all_blocks",),
        inserts=(*RECORDED, *SUMMARIES, *PIPELINE),
        updates=(*SUMMARIES, "service_progress"),
        deletes=("episodes",),  # gaps that a backlog has filled
        functions=("expire",),
        temporary_tables=True,
    ),
    "alerting": Role(
        reads=("patients", *NETWORK, *WEARERS, *ALARM_SETTINGS, "alarm_setting_changes", "alarm_link_key"),
        inserts=(*ALARMS, *PIPELINE, "alerting_instances"),
        updates=("alarms", "alarm_outbox", "service_progress", "alerting_instances"),
        deletes=("alerting_instances",),
        sequences=("alarm_revisions",),
    ),
    # It adds signals because it imports recordings, and deletes so widely because it erases patients.
    "console": Role(
        reads=(*NETWORK, *WEARERS, *PIPELINE, "all_blocks", "alarm_link_key"),
        inserts=(*ADMINISTERED, *RECORDED, *SUMMARIES, *ALARMS, *TRAILS, "devices"),
        updates=(*ADMINISTERED, *SUMMARIES, "alarms", "devices"),
        deletes=(*ADMINISTERED, *RECORDED, *SUMMARIES, *TRAILS, "alarms", "kept_blocks"),
        sequences=("alarm_revisions",),
        temporary_tables=True,
    ),
    # People write its queries, and a runaway one would compete with the writer.
    "grafana": Role(schemas=("dashboards",), statement_timeout_s=30),
}


def role_name(database: str, role: str) -> str:
    """Named after the database, so that two deployments can share a server."""
    return f"{database}_{role}"


def grant_roles(connection: Connection, passwords: Mapping[str, str]) -> None:
    """Makes each role as `ROLES` has it, taking away whatever an earlier version granted."""
    database = sql.Identifier(connection.info.dbname)
    with connection.transaction():
        _run(connection, "REVOKE ALL ON DATABASE {} FROM PUBLIC", database)
        _run(connection, "REVOKE CREATE ON SCHEMA public FROM PUBLIC")
        _confine_privileged_functions(connection)
        for key, role in ROLES.items():
            name = role_name(connection.info.dbname, key)
            _let_log_in(connection, name, passwords[key])
            _grant(connection, database, sql.Identifier(name), role)
            timeout = sql.Literal(f"{role.statement_timeout_s}s")
            _run(connection, "ALTER ROLE {} SET statement_timeout = {}", sql.Identifier(name), timeout)


def _run(connection: Connection, statement: str, *parts: sql.Composable) -> None:
    connection.execute(sql.SQL(statement).format(*parts))


def _confine_privileged_functions(connection: Connection) -> None:
    """By default anyone may call one, and a caller's temporary table would take the place of a real one inside it."""
    found = connection.execute("""
        SELECT oid::regprocedure::text FROM pg_proc p WHERE prosecdef
        AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')
    """).fetchall()
    for (function,) in found:
        _run(connection, "REVOKE ALL ON FUNCTION {} FROM PUBLIC", sql.SQL(function))
        _run(connection, "ALTER FUNCTION {} SET search_path = public, pg_temp", sql.SQL(function))


def _let_log_in(connection: Connection, name: str, password: str) -> None:
    if not connection.execute("SELECT FROM pg_roles WHERE rolname = %s", [name]).rowcount:
        _run(connection, "CREATE ROLE {}", sql.Identifier(name))
    # Hashed here, because the server may log the statement.
    hashed = connection.pgconn.encrypt_password(password.encode(), name.encode(), b"scram-sha-256").decode()
    _run(connection, "ALTER ROLE {} LOGIN PASSWORD {}", sql.Identifier(name), sql.Literal(hashed))


def _grant(connection: Connection, database: sql.Identifier, name: sql.Identifier, role: Role) -> None:
    _run(connection, "REVOKE ALL ON DATABASE {} FROM {}", database, name)
    for kind in ("TABLES", "SEQUENCES", "FUNCTIONS"):
        _run(connection, f"REVOKE ALL ON ALL {kind} IN SCHEMA public FROM {{}}", name)
    for privilege, objects in {
        "CONNECT ON DATABASE": [connection.info.dbname],
        "TEMPORARY ON DATABASE": [connection.info.dbname] if role.temporary_tables else [],
        "SELECT ON": ("schema_migrations", *role.reads, *role.inserts, *role.updates, *role.deletes),
        "INSERT ON": role.inserts,
        "UPDATE ON": role.updates,
        "DELETE ON": role.deletes,
        "USAGE ON SEQUENCE": role.sequences,
        "EXECUTE ON FUNCTION": role.functions,
        "USAGE ON SCHEMA": role.schemas,
        "SELECT ON ALL TABLES IN SCHEMA": role.schemas,
        "EXECUTE ON ALL FUNCTIONS IN SCHEMA": role.schemas,
    }.items():
        if objects:
            listed = sql.SQL(", ").join(map(sql.Identifier, sorted(set(objects))))
            _run(connection, f"GRANT {privilege} {{}} TO {{}}", listed, name)
