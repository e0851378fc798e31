"""Reads a list of patients from CSV, as spreadsheets save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from heartward.store.registry import Patient, Refused

MAX_BYTES = 4 * 2**20
MAX_ROWS = 10_000
SEPARATORS = ",;\t|"
MAX_ROWS_ABOVE_HEADER = 20

_SPELLINGS = {
    "id": ("id", "patientid", "patient", "mrn"),
    "name": ("name", "patientname", "fullname"),
    "ward": ("ward", "unit"),
    "bed": ("bed", "room"),
    "address": ("address",),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng"),
    "device": ("device", "deviceid"),
}
_COLUMNS = {spelling: column for column, spellings in _SPELLINGS.items() for spelling in spellings}


@dataclass(frozen=True)
class Row:
    number: int  # as a spreadsheet counts
    cells: dict[str, str]
    overlong: bool

    def patient(self, known: Patient | None) -> Patient:
        """A column that the file lacks leaves what is known."""
        if self.overlong:
            raise Refused("row", "has more cells than the header; quote any text that holds the separator")
        known = known or Patient("")
        texts = [self.cells.get(name, getattr(known, name)) for name in ("id", "name", "ward", "bed", "address")]
        patient_id, name, ward, bed, address = texts
        position = self._degrees("latitude", known.latitude), self._degrees("longitude", known.longitude)
        return Patient(patient_id, name, ward, bed, address, *position)

    def _degrees(self, column: str, known: float | None) -> float | None:
        if column not in self.cells:
            return known
        try:
            return float(self.cells[column].replace(",", ".").replace("−", "-")) if self.cells[column] else None
        except ValueError:
            raise Refused(column, "must be a number of degrees") from None


@dataclass(frozen=True)
class PatientList:
    rows: list[Row]
    ignored_columns: list[str]


def read_patient_list(data: bytes) -> PatientList:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Refused("file", "is a workbook; save it as CSV first")
    text = unicodedata.normalize("NFC", _decode(data))
    found = [(header, separator) for separator in SEPARATORS if (header := _find_header(text, separator))]
    if not found:
        raise Refused("file", f"needs a header row with the column id, and any of {', '.join(list(_SPELLINGS)[1:])}")
    (header_number, headings), separator = max(found, key=lambda each: sum(map(bool, map(_column, each[0][1]))))
    columns = [_column(heading) for heading in headings]
    if twice := next((column for column in columns if column and columns.count(column) > 1), None):
        raise Refused("file", f"has two columns for {twice}")
    rows: list[Row] = []
    number = 0
    try:
        for number, raw in enumerate(_records(text, separator, strict=True), 1):
            cells = [" ".join(cell.split()) for cell in raw]
            if number > header_number and any(cells) and raw != headings:
                padded = cells + [""] * len(columns)
                named = {column: cell for column, cell in zip(columns, padded, strict=False) if column}
                rows.append(Row(number, named, overlong=any(cells[len(columns) :])))
            if len(rows) > MAX_ROWS:
                raise Refused("file", f"has more than {MAX_ROWS:,} patients; split it")
    except csv.Error as error:
        raise Refused("file", f"row {number + 1} has a broken quotation ({error})") from None
    if not rows:
        raise Refused("file", "has no patients below its header")
    return PatientList(rows, [text.strip() for text in headings if text.strip() and not _column(text)])


def _decode(data: bytes) -> str:
    from charset_normalizer import from_bytes

    from heartward.recordings.text import encoding_of

    encoding = encoding_of(data)
    if encoding == "cp1252" and re.search(rb"[A-Za-z]\xc3[\x80-\xbf]", data):
        raise Refused("file", "mixes UTF-8 with another encoding; save it again as CSV in UTF-8")
    # Accents come one or two at a time. Whole words of high bytes are another alphabet, which statistics can name.
    if encoding == "cp1252" and re.search(rb"[\x80-\xff]{4}", data) and (guess := from_bytes(data).best()):
        encoding = guess.encoding
    return data.decode(encoding, errors="replace").rstrip("\x1a\x00")


def _records(text: str, separator: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)


def _column(heading: str) -> str | None:
    return _COLUMNS.get(re.sub(r"[\W_]", "", heading).casefold())


def _find_header(text: str, separator: str) -> tuple[int, list[str]] | None:
    try:
        for number, cells in zip(range(1, MAX_ROWS_ABOVE_HEADER + 2), _records(text, separator), strict=False):
            if "id" in map(_column, cells):
                return number, cells
    except csv.Error:
        return None
    return None
