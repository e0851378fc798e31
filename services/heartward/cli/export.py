"""`heartward export`: a period of a patient's data, as a file."""

from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path

import click

from heartward.cli import file_options
from heartward.cli.file_options import moment, replacing
from heartward.cli.settings import checked, database

REPORTS = ("pdf", "html")


@click.command()
@click.option("--patient", required=True, metavar="ID")
@click.option("--start", metavar="TIME", callback=checked(moment), help="[default: 24 hours before the end]")
@click.option("--end", metavar="TIME", callback=checked(moment), help="[default: now, or 24 hours after the start]")
@click.option(
    "--format",
    "kind",
    required=True,
    type=click.Choice(["wfdb", "edf", "csv", "fhir", *REPORTS], case_sensitive=False),
    help="wfdb is a zip with annotations; pdf and html are the report.",
)
@click.option(
    "--out", default=".", type=click.Path(path_type=Path), help="A file, or an existing folder.  [default: .]"
)
@file_options.zone
@database
def command(
    patient: str, start: datetime | None, end: datetime | None, kind: str, out: Path, zone: tzinfo, database_url: str
) -> None:
    """Export a period as WFDB, EDF+, CSV or FHIR, or write its report."""
    from heartward.recordings.export import export
    from heartward.reports import patient_report, render_html, render_pdf
    from heartward.store.database import connect

    start, end = (time if time is None or time.tzinfo else time.replace(tzinfo=zone) for time in (start, end))
    now, day = datetime.now(UTC).replace(microsecond=0), timedelta(days=1)
    end = end or (start + day if start and start < now - day else now)
    start = start or max(end, datetime.min.replace(tzinfo=UTC) + 2 * day) - day
    with connect(database_url) as connection:
        if kind in REPORTS:
            report = patient_report(connection, patient, start, end, zone)
            name = f"{patient}_{start.astimezone(UTC):%Y%m%dT%H%M%S}Z.{kind}"
            chunks = iter([render_pdf(report) if kind == "pdf" else render_html(report).encode()])
        else:
            exported = export(connection, patient, start, end, kind)
            name, chunks = exported.filename, exported.chunks
        path = out / name if out.is_dir() else out
        with replacing(path) as file:
            file.writelines(chunks)
    click.echo(click.format_filename(path), err=not path.is_file())
