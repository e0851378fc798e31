import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import missing

pytest_plugins = [f"tests.support.{name}" for name in ("servers", "processes", "receiver", "cluster")]

# The same examples on every run, and no verdict that depends on how busy the machine is.
settings.register_profile(
    "quick", max_examples=50, derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def recordings():
    """The folder that holds mitdb/, vfdb/ and the other reference recordings."""
    folder = Path(os.environ.get("HEARTWARD_DATA", "data")).resolve()
    if not (folder / "mitdb").is_dir():
        missing(f"no recordings in {folder}: run `make data`, or set HEARTWARD_DATA")
    return folder


@pytest.fixture(name="missing", scope="session")
def missing_fixture():
    return missing
