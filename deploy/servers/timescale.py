import os
import secrets
import signal
from collections.abc import Mapping, Sequence
from pathlib import Path

import psycopg

from deploy.servers.debian import SUITE, bootstrap
from deploy.servers.server import HOST, Server, cache_folder, run

MAJOR = 17
BIN = f"/usr/lib/postgresql/{MAJOR}/bin"
# The instance's folder appears as /mnt in the chroot, in a mount namespace that ends with the process.
ENTER = 'mount --bind "$1" "$2/mnt" && tree=$2 && shift 2 && exec chroot --userspec=postgres:postgres "$tree" "$@"'

SETTINGS = {
    "listen_addresses": HOST,
    "unix_socket_directories": "",
    "max_connections": "300",
    "shared_buffers": "256MB",
    "shared_preload_libraries": "timescaledb",
    "dynamic_shared_memory_type": "mmap",  # the chroot has no /dev/shm
    # Only jobs of the non-free edition need these, and one in each database would keep it from being a template.
    "timescaledb.max_background_workers": "0",
    "timezone": "UTC",
}


def tree() -> Path:
    return cache_folder() / f"timescaledb-{SUITE}"


def database_answers(url: str) -> bool:
    try:
        psycopg.connect(url, connect_timeout=5).close()
    except psycopg.OperationalError:
        return False
    return True


class TimescaleDB(Server):
    name = "timescaledb"
    stop_signal = signal.SIGINT  # on SIGTERM PostgreSQL waits for its clients to leave

    def __init__(self, folder: Path, *, settings: Mapping[str, str] | None = None) -> None:
        super().__init__(folder)
        self.settings = SETTINGS | dict(settings or {})

    @classmethod
    def installed(cls) -> bool:
        return os.geteuid() == 0 and tree().is_dir()

    @classmethod
    def install(cls) -> None:
        if not cls.installed():
            bootstrap(tree(), f"postgresql-{MAJOR}-timescaledb", f"postgresql-{MAJOR}")

    @property
    def url(self) -> str:
        """The superuser, in the database `postgres`."""
        return f"postgresql://postgres:{self._password()}@{HOST}:{self.port}/postgres"

    @property
    def address(self) -> str:
        return self.url

    def _password(self) -> str:
        file = self.folder / "password"
        if not file.exists():
            file.write_text(secrets.token_hex(16))
        return file.read_text()

    def _inside(self, *command: str) -> list[str | Path]:
        return ["env", "LC_ALL=C.UTF-8", "unshare", "--mount", "sh", "-c", ENTER, "sh", self.folder, tree(), *command]

    def _prepare(self) -> Sequence[str | Path]:
        if not (self.folder / "data" / "PG_VERSION").exists():
            self._password()
            owner = (tree() / "var/lib/postgresql").stat()
            for path in (self.folder, self.folder / "password"):
                os.chown(path, owner.st_uid, owner.st_gid)
            access = ["--auth=scram-sha-256", "--pwfile=/mnt/password"]
            run(*self._inside(f"{BIN}/initdb", "--pgdata=/mnt/data", "--no-sync", *access))
        # We know that it is not running, but a killed server that nobody has reaped would pass for alive.
        (self.folder / "data" / "postmaster.pid").unlink(missing_ok=True)
        options = [f"--{name}={value}" for name, value in self.settings.items()]
        return self._inside(f"{BIN}/postgres", "-D", "/mnt/data", "-p", str(self.port), *options)

    def _answers(self) -> bool:
        return database_answers(self.url)
