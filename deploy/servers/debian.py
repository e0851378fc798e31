"""Installing from Debian's packages, through whichever mirror this machine already uses."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from deploy.servers.server import ServerError, run

SUITE = "trixie"  # the first with TimescaleDB and Compose v2


def find_program(name: str) -> str | None:
    """Debian keeps servers in sbin, which is not on an ordinary user's path."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")


def need_programs(**packages: str) -> None:
    """Installs the package of each program that is missing: `need_programs(mvn="maven")`."""
    wanted = [package for program, package in packages.items() if not find_program(program)]
    if not wanted:
        return
    if os.geteuid() != 0 or not shutil.which("apt-get"):
        raise ServerError(f"install {', '.join(wanted)} first; only root on Debian or Ubuntu gets that done for them")
    run("apt-get", "update")
    run("env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "--yes", "--no-install-recommends", *wanted)


@contextlib.contextmanager
def building(target: Path) -> Iterator[Path]:
    """A folder that takes its name only when it is complete, so that a broken download is not taken for a cache."""
    partial = target.with_name(target.name + ".partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.parent.mkdir(parents=True, exist_ok=True)
    yield partial
    partial.rename(target)


def bootstrap(tree: Path, *packages: str) -> None:
    """A small Debian of its own, which leaves the machine's packages alone."""
    if os.geteuid() != 0:
        raise ServerError(f"{packages[0]} is installed into a chroot, which needs root")
    need_programs(debootstrap="debootstrap")
    with building(tree) as partial:
        run("debootstrap", "--variant=minbase", f"--include={','.join(packages)}", SUITE, partial)
        for archive in (partial / "var/cache/apt/archives").glob("*.deb"):
            archive.unlink()
