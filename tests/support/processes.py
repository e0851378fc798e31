"""Running `heartward` as its users do, in processes that end with the test."""

import pytest

from loadtest.processes import Processes


@pytest.fixture
def processes(tmp_path):
    """`.start(*arguments)` for a service and `.run(*arguments)` for a command. A failed test prints their logs."""
    with Processes(tmp_path / "logs") as started:
        yield started
        print(started.logs())
