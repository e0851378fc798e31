"""How soon `heartward demo` is ready, and the memory that it takes with its database."""

import tempfile
import time
from pathlib import Path

from loadtest.processes import Processes, wait_for
from loadtest.usage import usage

PLAY_S = 40  # past the synthetic arrest


def measure(processes: Processes, seconds: int) -> tuple[float, float, float]:
    began = time.monotonic()
    demo = processes.start("demo", "--port", 0, "--seconds", seconds + 2)
    wait_for(lambda: "Heartward is ready" in demo.output, "the demo", 300)
    ready_s, before, peak_mb = time.monotonic() - began, usage(demo.pid), 0.0
    for _ in range(seconds):
        time.sleep(1)
        peak_mb = max(peak_mb, usage(demo.pid).memory_mb)
    cpu = (usage(demo.pid).cpu_s - before.cpu_s) / (time.monotonic() - began - ready_s)
    demo.wait()
    return ready_s, peak_mb, cpu


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as logs, Processes(Path(logs)) as started:
        measure(started, 1)
        ready_s, peak_mb, cpu = measure(started, PLAY_S)
    print("| Second start, to ready | Peak memory with the database | CPU |\n|---|---|---|")
    print(f"| {ready_s:.1f} s | {peak_mb:.0f} MB | {cpu:.0%} of a core |")
