"""The whole database as one file, which either runner can restore whichever made it.

A backup is a zip archive: `manifest.json`, and each table in PostgreSQL's binary COPY format under `tables/`. It holds
no SQL. Restoring builds the schema from this version's own migrations, so it needs no pg_dump of a matching version,
and it does not matter which side has TimescaleDB.
"""

import graphlib
import zipfile
import zlib
from datetime import datetime
from typing import IO, Literal

import msgspec
import psycopg
from psycopg import sql

from heartward.errors import UserError
from heartward.store.database import Connection
from heartward.store.migrate import apply_migrations, migrations

MANIFEST = "manifest.json"
MAX_MANIFEST_BYTES = 1_000_000
PIECE_BYTES = 1 << 20
LANDMARK = "registry_version"  # a table of the first migration, which another program is unlikely to have

# Whatever is in the schema and is not part of an extension is Heartward's.
OURS = """
    {namespace} = current_schema()::regnamespace
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = '{catalog}'::regclass AND objid = o.oid AND deptype = 'e')
"""
OUR_RELATION = OURS.format(namespace="relnamespace", catalog="pg_class")


class Table(msgspec.Struct):
    columns: list[str]
    rows: int


class Manifest(msgspec.Struct):
    format: Literal["heartward-backup/1"]
    made_at: datetime
    migration: int
    tables: dict[str, Table]
    sequences: dict[str, int]

    @property
    def rows(self) -> int:
        return sum(table.rows for table in self.tables.values())


def back_up(connection: Connection, file: IO[bytes]) -> Manifest:
    """Writes one moment's data, while the services carry on. `file` may be a pipe."""
    if LANDMARK not in (columns := _columns(connection)):
        raise UserError("this database holds no Heartward tables; check --database-url")
    with connection.transaction(), zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        # A snapshot does not keep a chunk that retention drops, so retention has to wait.
        connection.execute(sql.SQL("LOCK {} IN ACCESS SHARE MODE").format(_listed(list(columns))))
        [(made_at, migration)] = connection.execute("SELECT now(), max(version) FROM schema_migrations").fetchall()
        tables = {name: Table(names, _save(connection, archive, name, names)) for name, names in columns.items()}
        counters = "SELECT sequencename, last_value FROM pg_sequences WHERE schemaname = current_schema()"
        sequences = dict(connection.execute(f"{counters} AND last_value IS NOT NULL").fetchall())
        manifest = Manifest("heartward-backup/1", made_at, migration, tables, sequences)
        archive.writestr(MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)))
    return manifest


def restore(connection: Connection, file: IO[bytes], *, replace: bool) -> Manifest:
    """Replaces everything in the database, in one transaction: after any failure it is as it was."""
    try:
        with zipfile.ZipFile(file) as archive, connection.transaction():
            manifest = _read_manifest(archive)
            _check_target(connection, replace)
            _drop_everything(connection)
            apply_migrations(connection, up_to=manifest.migration)
            _load(connection, archive, manifest)
            apply_migrations(connection)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, msgspec.DecodeError, psycopg.DataError) as error:
        cause = str(error).partition("\n")[0]
        raise UserError(f"this is not a Heartward backup, or it is damaged ({cause}); nothing was changed") from error
    connection.execute("ANALYZE")
    return manifest


def _columns(connection: Connection) -> dict[str, list[str]]:
    query = f"""
        SELECT relname, array_agg(attname::text ORDER BY attnum)
        FROM pg_class o JOIN pg_attribute ON attrelid = o.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
        WHERE relkind = 'r' AND relname <> 'schema_migrations' AND {OUR_RELATION}
        GROUP BY relname ORDER BY relname
    """
    return dict(connection.execute(query).fetchall())


def _listed(names: list[str]) -> sql.Composable:
    return sql.SQL(", ").join(map(sql.Identifier, names))


def _save(connection: Connection, archive: zipfile.ZipFile, table: str, columns: list[str]) -> int:
    # A plain COPY of a hypertable would be empty: its rows are in its chunks.
    query = sql.SQL("COPY (SELECT {} FROM {}) TO STDOUT (FORMAT binary)")
    cursor, piece = connection.cursor(), bytearray()
    with (
        archive.open(f"tables/{table}", "w", force_zip64=True) as member,
        cursor.copy(query.format(_listed(columns), sql.Identifier(table))) as copy,
    ):
        for row in copy:
            piece += row
            if len(piece) >= PIECE_BYTES:
                member.write(piece)
                piece.clear()
        member.write(piece)
    return cursor.rowcount


def _read_manifest(archive: zipfile.ZipFile) -> Manifest:
    with archive.open(MANIFEST) as member:
        manifest = msgspec.json.decode(member.read(MAX_MANIFEST_BYTES), type=Manifest)
    if manifest.migration not in migrations():
        raise UserError(f"this backup is from a newer Heartward (migration {manifest.migration}); upgrade first")
    return manifest


def _check_target(connection: Connection, replace: bool) -> None:
    others = connection.execute(
        "SELECT DISTINCT usename FROM pg_stat_activity"
        " WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()"
    ).fetchall()
    if others:
        names = ", ".join(sorted(name for (name,) in others))
        raise UserError(f"the database is in use (by {names}); stop Heartward's services and Grafana first")
    tables = _columns(connection)
    if tables and LANDMARK not in tables:
        raise UserError("this database holds tables that are not Heartward's; restore into an empty one")
    if tables and not replace and connection.execute("SELECT FROM patients UNION ALL SELECT FROM streams").rowcount:
        raise UserError("the database already holds patients' data; --replace deletes it and restores the backup")


def _drop_everything(connection: Connection) -> None:
    """One by one, since TimescaleDB cannot be made again in a session that has dropped it with its schema."""
    connection.execute("DROP SCHEMA IF EXISTS dashboards CASCADE")  # views, and nothing worth a backup
    statements = connection.execute(f"""
        SELECT format('DROP TABLE IF EXISTS %s CASCADE', oid::regclass) FROM pg_class o
        WHERE relkind = 'r' AND {OUR_RELATION}
        UNION ALL
        SELECT format('DROP VIEW IF EXISTS %s CASCADE', oid::regclass) FROM pg_class o
        WHERE relkind = 'v' AND {OUR_RELATION}
        UNION ALL
        SELECT format('DROP SEQUENCE IF EXISTS %s CASCADE', oid::regclass) FROM pg_class o
        WHERE relkind = 'S' AND {OUR_RELATION}
        UNION ALL
        SELECT format('DROP ROUTINE IF EXISTS %s CASCADE', oid::regprocedure) FROM pg_proc o
        WHERE {OURS.format(namespace="pronamespace", catalog="pg_proc")}
    """).fetchall()
    for (statement,) in statements:
        connection.execute(statement)


def _load(connection: Connection, archive: zipfile.ZipFile, manifest: Manifest) -> None:
    columns = _columns(connection)
    if columns != {name: table.columns for name, table in manifest.tables.items()}:
        raise UserError(f"the backup's tables are not those of migration {manifest.migration}; nothing was changed")
    triggers = connection.execute(f"""
        SELECT relname, tgname FROM pg_trigger JOIN pg_class o ON o.oid = tgrelid
        WHERE NOT tgisinternal AND tgname <> 'ts_insert_blocker' AND {OUR_RELATION}
    """).fetchall()

    def switch_triggers(how: Literal["DISABLE", "ENABLE"]) -> None:
        for table, trigger in triggers:
            statement = sql.SQL("ALTER TABLE {} {} TRIGGER {}")
            connection.execute(statement.format(sql.Identifier(table), sql.SQL(how), sql.Identifier(trigger)))

    switch_triggers("DISABLE")  # what they once did is in the backup already
    connection.execute(sql.SQL("TRUNCATE {}").format(_listed(list(columns))))  # migrations put in defaults
    for table in _referenced_first(connection, list(columns)):
        statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT binary)")
        with (
            archive.open(f"tables/{table}") as member,
            connection.cursor().copy(statement.format(sql.Identifier(table), _listed(columns[table]))) as copy,
        ):
            while piece := member.read(PIECE_BYTES):
                copy.write(piece)
    switch_triggers("ENABLE")
    for sequence, value in manifest.sequences.items():
        connection.execute("SELECT setval(quote_ident(%s), %s)", [sequence, value])


def _referenced_first(connection: Connection, tables: list[str]) -> list[str]:
    order = graphlib.TopologicalSorter[str](dict.fromkeys(tables, ()))
    for table, referenced in connection.execute(f"""
        SELECT o.relname, confrelid::regclass::text FROM pg_constraint JOIN pg_class o ON o.oid = conrelid
        WHERE contype = 'f' AND confrelid <> conrelid AND {OUR_RELATION}
    """):
        order.add(table, referenced)
    return list(order.static_order())
