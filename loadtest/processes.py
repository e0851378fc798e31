"""Child processes that are always ended, and waiting for what they do."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self, TypeVar

Found = TypeVar("Found")

HEARTWARD = [sys.executable, "-m", "heartward"]


def wait_for(look: Callable[[], Found | None], what: str, seconds: float = 90.0, every_s: float = 0.1) -> Found:
    """Polls until `look` gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (found := look()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:.0f} s for {what}")
        time.sleep(every_s)
    return found


def environment(variables: Mapping[str, str] | None = None) -> dict[str, str]:
    """Ours, without the settings of whoever runs this."""
    return {name: value for name, value in os.environ.items() if not name.startswith("HEARTWARD_")} | {
        **(variables or {})
    }


class Process:
    def __init__(self, command: list[str], log: Path, variables: Mapping[str, str] | None) -> None:
        self.log = log
        with log.open("wb") as output:
            self._child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment(variables)
            )
        self.pid = self._child.pid

    @property
    def output(self) -> str:
        return self.log.read_text(errors="replace")

    @property
    def running(self) -> bool:
        return self._child.poll() is None

    def send(self, number: signal.Signals) -> None:
        self._child.send_signal(number)

    def wait(self, seconds: float = 60.0) -> int:
        return self._child.wait(seconds)

    def stop(self, number: signal.Signals = signal.SIGTERM) -> int:
        self.send(number)
        return self.wait()

    def kill(self) -> None:
        self.stop(signal.SIGKILL)


class Processes:
    def __init__(self, log_folder: Path) -> None:
        log_folder.mkdir(parents=True, exist_ok=True)
        self._folder = log_folder
        self._started: list[Process] = []

    def start(self, *arguments: object, env: Mapping[str, str] | None = None) -> Process:
        log = self._folder / f"{len(self._started):02}-{arguments[0]}.log"
        self._started.append(Process([*HEARTWARD, *map(str, arguments)], log, env))
        return self._started[-1]

    def run(self, *arguments: object, env: Mapping[str, str] | None = None) -> subprocess.CompletedProcess[str]:
        command = [*HEARTWARD, *map(str, arguments)]
        return subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=environment(env), timeout=240
        )

    def logs(self) -> str:
        return "\n".join(f"--- {process.log.name}\n{process.output[-4000:]}" for process in self._started)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._started:
            process.kill()
