"""`make data`: fetches the reference recordings from PhysioNet, about 250 MB once stored.

It takes the very records that the published figures were measured on. The databases and their labels are their
authors' work, under the licences that PhysioNet states for each.
"""

import hashlib
import shutil
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import click
import httpx
import wfdb

from heartward.messages.names import is_id

ATTEMPTS = 3
RETRY_S = 1.0
PARALLEL = 4
MAX_FILE_BYTES = 100_000_000
ALARM_AT_S, KEPT_BEFORE_ALARM_S = 300, 120
LABELLED = ("hea", "dat", "atr")


class Remote:
    """One database's folder on the server."""

    def __init__(self, client: httpx.Client, url: str) -> None:
        self._client, self._url = client, url
        self._digests: dict[str, str] = {}
        listing = self._get("SHA256SUMS.txt") or b""
        for digest, _, name in (line.partition(" ") for line in listing.decode(errors="replace").splitlines()):
            self._digests[name.strip(" *")] = digest

    def records(self, folder: str = "") -> list[str]:
        names = sorted(self.read(f"{folder}RECORDS").decode(errors="replace").split())
        if not names or not all(map(is_id, names)):
            raise click.ClickException(f"{self._url}/{folder}RECORDS is not a list of records")
        return names

    def read(self, path: str) -> bytes:
        content = self._get(path)
        if content is None:
            raise click.ClickException(f"{self._url}/{path} is not on the server")
        return content

    def _get(self, path: str) -> bytes | None:
        for attempt in range(ATTEMPTS):
            time.sleep(attempt * RETRY_S)
            try:
                content = self._download(path)
            except httpx.HTTPError as error:
                problem = str(error).partition("\n")[0] or type(error).__name__
                continue
            if content is None or self._digests.get(path) in (None, hashlib.sha256(content).hexdigest()):
                return content
            problem = "its checksum is wrong"
        raise click.ClickException(f"cannot fetch {self._url}/{path}: {problem}. Run this again to carry on.")

    def _download(self, path: str) -> bytes | None:
        with self._client.stream("GET", f"{self._url}/{path}") as response:
            if response.status_code == httpx.codes.NOT_FOUND:
                return None
            content = bytearray()
            for piece in response.raise_for_status().iter_bytes():
                content += piece
                if len(content) > MAX_FILE_BYTES:
                    raise click.ClickException(f"{self._url}/{path} is larger than any recording should be")
            return bytes(content)


def _files(records: Sequence[str], extensions: Sequence[str]) -> list[str]:
    return [f"{record}.{extension}" for record in records for extension in extensions]


def _noise_stress_files(_: Remote) -> list[str]:
    tests = [f"{record}e{ratio}" for record in (118, 119) for ratio in ("_6", "00", "06", "12", "18", "24")]
    return _files(tests, LABELLED) + _files(["bw", "em", "ma"], ("hea", "dat"))


def _alarm_files(remote: Remote) -> list[str]:
    return _files([f"training/{record}" for record in remote.records("training/")[::2]], ("hea", "mat"))


def _bidmc_files(_: Remote) -> list[str]:
    return [f"bidmc_csv/bidmc_{number:02}_{part}.csv" for number in range(1, 5) for part in ("Signals", "Numerics")]


def _cut_alarms(downloads: Path, folder: Path) -> None:
    for header in sorted(downloads.glob("*.hea")):
        fs = wfdb.rdheader(header.with_suffix("")).fs
        first, last = (round(second * fs) for second in (ALARM_AT_S - KEPT_BEFORE_ALARM_S, ALARM_AT_S))
        record = wfdb.rdrecord(str(header.with_suffix("")), first, last, physical=False)
        wfdb.wrsamp(
            f"{header.stem}_2min",
            fs,
            record.units,
            record.sig_name,
            d_signal=record.d_signal,
            fmt=["16"] * record.n_sig,
            adc_gain=record.adc_gain,
            baseline=record.baseline,
            comments=record.comments,
            write_dir=str(folder),
        )


@dataclass(frozen=True)
class Database:
    path: str
    files: Callable[[Remote], list[str]]
    convert: Callable[[Path, Path], None] | None = None


DATABASES = {
    "mitdb": Database("mitdb/1.0.0", lambda remote: _files(remote.records(), LABELLED)),
    "svdb": Database("svdb/1.0.0", lambda remote: _files(remote.records()[::2], LABELLED)),
    "vfdb": Database("vfdb/1.0.0", lambda remote: _files(remote.records(), LABELLED)),
    "afdb": Database("afdb/1.0.0", lambda remote: _files(remote.records(), ("hea", "atr", "qrs"))),
    "nstdb": Database("nstdb/1.0.0", _noise_stress_files),
    "alarms2015": Database("challenge-2015/1.0.0", _alarm_files, _cut_alarms),
    "bidmc": Database("bidmc/1.0.0", _bidmc_files),
}


def fetch(remote: Remote, database: Database, folder: Path) -> None:
    """The folder appears only when it is whole. Until then, what has arrived waits beside it for the next run."""
    downloads = folder.with_name(f".{folder.name}.downloads")
    downloads.mkdir(parents=True, exist_ok=True)

    def save(path: str) -> None:
        file = downloads / Path(path).name
        if not file.exists():
            draft = file.with_name(f"{file.name}.part")
            draft.write_bytes(remote.read(path))
            draft.rename(file)

    with ThreadPoolExecutor(PARALLEL) as pool:
        list(pool.map(save, database.files(remote)))
    if database.convert is None:
        downloads.rename(folder)
        return
    converted = folder.with_name(f".{folder.name}.converted")
    converted.mkdir(exist_ok=True)
    database.convert(downloads, converted)
    converted.rename(folder)
    shutil.rmtree(downloads)


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(DATABASES)))
@click.option("--source", default="https://physionet.org/files", show_default=True, help="PhysioNet, or a mirror.")
def main(folder: Path, names: tuple[str, ...], source: str) -> None:
    """Fetch the named databases, or all of them, into FOLDER."""
    with httpx.Client(timeout=60, follow_redirects=True) as client:
        for name in names or DATABASES:
            if not (folder / name).is_dir():
                click.echo(f"{name}: fetching")
                remote = Remote(client, f"{source.rstrip('/')}/{DATABASES[name].path}")
                try:
                    fetch(remote, DATABASES[name], folder / name)
                except OSError as error:
                    raise click.ClickException(f"cannot write in {folder}: {error.strerror}") from error
            click.echo(f"{name}: in {folder / name}")


if __name__ == "__main__":
    main()
