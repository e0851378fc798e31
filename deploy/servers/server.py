"""What the local servers have in common: a folder, remembered ports, and a detached process."""

import contextlib
import os
import random
import signal
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar, Self

import psutil

HOST = "127.0.0.1"
# Below the kernel's range for outgoing connections, one of which could take the port of a server that is restarting.
PORTS = range(15_000, 32_000)
START_DEADLINE_S = 180.0  # a JVM on a crowded two-core machine
STOP_DEADLINE_S = 30.0


class ServerError(Exception):
    pass


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "heartward-servers"


def free_port() -> int:
    for port in random.SystemRandom().sample(PORTS, 200):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            return port
    raise ServerError("found no free port")


def answers(port: int, request: bytes) -> bool:
    """A port can be open before its server serves, so this asks it something."""
    try:
        with socket.create_connection((HOST, port), timeout=2) as connection:
            connection.sendall(request)
            return bool(connection.recv(4))
    except OSError:
        return False


def run(*command: str | Path) -> str:
    """Runs a set-up step quietly, and shows the end of its output if it fails."""
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    except FileNotFoundError as error:
        raise ServerError(f"{command[0]} is not installed") from error
    if done.returncode:
        raise ServerError(f"{' '.join(map(str, command))} failed:\n{(done.stdout + done.stderr)[-3000:]}")
    return done.stdout


class Server(ABC):
    name: ClassVar[str]
    stop_signal: ClassVar[signal.Signals] = signal.SIGTERM

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.log = self.folder / "server.log"
        self._child: subprocess.Popen[bytes] | None = None

    @classmethod
    def shared(cls) -> Self:
        """The instance that `python -m deploy.servers start` runs."""
        return cls(cache_folder() / "run" / cls.name)

    @classmethod
    @abstractmethod
    def installed(cls) -> bool: ...

    @classmethod
    @abstractmethod
    def install(cls) -> None: ...

    @property
    @abstractmethod
    def address(self) -> str:
        """What a client is given to reach this server."""

    @abstractmethod
    def _prepare(self) -> Sequence[str | Path]:
        """Writes the configuration, and gives the command that runs the server in the foreground."""

    @abstractmethod
    def _answers(self) -> bool: ...

    @property
    def port(self) -> int:
        return self._port("port")

    @property
    def pid(self) -> int | None:
        """None unless it is running."""
        process = self._process()
        return process.pid if process else None

    def start(self) -> None:
        """Returns once the server answers."""
        if not self.installed():
            raise ServerError(f"{self.name} is not installed; run `python -m deploy.servers install` as root")
        if self.pid is None:
            command = self._prepare()
            with self.log.open("ab") as log:
                self._child = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self.folder, start_new_session=True
                )
            (self.folder / "pid").write_text(_identity(self._child.pid))
        deadline = time.monotonic() + START_DEADLINE_S
        while not self._answers():
            if self.pid is None or time.monotonic() > deadline:
                self.kill()
                raise ServerError(f"{self.name} did not start:\n{self.log.read_text(errors='replace')[-3000:]}")
            time.sleep(0.05)

    def stop(self) -> None:
        if process := self._process():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(self.stop_signal)
                process.resume()  # a frozen server would not see the signal
            _wait_until_gone([process])
        self.kill()

    def kill(self) -> None:
        """SIGKILL for the server and its children, as in a crash."""
        if process := self._process():
            family = [process]
            with contextlib.suppress(psutil.NoSuchProcess):
                process.suspend()  # so that it forks no child after they are listed
                family += process.children(recursive=True)
            for member in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
            _wait_until_gone(family)
        if self._child:
            self._child.wait()
            self._child = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _port(self, role: str) -> int:
        file = self.folder / role
        if not file.exists():
            file.write_text(str(free_port()))
        return int(file.read_text())

    def _process(self) -> psutil.Process | None:
        with contextlib.suppress(OSError, psutil.NoSuchProcess, IndexError):
            remembered = (self.folder / "pid").read_text()
            process = psutil.Process(int(remembered.split()[0]))
            if _identity(process.pid) == remembered and _alive(process):
                return process
        return None


def _identity(pid: int) -> str:
    """Ids are reused, so a process is known by its start as well. Ticks since boot do not move with the clock."""
    stat = Path(f"/proc/{pid}/stat")
    started = stat.read_text().rpartition(")")[2].split()[19] if stat.exists() else psutil.Process(pid).create_time()
    return f"{pid} {started}"


def _alive(process: psutil.Process) -> bool:
    try:
        # The first thread turns zombie while the others still hold the ports and the locks.
        return process.is_running() and (process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1)
    except psutil.NoSuchProcess:
        return False


def _wait_until_gone(processes: Sequence[psutil.Process]) -> None:
    deadline = time.monotonic() + STOP_DEADLINE_S
    while any(map(_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)
