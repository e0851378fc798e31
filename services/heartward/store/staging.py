"""COPY has no conflict clause, so rows are copied into a temporary table and inserted from there."""

from collections.abc import Iterable, Mapping, Sequence

from heartward.store.database import Connection

WRITE_LOCK = 0x5752495445  # "WRITE"


def stage(connection: Connection, name: str, columns: Mapping[str, str], rows: Iterable[Sequence[object]]) -> None:
    """Fills `staged_<name>` for the rest of the transaction. `columns` maps each name to its SQL type."""
    table = f"staged_{name}"
    definition = ", ".join(f"{column} {kind}" for column, kind in columns.items())
    connection.execute(f"CREATE TEMPORARY TABLE IF NOT EXISTS {table} ({definition}); TRUNCATE {table}".encode())
    with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT binary)".encode()) as copy:
        copy.set_types(list(columns.values()))
        for row in rows:
            copy.write_row(row)


def take_write_turn(connection: Connection) -> None:
    """Looking for what is already stored and then adding the rest is safe for one writer at a time."""
    connection.execute("SELECT pg_advisory_xact_lock(%s)", [WRITE_LOCK])
    # Compiling these one-off statements takes far longer than running them.
    connection.execute("SET LOCAL jit = off")
