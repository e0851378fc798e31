"""The database for a command that must also work while the standalone runner is stopped."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psycopg

from heartward.errors import UserError
from heartward.store.database import Connection, connect
from heartward.store.embedded import embedded_postgres, running_url


@contextlib.contextmanager
def reach_database(url: str | None, data_dir: Path, *, may_create: bool) -> Iterator[Connection]:
    """The given server, or else the folder's own, which is started for the while if it is not running."""
    with contextlib.ExitStack() as stack:
        try:
            connection = connect(url or running_url(data_dir))
        except UserError:
            if url:
                raise
            if not may_create and not (data_dir / "postgres").exists():
                raise UserError(f"{data_dir} holds no Heartward data; give --data-dir or --database-url") from None
            connection = connect(stack.enter_context(embedded_postgres(data_dir)).url)
        try:
            yield stack.enter_context(connection)
        except psycopg.Error as error:
            cause = str(error).partition("\n")[0]
            raise UserError(f"the database refused, and nothing was changed: {cause}") from error
