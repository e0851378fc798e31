import re
from datetime import UTC, datetime

import pytest

from deploy.servers import Mosquitto, free_port
from deploy.servers.mosquitto import OPEN_TO_ALL
from heartward.operations.certificates import new_authority, new_server
from loadtest.processes import wait_for
from tests.cli.test_decode import decode, values
from tests.support import missing


@pytest.fixture
def tls_broker(tmp_path):
    if not Mosquitto.installed():
        missing("Mosquitto is not installed")
    authority = new_authority(datetime.now(UTC))
    server, port = new_server(authority, ["127.0.0.1"], datetime.now(UTC)), free_port()
    (tmp_path / "ca.crt").write_text(authority.certificate_pem)
    (tmp_path / "server.pem").write_text(server.certificate_pem + server.key_pem)
    listener = f"listener {port} 127.0.0.1\ncertfile {tmp_path}/server.pem\nkeyfile {tmp_path}/server.pem\n"
    with Mosquitto(tmp_path / "broker", OPEN_TO_ALL + listener):
        yield f"mqtts://127.0.0.1:{port}"


def test_check_says_what_works_and_a_capture_can_be_decoded(processes, tls_broker, tmp_path):
    simulator = processes.start("simulate", "--system", "system-e", "--corrupt", 0.05, env={"PYTHONUNBUFFERED": "1"})
    port = wait_for(lambda: re.search(r"port xbee: (\S+)", simulator.output), "the simulator's port")[1]

    def check(gateway, *flags):
        spool = tmp_path / f"{gateway}.db"
        return processes.start(
            "bridge", "--check", "--gateway", gateway, "--spool", spool, "--mqtt-url", tls_broker, *flags
        )

    good = check("g1", "--serial-port", port, "--mqtt-ca-file", tmp_path / "ca.crt", "--capture", tmp_path / "raw.bin")
    bad = check("g2", "--serial-port", tmp_path / "absent")
    assert (good.wait(), bad.wait(), simulator.stop()) == (1, 1, 0)
    for line in ("ok +port xbee: the radio answers", "ok .*signal arrives", "ok +the broker accepts us"):
        assert re.search(line, good.output)
    assert "PROBLEM Heartward does not answer" in good.output
    assert re.search("PROBLEM port xbee: cannot read .*plug the radio in", bad.output)
    assert re.search("PROBLEM the broker .*certificate", bad.output)
    assert len(values(decode("xbee", (tmp_path / "raw.bin").read_bytes())[0], "ecg")) > 500
