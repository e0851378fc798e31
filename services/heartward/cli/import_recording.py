"""`heartward import`: stores a recording for a patient."""

from datetime import datetime, tzinfo
from pathlib import Path

import click

from heartward.cli import file_options
from heartward.cli.file_options import count, moment, progress_bar
from heartward.cli.settings import checked, database


@click.command()
@click.argument("file", type=click.Path(readable=False, path_type=Path))
@click.option("--patient", required=True, metavar="ID", help="Whose recording it is.")
@click.option("--start", metavar="TIME", callback=checked(moment), help="When it began, if not as the file says.")
@file_options.zone
@file_options.reading
@database
def command(
    file: Path,
    patient: str,
    start: datetime | None,
    zone: tzinfo,
    lead: int | None,
    fs: float | None,
    units: str | None,
    database_url: str,
) -> None:
    """Store a WFDB (.hea or .zip), EDF or CSV recording for a patient.

    Its beats, episodes and trends are stored with it. It raises no alarm.
    """
    from heartward.recordings.importing import import_recording
    from heartward.store.database import connect

    with connect(database_url) as connection, progress_bar(file.name, 1) as progress:
        done = import_recording(connection, patient, file, start, fs, units, lead, zone, progress)
    first, last = (time.astimezone(zone).isoformat(timespec="seconds") for time in (done.start, done.end))
    click.echo(f"{patient}: {first} to {last}, {count(done.beats, 'beat')}, {count(done.episodes, 'episode')}")
    for note in done.notes:
        click.echo(f"heartward: {click.format_filename(file)}: {note}", err=True)
