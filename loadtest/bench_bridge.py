"""The bridge's cost with 50 ECG nodes, and how fast an hour's backlog drains into real Mosquitto, ingest and Kafka."""

import contextlib
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import httpx
import psutil
from digi.xbee.packets.factory import build_frame  # type: ignore[import-untyped]

from deploy.servers import Kafka, Mosquitto, TimescaleDB, free_port
from heartward.bridge.config import as_toml
from heartward.bridge.spool import Spool
from heartward.messages.encoding import encode
from heartward.messages.gateway import Uplink
from heartward.messages.readings import Waveform
from heartward.radio.link import LinkSettings, Tally
from heartward.radio.xbee import XBee, XBeeFramer
from heartward.simulation.admission import admit_ward
from heartward.simulation.cast import system_cast
from heartward.simulation.ward import SimulatedWard
from heartward.store.database import connect
from loadtest.cluster import Cluster
from loadtest.processes import Processes, wait_for
from loadtest.receiver import Receiver

NODES = 50
MEASURE_S = 15.0
BACKLOG_S = 3600
TICK_US = 250_000


def microseconds_a_frame() -> tuple[float, float]:
    """Ours finds the frames in a stream too; digi-xbee is handed them ready cut."""
    (radio,) = system_cast("system-e", 10).radios
    radio.advance(60)
    stream = bytes(radio.output)
    frames = [bytearray(frame) for frame in XBeeFramer(Tally(), escaped=False).feed(stream)]

    def cost(work: Callable[[], object]) -> float:
        return min(timeit.repeat(work, timer=time.process_time, repeat=3, number=1)) * 1e6 / len(frames)

    return cost(lambda: XBee(LinkSettings()).receive(stream)), cost(lambda: [build_frame(each) for each in frames])


def fill_spool(path: Path, ward: SimulatedWard) -> None:
    start_us = time.time_ns() // 1000 - (BACKLOG_S + 600) * 1_000_000
    counts = {device: ward.sent(device)[:500].tobytes() for device in ward.nodes}
    with contextlib.closing(Spool(path, 2**30)) as spool:
        for tick in range(BACKLOG_S * 1_000_000 // TICK_US):
            first, last = (number * 125 // 2 for number in (tick, tick + 1))
            times = (start_us + first * 4000, start_us + last * 4000)
            piece = slice(2 * (first % 500), 2 * (first % 500 + last - first))
            waveforms = [
                Waveform(name, "ecg", *times, 250.0, 1, 0.006, 512, each[piece]) for name, each in counts.items()
            ]
            sequence = spool.last_sequence + 1
            spool.add(sequence, encode(Uplink(spool.id, sequence, waveforms)), False, *times)


def cpu_s(pid: int | None) -> float:
    times = psutil.Process(pid).cpu_times()
    return times.user + times.system


def metric(port: int, name: str) -> float | None:
    try:
        text = httpx.get(f"http://127.0.0.1:{port}/metrics", verify=False, trust_env=False).text
    except httpx.TransportError:
        return None
    return next(float(line.split()[1]) for line in text.splitlines() if line.startswith(f"heartward_bridge_{name} "))


def drained(port: int) -> bool:
    time.sleep(0.4)  # asking costs the bridge time too
    return (metric(port, "spool_used") or 0.0) < 0.001


def main() -> None:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="heartward-bench-")))
        folder.chmod(0o755)
        broker = stack.enter_context(Mosquitto(folder / "mosquitto"))
        kafka = stack.enter_context(Kafka(folder / "kafka"))
        database = stack.enter_context(TimescaleDB(folder / "database"))
        processes = stack.enter_context(Processes(folder / "logs"))
        cluster = Cluster(processes, database.url, kafka.settings, broker.url, stack.enter_context(Receiver()))
        cluster.start("ingest")
        ward = stack.enter_context(SimulatedWard(cast=system_cast("system-e", NODES), keep_sent=True))
        with connect(database.url) as connection:
            admit_ward(connection, ward)
        config, port = folder / "bridge.toml", free_port()
        config.write_text(as_toml(ward.bridge_config("demo", folder / "spool.db")))
        arguments = ("bridge", "--config", config, "--health-port", port)

        bridge = processes.start(*arguments, env=cluster.env)
        ward.start()
        wait_for(lambda: ward.played_s > 3, "play to begin")
        process, samples = psutil.Process(bridge.pid), metric(port, "samples_total") or 0.0
        process.cpu_percent()
        time.sleep(MEASURE_S)
        cpu_percent, memory_mb = process.cpu_percent(), process.memory_info().rss / 1e6
        samples = (metric(port, "samples_total") or 0.0) - samples
        bridge.stop()

        fill_spool(folder / "spool.db", ward)
        bridge = processes.start(*arguments, env=cluster.env)
        wait_for(lambda: metric(port, "spool_used"), "the bridge to start")
        pids = {
            "bridge": bridge.pid,
            "Mosquitto": broker.pid,
            "ingest": cluster.services["ingest"].pid,
            "Kafka": kafka.pid,
        }
        began_s, before_s = time.monotonic(), {name: cpu_s(pid) for name, pid in pids.items()}
        wait_for(lambda: drained(port), "the backlog to drain", 600)
        drain_s = time.monotonic() - began_s
        costs = ", ".join(f"{name} {cpu_s(pid) - before_s[name]:.1f} s" for name, pid in pids.items())
        draining_mb = psutil.Process(bridge.pid).memory_info().rss / 1e6

    ours_us, digi_us = microseconds_a_frame()
    print("| Measure | Result | Target |\n|---|---|---|")
    print(f"| CPU, {NODES} nodes ({samples / MEASURE_S:,.0f} samples a second) | {cpu_percent:.1f}% of a core | 15% |")
    print(f"| Memory, and after the backlog | {memory_mb:.0f} MB, {draining_mb:.0f} MB | 80 MB |")
    speed = f"{drain_s:.0f} s, {BACKLOG_S / drain_s:.0f} times real time"
    print(f"| An hour's backlog of {NODES} nodes, beside their live data | {speed} | 50 times |")
    print(f"| CPU time meanwhile | {costs} | |")
    print(f"| Decoding an XBee frame | {ours_us:.1f} µs | `digi-xbee`: {digi_us:.1f} µs |")


if __name__ == "__main__":
    main()
