"""The short form of `make faults`."""

import pytest

from loadtest.faults import run_faults
from loadtest.rig import SERVERS


@pytest.mark.timeout(600)
def test_nothing_is_lost_doubled_or_made_up(recordings, missing, tmp_path):
    for server in SERVERS:
        if not server.installed():
            missing(f"{server.name} is not installed: run `python -m deploy.servers install` as root")
    outcomes, problems = run_faults(["kill-worker", "kill-ingest", "restart-everything"], 50, tmp_path)
    assert problems == []
    assert {outcome.fault: outcome.problems for outcome in outcomes if outcome.problems} == {}
