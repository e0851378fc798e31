"""A real Chromium, and a standalone system with simulated patients for it to look at."""

import contextlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

from heartward.bridge.config import as_toml
from heartward.simulation.ward import SimulatedWard
from loadtest.processes import Process, Processes, wait_for

# Without these it keeps calling its maker's hosts.
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def find_chromium() -> str | None:
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextlib.contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as driver, driver.chromium.launch(executable_path=find_chromium(), args=QUIET) as browser:
        yield browser


def serve(processes: Processes, ward: SimulatedWard, folder: Path, *options: object) -> tuple[Process, str]:
    """Starts `heartward serve` on the ward's radios. Returns it, and the login link that it printed."""
    config = folder / "bridge.toml"
    config.write_text(as_toml(ward.bridge_config(ward.gateway, folder / "spool.db")))
    server = processes.start("serve", "--data-dir", folder / "data", "--bridge-config", config, "--port", 0, *options)

    def link() -> re.Match[str] | None:
        if not server.running:
            raise RuntimeError(f"the server has ended:\n{server.output[-2000:]}")
        return re.search(r"http\S+/login/\S+(?=\n)", server.output)

    return server, wait_for(link, "the login link", 240).group()
