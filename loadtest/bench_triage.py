"""The CPU and memory of a real `heartward bridge` with 20 patients, triaging beside streaming."""

import contextlib
import tempfile
import time
from pathlib import Path

import psutil

from deploy.servers import Mosquitto
from heartward.bridge.config import as_toml
from heartward.simulation.cast import system_cast
from heartward.simulation.planning.presentation import table
from heartward.simulation.ward import SimulatedWard
from loadtest.processes import Processes, wait_for

PATIENTS = 20
WARM_UP_S, MEASURED_S = 12, 30
MODES = {"Streaming": [], "Triage": ["--triage"]}


def main() -> None:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="heartward-")))
        broker = stack.enter_context(Mosquitto(folder / "broker"))
        wards = {
            mode: stack.enter_context(SimulatedWard(gateway=mode, cast=system_cast("system-e", PATIENTS)))
            for mode in MODES
        }
        processes = stack.enter_context(Processes(folder))
        bridges = {}
        for mode, ward in wards.items():
            config = folder / f"{mode}.toml"
            config.write_text(as_toml(ward.bridge_config(mode, folder / f"{mode}.db")))
            started = processes.start("bridge", "--config", config, "--mqtt-url", broker.url, *MODES[mode])
            bridges[mode] = psutil.Process(started.pid)
            ward.start()
        wait_for(lambda: all(ward.played_s > WARM_UP_S for ward in wards.values()), "the bridges to start", 180)
        for bridge in bridges.values():
            bridge.cpu_percent()
        time.sleep(MEASURED_S)
        rows = [
            [mode, PATIENTS, f"{bridge.cpu_percent():.1f}", f"{bridge.memory_info().rss / 1e6:.0f}"]
            for mode, bridge in bridges.items()
        ]
    print(table(["Bridge", "Patients", "% of one core", "Resident MB"], rows))


if __name__ == "__main__":
    main()
