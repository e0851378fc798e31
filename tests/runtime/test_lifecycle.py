import signal
import subprocess
import sys

import pytest

SERVICE = """
from heartward.runtime.lifecycle import run_service
from heartward.runtime.logs import configure_logging

async def service(stop, health):
    print("running", flush=True)
    await stop.wait()

configure_logging("info")
run_service(service)
"""


@pytest.mark.parametrize(("hang_up", "stopped_by"), [(signal.SIG_DFL, "SIGHUP"), (signal.SIG_IGN, "SIGTERM")])
def test_a_hang_up_stops_a_service_unless_it_runs_under_nohup(hang_up, stopped_by):
    with subprocess.Popen(
        [sys.executable, "-c", SERVICE],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, hang_up),
    ) as service:
        try:
            assert service.stdout.readline() == "running\n"
            service.send_signal(signal.SIGHUP)
            if hang_up == signal.SIG_IGN:
                service.terminate()
            said, _ = service.communicate(timeout=30)
        finally:
            service.kill()
    assert service.returncode == 0
    assert said.count("stopping on") == said.count(f"stopping on {stopped_by}") == 1
