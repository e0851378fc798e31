"""heartward restore"""

import contextlib
import shutil
import tempfile
from pathlib import Path
from typing import IO

import click

from heartward.cli.database_options import database_or_folder
from heartward.errors import UserError


@click.command()
@click.argument("file", type=click.File("rb"))
@click.option("--replace", is_flag=True, help="Go ahead although the database holds patients' data, which is deleted.")
@database_or_folder
def command(file: IO[bytes], replace: bool, database_url: str | None, data_dir: Path) -> None:
    """Make the database what the backup FILE holds; - reads standard input. Stop the services first.

    A backup from either runner, and from any earlier version, will do.
    """
    from heartward.operations.backup import restore
    from heartward.operations.reaching import reach_database

    if file.isatty():
        raise UserError(
            "a backup cannot come from a terminal; redirect it from a file, and give `docker compose run` -T"
        )
    with contextlib.ExitStack() as stack:
        if not file.seekable():  # a zip archive is read from its end
            copy = stack.enter_context(tempfile.TemporaryFile())
            try:
                shutil.copyfileobj(file, copy)
            except OSError as error:
                raise UserError(f"cannot keep the backup in {tempfile.gettempdir()}: {error.strerror}") from error
            file = copy
        connection = stack.enter_context(reach_database(database_url, data_dir, may_create=True))
        manifest = restore(connection, file, replace=replace)
    click.echo(f"Restored {manifest.rows:,} rows, as they were at {manifest.made_at:%Y-%m-%d %H:%M:%S %Z}.")
