"""heartward backup"""

import os
import sys
import tempfile
from pathlib import Path

import click

from heartward.cli.database_options import database_or_folder
from heartward.errors import UserError


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path))
@database_or_folder
def command(file: Path, database_url: str | None, data_dir: Path) -> None:
    """Save the whole database in FILE, or with - on standard output. Monitoring carries on meanwhile.

    The file holds patients' data and receivers' secrets, unencrypted.
    """
    from heartward.operations.backup import back_up
    from heartward.operations.reaching import reach_database

    piped = str(file) == "-"
    if piped and sys.stdout.isatty():
        raise UserError("a backup cannot go to a terminal; redirect it to a file, and give `docker compose run` -T")
    if not piped and file.exists() and not file.is_file():
        raise UserError(f"{file} is not an ordinary file; use - to write to a pipe")
    with reach_database(database_url, data_dir, may_create=False) as connection:
        try:
            if piped:
                manifest = back_up(connection, sys.stdout.buffer)
                sys.stdout.buffer.flush()
            else:
                # Beside it first, so that a failure leaves yesterday's backup whole.
                with tempfile.TemporaryDirectory(prefix=".heartward-backup-", dir=file.parent) as scratch:
                    draft = Path(scratch, file.name)
                    draft.touch(0o600)
                    with draft.open("wb") as output:
                        manifest = back_up(connection, output)
                        output.flush()
                        os.fsync(output.fileno())
                    draft.replace(file)
        except OSError as error:
            raise UserError(f"cannot write {'the backup' if piped else file}: {error.strerror}") from error
    click.echo(f"Saved {manifest.rows:,} rows of {len(manifest.tables)} tables.", err=True)
