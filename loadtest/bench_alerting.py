"""Alerting's delay, burst and cost on real Kafka and TimescaleDB, beside Prometheus Alertmanager if it is installed.

Alertmanager has the easier task: it is handed finished alerts over HTTP, and keeps them only in memory.
"""

import asyncio
import contextlib
import dataclasses
import json
import shutil
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

import aiohttp
import numpy as np
from aiohttp import web

from deploy.servers import Kafka, TimescaleDB, free_port
from heartward.messages.encoding import encode
from heartward.messages.findings import BEAT, Condition, Findings, Report
from heartward.messages.pipeline import Topic
from heartward.runtime.clock import now_us
from heartward.store.database import connect
from heartward.store.migrate import migrate
from heartward.transport.addresses import KafkaSettings
from heartward.transport.kafka import KafkaLog
from heartward.transport.ports import Record, Sink
from loadtest.processes import Processes
from loadtest.usage import usage

PATIENTS, PARTITIONS, TICKS_PER_S = 5000, 8, 10
SINGLES, BURST = 200, 1000
QUIET_S = 10
ONE_BEAT = np.array([(0, b"N", 800, 90, 30, 30)], BEAT).tobytes()

Arrivals = dict[int, float]
Raise = Callable[[dict[int, str]], Awaitable[None]]


def peak_mb(pid: int) -> float:
    [line] = [line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith("VmHWM")]
    return int(line.split()[1]) * 1024 / 1e6


@contextlib.asynccontextmanager
async def receiving(port: int, arrivals: Arrivals) -> AsyncIterator[None]:
    async def handle(request: web.Request) -> web.Response:
        body = await request.json()
        if patient := (body.get("data") or body["commonLabels"]).get("patient_id"):
            arrivals.setdefault(int(patient), time.perf_counter())
        return web.Response(status=204)

    runner = web.ServerRunner(web.Server(handle))  # type: ignore[arg-type]
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port, backlog=2048).start()
    try:
        yield
    finally:
        await runner.cleanup()


async def measure(raise_alarms: Raise, arrivals: Arrivals, pid: int) -> list[str]:
    async def delays(sent: Arrivals) -> Arrivals:
        async with asyncio.timeout(60):
            while not sent.keys() <= arrivals.keys():  # noqa: ASYNC110
                await asyncio.sleep(0.05)
        return {patient: arrivals[patient] - at for patient, at in sent.items()}

    sent = {}
    for patient in range(1, SINGLES + 1):
        sent[patient] = time.perf_counter()
        await raise_alarms({patient: "vf"})
        await asyncio.sleep(0.057)  # out of step with the reports
    median, p99 = np.percentile(list((await delays(sent)).values()), [50, 99]) * 1000
    burst = {SINGLES + 1 + number: ("bigeminy", "vf")[number // PARTITIONS % 2] for number in range(BURST)}
    sent = dict.fromkeys(burst, time.perf_counter())
    await raise_alarms(burst)
    took = await delays(sent)
    order = [burst[patient] for patient in sorted(took, key=took.__getitem__)]
    high = order.count("vf")
    first = f"{order[:high].count('vf') / high:.0%}"
    return [f"{median:.0f} ms", f"{p99:.0f} ms", f"{max(took.values()):.2f} s", first, f"{peak_mb(pid):.0f} MB"]


class Ward:
    """Sends each patient's report once a second, and one at once when a condition begins, as the worker does."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._conditions: dict[int, list[Condition]] = {}

    async def report(self, patients: range | list[int]) -> None:
        now, batches = now_us(), [Findings(False, now_us(), [], []) for _ in range(PARTITIONS)]
        for each in patients:
            conditions = self._conditions.get(each, [])
            report = Report(f"d{each}", now, True, 72.0, 1.0, 0.0, 70.0, conditions, ONE_BEAT, None, str(each))
            batches[each % PARTITIONS].reports.append(report)
        await self._sink.send(
            [Record(Topic.FINDINGS, n, encode(batch)) for n, batch in enumerate(batches) if batch.reports]
        )

    async def begin(self, kinds: dict[int, str]) -> None:
        self._conditions |= {
            patient: [Condition(kind, now_us() - 4_000_000, now_us())] for patient, kind in kinds.items()
        }
        await self.report(list(kinds))

    async def run(self) -> None:
        due = time.monotonic()
        while True:
            for tick in range(TICKS_PER_S):
                await self.report(range(tick * PATIENTS // TICKS_PER_S, (tick + 1) * PATIENTS // TICKS_PER_S))
                due += 1 / TICKS_PER_S
                await asyncio.sleep(due - time.monotonic())


def admit(database_url: str) -> None:
    """Everything is heard until tomorrow, so that the watchdog does its whole work and finds nothing."""
    with connect(database_url) as connection:
        connection.execute(f"""
            CREATE TEMP TABLE numbers AS SELECT generate_series(0, {PATIENTS - 1}) AS n, now() + '1 day' AS tomorrow;
            INSERT INTO patients (id) SELECT n FROM numbers;
            INSERT INTO gateways SELECT DISTINCT 'g' || n / 50, true, tomorrow FROM numbers;
            INSERT INTO devices (id, gateway_id, heard_at) SELECT 'd' || n, 'g' || n / 50, tomorrow FROM numbers;
            INSERT INTO assignments (device_id, patient_id) SELECT 'd' || n, n FROM numbers;
            INSERT INTO service_progress VALUES ('ingest', now() + '1 day'), ('writer', now() + '1 day')""")


async def heartward(processes: Processes, database_url: str, kafka: KafkaSettings) -> list[str]:
    arrivals: Arrivals = {}
    port = free_port()
    async with receiving(port, arrivals), KafkaLog(kafka).sink() as sink:
        service = processes.start(
            *("alerting", "--database-url", database_url, "--kafka-servers", kafka.servers),
            *("--webhook", f"http://127.0.0.1:{port}/", "--webhook-secret", "whsec_" + "A" * 32),
            *("--public-url", "https://console.example"),
        )
        ward = Ward(sink)
        await ward.begin({0: "vf"})
        async with asyncio.timeout(120):
            while not arrivals:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
        reporting = asyncio.create_task(ward.run())
        await asyncio.sleep(3)
        before = usage(service.pid).cpu_s
        await asyncio.sleep(QUIET_S)
        share = (usage(service.pid).cpu_s - before) / QUIET_S
        figures = await measure(ward.begin, arrivals, service.pid)
        reporting.cancel()
        return [*figures, f"{share:.1%}"]


async def alertmanager(program: str, folder: Path) -> list[str]:
    arrivals: Arrivals = {}
    port, own_port = free_port(), free_port()
    configuration = {
        "route": {"receiver": "hook", "group_by": ["..."], "group_wait": "0s"},
        "receivers": [{"name": "hook", "webhook_configs": [{"url": f"http://127.0.0.1:{port}/"}]}],
    }
    (folder / "alertmanager.yml").write_text(json.dumps(configuration))
    flags = [f"--config.file={folder}/alertmanager.yml", f"--storage.path={folder}/alertmanager"]
    flags += [f"--web.listen-address=127.0.0.1:{own_port}", "--cluster.listen-address="]
    peer = await asyncio.create_subprocess_exec(program, *flags, stderr=subprocess.DEVNULL)
    try:
        async with receiving(port, arrivals), aiohttp.ClientSession(raise_for_status=True) as session:

            async def post(kinds: dict[int, str]) -> None:
                alerts = [{"labels": {"alertname": kind, "patient_id": str(each)}} for each, kind in kinds.items()]
                (await session.post(f"http://127.0.0.1:{own_port}/api/v2/alerts", json=alerts)).release()

            async with asyncio.timeout(60):
                while not arrivals:
                    with contextlib.suppress(aiohttp.ClientError):
                        await post({0: "vf"})
                    await asyncio.sleep(0.2)
            return [*await measure(post, arrivals, peer.pid), "does not judge"]
    finally:
        peer.kill()
        await peer.wait()


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="heartward-bench-") as name:
        folder = Path(name)
        with Kafka(folder / "kafka") as kafka, TimescaleDB(folder / "timescaledb") as database:
            migrate(database.url)
            admit(database.url)
            with Processes(folder / "logs") as processes:
                settings = dataclasses.replace(kafka.settings, partitions=PARTITIONS)
                columns = {"Heartward": asyncio.run(heartward(processes, database.url, settings))}
        if program := shutil.which("prometheus-alertmanager") or shutil.which("alertmanager"):
            columns["Alertmanager"] = asyncio.run(alertmanager(program, folder))
    rows = [
        "Finding to webhook, median",
        "Finding to webhook, p99 (target 250 ms)",
        f"{BURST:,} alarms at once, the last delivered after (target 10 s)",
        "High ones among the first half delivered",
        "Peak memory (target 300 MB)",
        f"Share of a core for {PATIENTS:,} patients' reports",
    ]
    print(f"| | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for row in zip(rows, *columns.values(), strict=True):
        print(f"| {' | '.join(row)} |")
    if not program:
        print("\nInstall prometheus-alertmanager to see it beside these figures.")


if __name__ == "__main__":
    main()
