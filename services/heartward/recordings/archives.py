"""Takes a recording out of a zip, which is how a WFDB record travels as one file."""

import shutil
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from heartward.recordings.opening import open_recording
from heartward.recordings.signals import BadRecording, Kind, Unreadable
from heartward.recordings.wfdb_header import read_header

# Fourteen days of three leads at 1,000 Hz are 7.3 GB.
MAX_UPLOAD_BYTES = 16 * 2**30
MAX_MEMBERS = 5000


def unpack(archive: Path, folder: Path) -> Path:
    """Unpacks into `folder`, without the archive's own folders, and returns the one recording."""
    try:
        with zipfile.ZipFile(archive) as packed:
            members = _members(packed, shutil.disk_usage(folder).free)
            for name, member in members.items():
                with packed.open(member) as source, (folder / name).open("wb") as target:
                    shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise Unreadable(f"it cannot be unpacked: {error}") from error
    found = _recordings([folder / name for name in members])
    if len(found) != 1:
        names = f" ({', '.join(path.name for path in found[:5])})" if found else ""
        raise Unreadable(f"it must hold one WFDB, EDF or CSV recording, and holds {len(found)}{names}")
    return found[0]


def _members(packed: zipfile.ZipFile, free_bytes: int) -> dict[str, zipfile.ZipInfo]:
    named = [(PurePosixPath(member.filename.replace("\\", "/")).name, member) for member in packed.infolist()]
    files = [(name, member) for name, member in named if name and not name.startswith(".") and not member.is_dir()]
    size = sum(member.file_size for _, member in files)
    if len(files) > MAX_MEMBERS or size > MAX_UPLOAD_BYTES:
        raise Unreadable(
            f"it is too large: the limits are {MAX_MEMBERS:,} files and {MAX_UPLOAD_BYTES >> 30} GiB unpacked"
        )
    if size > free_bytes / 2:
        raise Unreadable(f"unpacked it takes {size >> 20:,} MiB, over half of the free space in the temporary folder")
    if len(dict(files)) < len(files):
        raise Unreadable("it holds two files of the same name; it must hold one recording")
    return dict(files)


def _recordings(files: list[Path]) -> list[Path]:
    headers = [path for path in files if path.suffix.lower() == ".hea"]
    segments = {name for path in headers for name, _ in read_header(path).segments}
    found = [path for path in headers if path.stem not in segments]
    found = found or [path for path in files if path.suffix.lower() in (".edf", ".bdf", ".csv", ".tsv")]
    return [path for path in found if _has_ecg(path)] if len(found) > 1 else found


def _has_ecg(path: Path) -> bool:
    try:
        with open_recording(path) as recording:
            return recording.first(Kind.ECG) is not None
    except BadRecording:
        return True  # its own fault is the one to tell
