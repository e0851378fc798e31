"""Time and memory of the file commands on a day of ECG: all 48 MIT-BIH records, end to end.

Run `python -m loadtest.bench_files`. Each figure is of a whole process, start-up included.
"""

import os
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from heartward.messages.readings import Measurement
from heartward.store.database import connect, to_us
from heartward.store.embedded import embedded_postgres
from heartward.store.findings import write_measurements
from heartward.store.migrate import migrate
from heartward.store.registry import Patient, admit

FS = 360
DAY_S = 86_400
# Linux counts the parent's memory towards a child's peak, so a small process stands between the two.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    "used = resource.getrusage(resource.RUSAGE_CHILDREN); print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
)


def measure(title: str, *arguments: object) -> None:
    began = time.monotonic()
    command = [sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)]
    cpu_s, peak_kb = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()
    if title:
        print(f"| {title} | {time.monotonic() - began:.1f} | {float(cpu_s):.1f} | {int(peak_kb) // 1000} |", flush=True)


def heartward(title: str, *arguments: object) -> None:
    measure(title, "-m", "heartward", *arguments)


def make_records(mitdb: Path, folder: Path) -> None:
    with (folder / "day.dat").open("wb") as joined:
        joined.writelines(path.read_bytes() for path in sorted(mitdb.glob("*.dat")))
    for name, seconds in (("minute", 60), ("quarter", DAY_S // 4), ("day", DAY_S)):
        signals = "".join(f"day.dat 212 200 11 1024 0 0 0 {lead}\n" for lead in ("MLII", "V1"))
        (folder / f"{name}.hea").write_text(f"{name} 2 {FS} {seconds * FS}\n{signals}")


def store(url: str, record: Path, start: datetime) -> None:
    migrate(url)
    spo2 = np.rint(95 + 2 * np.sin(np.arange(DAY_S) / 2000) - 9 * np.sin(np.arange(DAY_S) / 700) ** 200).tolist()
    with connect(url) as connection:
        admit(connection, Patient("p1", "Demo patient 1"))
        readings = [Measurement("d1", "spo2", to_us(start) + n * 10**6, value, "p1") for n, value in enumerate(spo2)]
        write_measurements(connection, readings)
    heartward("`import`, 24 h", "import", record, "--patient", "p1", "--start", start, "--database-url", url)


def main() -> None:
    mitdb = Path(os.environ.get("HEARTWARD_DATA", "")) / "mitdb"
    if len(list(mitdb.glob("*.dat"))) != 48:
        sys.exit("this needs mitdb: run `make data`, and set HEARTWARD_DATA")
    start = datetime.now(UTC).replace(hour=8, minute=0, second=0, microsecond=0) - timedelta(days=3)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)  # under root, PostgreSQL runs as another user
        make_records(mitdb, folder)
        print("| Two leads at 360 Hz | Seconds | CPU seconds | Peak MB |\n|---|---:|---:|---:|")
        for title, record in (("", "minute"), ("1 min", "minute"), ("6 h", "quarter"), ("24 h", "day")):
            heartward(title and f"`analyze`, {title}", "analyze", folder / f"{record}.hea", "--out", folder)
        measure("Peer: `wfdb.rdrecord` only reading the 24 h", "-c", f"import wfdb; wfdb.rdrecord({f'{folder}/day'!r})")
        with embedded_postgres(folder / "database") as server:
            store(server.url, folder / "day.hea", start)
            period = ("--patient", "p1", "--start", start, "--out", folder, "--database-url", server.url)
            for kind in ("pdf", "html"):
                heartward(f"Report as {kind.upper()}, 24 h with SpO2", "export", "--format", kind, *period)
            heartward("`export` as WFDB, 24 h", "export", "--format", "wfdb", *period)


if __name__ == "__main__":
    main()
