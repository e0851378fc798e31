"""Numbered migrations, applied once each under a lock."""

from importlib import resources

from heartward.errors import UserError
from heartward.store.database import Connection, connect

LOCK = 0x4845415254  # "HEART"


def migrations() -> dict[int, str]:
    files = (resources.files("heartward.store") / "migrations").iterdir()
    return dict(sorted((int(file.name[:4]), file.read_text("utf-8")) for file in files if file.name.endswith(".sql")))


def migrate(url: str) -> list[int]:
    with connect(url) as connection:
        return apply_migrations(connection)


def apply_migrations(connection: Connection, up_to: int | None = None) -> list[int]:
    """Returns the numbers that it applied. A database that is up to date needs no privilege but to read its version."""
    known = {version: text for version, text in migrations().items() if up_to is None or version <= up_to}
    if not _pending(connection, known):
        return []
    with connection.transaction():
        connection.execute("SELECT pg_advisory_xact_lock(%s)", [LOCK])
        connection.execute(
            "CREATE TABLE IF NOT EXISTS schema_migrations"
            " (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now())"
        )
        pending = _pending(connection, known)
        if 1 in pending and _has_timescale(connection):
            connection.execute("CREATE EXTENSION IF NOT EXISTS timescaledb")
        for version in pending:
            connection.execute(known[version].encode())
            connection.execute("INSERT INTO schema_migrations (version) VALUES (%s)", [version])
    return pending


def _pending(connection: Connection, known: dict[int, str]) -> list[int]:
    applied: set[int] = set()
    if connection.execute("SELECT WHERE to_regclass('schema_migrations') IS NOT NULL").fetchall():
        applied = {version for (version,) in connection.execute("SELECT version FROM schema_migrations")}
    if newer := applied - known.keys():
        raise UserError(
            f"the database has migration {max(newer)}, and this Heartward knows up to {max(known)}; upgrade Heartward"
        )
    return [version for version in known if version not in applied]


def _has_timescale(connection: Connection) -> bool:
    """Its settings exist only where the library is preloaded, and without that the extension cannot be made."""
    query = "SELECT WHERE current_setting('timescaledb.disable_load', true) IS NOT NULL"
    return bool(connection.execute(query).fetchall())
