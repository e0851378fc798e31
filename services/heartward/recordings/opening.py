"""Chooses the reader for a file."""

import math
from pathlib import Path

from heartward.recordings.csv_reader import read_csv
from heartward.recordings.edf_reader import BDF_MARK, EDF_MARK, read_edf
from heartward.recordings.recording import Recording, naming
from heartward.recordings.signals import Contents, Unreadable, millivolts_in
from heartward.recordings.wfdb_reader import read_wfdb

WFDB_COMPANIONS = {"", ".dat", ".mat", ".atr"}
EDF_SUFFIXES = {".edf", ".bdf"}
ARCHIVE_MARKS = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")


def open_recording(
    path: Path | str, fs: float | None = None, units: str | None = None, lead: int | None = None
) -> Recording:
    """Opens a WFDB record (by its `.hea` file), an EDF or BDF file, or a CSV file; or raises `BadRecording`.

    `fs` and `units` supply what the file leaves out. With `lead`, that signal is the ECG and the others are ignored.
    """
    path = Path(path)
    with naming(path):
        if fs is not None and not (math.isfinite(fs) and fs > 0):
            raise Unreadable(f"--fs must be a rate in hertz, not {fs}")
        if units is not None and not millivolts_in(units):
            raise Unreadable(f"--units must be mV, uV, V or counts in a millivolt such as 200/mV, not {units!r}")
        if path.name and path.suffix.lower() in WFDB_COMPANIONS and path.with_suffix(".hea").is_file():
            path = path.with_suffix(".hea")
        contents = _read(path, fs)
        try:
            return Recording(path, contents, units, lead)
        except Unreadable:
            contents.close()
            raise


def _read(path: Path, fs: float | None) -> Contents:
    if path.is_dir():
        raise Unreadable("it is a folder; name the recordings in it")
    if not path.stat().st_size:
        raise Unreadable("it is empty")
    with path.open("rb") as file:
        head = file.read(256)
    suffix = path.suffix.lower()
    if suffix == ".hea":
        return read_wfdb(path)
    if suffix in EDF_SUFFIXES or (head.startswith((EDF_MARK, BDF_MARK)) and b"\n" not in head):
        return read_edf(path)
    if head.startswith(ARCHIVE_MARKS):
        raise Unreadable("it is an archive or a workbook; unpack it, or save it as CSV")
    return read_csv(path, fs)
