"""What the jobs make. Each runs in a child process, and imports its heavy code only there."""

import json
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from heartward.console.jobs import Product
from heartward.errors import UserError
from heartward.store.database import Connection


def report(connection: Connection, patient_id: str, start: datetime, end: datetime, zone: str, form: str) -> Product:
    from heartward.reports import patient_report, render_html, render_pdf

    made = patient_report(connection, patient_id, start, end, zone=ZoneInfo(zone))
    filename = f"{patient_id}-{start.astimezone(ZoneInfo(zone)):%Y-%m-%d}.{form}"
    if form == "pdf":
        return Product(filename, "application/pdf", [render_pdf(made)])
    return Product(filename, "text/html", [render_html(made).encode()])


def exported(connection: Connection, patient_id: str, start: datetime, end: datetime, form: str) -> Product:
    from heartward.recordings.export import export

    file = export(connection, patient_id, start, end, form)
    return Product(file.filename, file.media_type, file.chunks)


def imported(
    connection: Connection,
    patient_id: str,
    path: Path,
    start: datetime | None,
    fs: float | None,
    units: str | None,
    lead: int | None,
    zone: str,
) -> Product:
    from heartward.recordings.importing import import_recording

    try:
        done = import_recording(connection, patient_id, path, start, fs, units, lead, ZoneInfo(zone))
    except UserError as error:
        raise UserError(str(error).replace(f"{path.parent}/", "")) from None  # the folder means nothing to the sender
    summary = {"start_at": done.start, "end_at": done.end, "beats": done.beats, "episodes": done.episodes}
    return Product("", "application/json", [json.dumps(summary | {"notes": done.notes}, default=str).encode()])
