"""Chooses the reader for a file."""

import math
from pathlib import Path

from heartward.recordings.recording import Recording, naming
from heartward.recordings.signals import Contents, Unreadable, millivolts_in
from heartward.recordings.wfdb_reader import read_wfdb

WFDB_COMPANIONS = {"", ".dat", ".mat", ".atr"}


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
    return read_wfdb(path)
