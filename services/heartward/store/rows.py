"""Reading and writing msgspec structs whose fields are a table's columns, many rows to a statement."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import msgspec
from psycopg import sql

from heartward.store.database import Connection

Row = TypeVar("Row", bound=msgspec.Struct)


def select(
    connection: Connection, kind: type[Row], query: str, parameters: Sequence[Any] | Mapping[str, Any] | None = None
) -> list[Row]:
    """`query` is the program's own text, with every value a parameter."""
    rows = connection.execute(f"SELECT to_json(found)::text FROM ({query}) AS found".encode(), parameters)
    return [msgspec.json.decode(text, type=kind) for (text,) in rows.fetchall()]


def insert(connection: Connection, table: str, rows: Sequence[msgspec.Struct], key: Sequence[str] = ()) -> None:
    """With a `key`, a row replaces the one that has the same."""
    if not rows:
        return
    names = [sql.Identifier(name) for name in rows[0].__struct_fields__]
    statement = sql.SQL("INSERT INTO {0} ({1}) SELECT {1} FROM json_populate_recordset(NULL::{0}, %s::json)").format(
        sql.Identifier(table), sql.SQL(", ").join(names)
    )
    if key:
        statement += sql.SQL(" ON CONFLICT ({}) DO UPDATE SET {}").format(
            sql.SQL(", ").join(map(sql.Identifier, key)),
            sql.SQL(", ").join(sql.SQL("{0} = excluded.{0}").format(name) for name in names),
        )
    connection.execute(statement, [msgspec.json.encode(rows).decode()])
