"""Exports a stored period. Every format is streamed, so memory does not grow with the waveform."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from heartward.errors import UserError
from heartward.recordings.export.as_csv import as_csv
from heartward.recordings.export.as_edf import as_edf
from heartward.recordings.export.as_fhir import as_fhir
from heartward.recordings.export.as_wfdb import as_wfdb
from heartward.recordings.export.selection import select
from heartward.recordings.stored import Period
from heartward.store.database import Connection

__all__ = ["FORMATS", "Export", "export"]

_WRITERS = {
    "wfdb": (as_wfdb, "zip", "application/zip"),
    "edf": (as_edf, "edf", "application/octet-stream"),
    "csv": (as_csv, "csv", "text/csv"),
    "fhir": (as_fhir, "json", "application/fhir+json"),
}
FORMATS = tuple(_WRITERS)


@dataclass(frozen=True)
class Export:
    """`chunks` reads from the connection as it goes."""

    filename: str
    media_type: str
    chunks: Iterator[bytes]


def export(connection: Connection, patient_id: str, start: datetime, end: datetime, format: str) -> Export:
    """Whatever can be refused is refused here, before the first byte."""
    if format not in _WRITERS:
        raise UserError(f"there is no format {format[:20]!r}; choose from {', '.join(FORMATS)}")
    write, suffix, media_type = _WRITERS[format]
    selection = select(Period(connection, patient_id, start, end), with_vitals=format == "fhir")
    return Export(f"{selection.name}.{suffix}", media_type, write(selection))
