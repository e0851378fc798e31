"""Commands on their way down to a gateway. Ingest carries them, and records what the gateway reports."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime

from psycopg.rows import class_row
from psycopg.types.json import Jsonb

from heartward.messages.gateway import Command, CommandResult
from heartward.store.database import Connection
from heartward.store.registry import Refused

DEFAULT_LIFETIME_S = 600.0


@dataclass(frozen=True)
class StoredCommand:
    id: int
    gateway_id: str
    device_id: str | None
    name: str
    arguments: dict[str, float | str]
    state: str
    detail: str
    progress: float | None
    created_by: str
    created_at: datetime
    updated_at: datetime
    expires_at: datetime


def queue_command(
    connection: Connection,
    name: str,
    arguments: Mapping[str, float | str],
    *,
    by: str,
    device_id: str | None = None,
    gateway_id: str | None = None,
    lifetime_s: float = DEFAULT_LIFETIME_S,
) -> int:
    """Give the device, or the gateway for a command to the gateway itself. The caller has checked the arguments."""
    if device_id is not None:
        row = connection.execute("SELECT gateway_id FROM devices WHERE id = %s", [device_id]).fetchone()
        if row is None or row[0] is None:
            raise Refused("device", f"no gateway has heard the device {device_id}")
        (gateway_id,) = row
    elif not connection.execute("SELECT FROM gateways WHERE id = %s", [gateway_id]).rowcount:
        raise Refused("gateway", f"there is no gateway {gateway_id}")
    [(command_id,)] = connection.execute(
        "INSERT INTO commands (gateway_id, device_id, name, arguments, created_by, expires_at)"
        " VALUES (%s, %s, %s, %s, %s, now() + make_interval(secs => %s)) RETURNING id",
        [gateway_id, device_id, name, Jsonb(dict(arguments)), by, lifetime_s],
    )
    return int(command_id)


def find_command(connection: Connection, command_id: int) -> StoredCommand | None:
    cursor = connection.cursor(row_factory=class_row(StoredCommand))
    return cursor.execute("SELECT * FROM commands WHERE id = %s", [command_id]).fetchone()


def recent_commands(connection: Connection, device_id: str | None = None, limit: int = 50) -> list[StoredCommand]:
    query = (
        "SELECT * FROM commands WHERE %(device)s::text IS NULL OR device_id = %(device)s ORDER BY id DESC LIMIT %(n)s"
    )
    cursor = connection.cursor(row_factory=class_row(StoredCommand))
    return cursor.execute(query, {"device": device_id, "n": limit}).fetchall()


def open_commands(connection: Connection) -> list[tuple[str, Command]]:
    """Each with its gateway, oldest first. Those past their time are marked expired instead."""
    connection.execute(
        "UPDATE commands SET state = 'expired', updated_at = now()"
        " WHERE state IN ('queued', 'sent') AND expires_at < now()"
    )
    rows = connection.execute(
        "SELECT gateway_id, id, device_id, name, arguments, to_us(expires_at) FROM commands"
        " WHERE state IN ('queued', 'sent') ORDER BY id"
    )
    return [(gateway, Command(*fields)) for gateway, *fields in rows]


def record_results(connection: Connection, results: Iterable[tuple[str, CommandResult]]) -> None:
    """A gateway can report only on its own commands. Its word that one was done outranks our guess that it expired."""
    connection.cursor().executemany(
        """
        UPDATE commands SET state = %(state)s, detail = %(detail)s, progress = %(progress)s, updated_at = now()
        WHERE id = %(id)s AND gateway_id = %(gateway)s
          AND (state IN ('queued', 'sent') OR state = 'expired' AND %(state)s IN ('confirmed', 'failed'))
          AND (state, detail, progress) IS DISTINCT FROM (%(state)s, %(detail)s, %(progress)s::double precision)
        """,
        [
            {"gateway": gateway, "id": each.id, "state": each.state, "detail": each.detail, "progress": each.progress}
            for gateway, each in results
        ],
    )
