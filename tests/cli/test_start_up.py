"""A wrong setting stops start-up with one line; an absent server is waited for, and said once."""

import json
import signal
import socket
import subprocess
import sys

import pytest

from deploy.servers import free_port
from heartward.cli import COMMANDS
from loadtest.processes import wait_for

NO_DATABASE = {"HEARTWARD_DATABASE_URL": "postgresql://user:hunter2@127.0.0.1:1/heartward"}


@pytest.mark.parametrize(
    ("arguments", "env", "named"),
    [
        (["worker"], {"HEARTWARD_KAFKA_PARTITIONS": "many"}, "HEARTWARD_KAFKA_PARTITIONS"),
        (["worker", "--kafka-servers", "no port"], {}, "--kafka-servers"),
        (["worker", "--kafka-sasl", "PLAIN"], {}, "--kafka-password"),
        (["writer"], {}, "HEARTWARD_DATABASE_URL"),
        (["writer"], {"HEARTWARD_DATABASE_URL": "mysql://user:hunter2@host"}, "HEARTWARD_DATABASE_URL"),
        (["ingest"], NO_DATABASE | {"HEARTWARD_MQTT_URL": "http://user:hunter2@host"}, "HEARTWARD_MQTT_URL"),
        (["ingest"], NO_DATABASE | {"HEARTWARD_MQTT_URL": "file:/no/such/file"}, "cannot read /no/such/file"),
        (["demo"], {"HEARTWARD_WEBHOK": "http://127.0.0.1:1"}, "did you mean HEARTWARD_WEBHOOK?"),
        (["demo", "--seconds", "nan"], {}, "--seconds"),
        (["demo", "--port", "0", "--records", "absent.hea"], {}, "absent.hea"),
        (["patient", "list"], NO_DATABASE, "cannot reach the database at 127.0.0.1:1"),
        (["patient", "list", "--data-dir", "/no/such/folder"], {}, "no Heartward is running"),
    ],
)
def test_a_wrong_setting_is_named(processes, arguments, env, named):
    done = processes.run(*arguments, env=env)
    assert done.returncode == 2
    [line] = done.stderr.splitlines()
    assert named in line
    assert "hunter2" not in line


@pytest.mark.parametrize("arguments", [("demo", "--port"), ("worker", "--health-port")])
def test_a_port_in_use_says_what_to_do(processes, arguments):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = processes.run(*arguments, taken.getsockname()[1])
    assert done.returncode == 2
    [line] = done.stderr.splitlines()
    assert arguments[1] in line


@pytest.mark.parametrize(
    ("service", "absent", "number"),
    [
        ("ingest", "the database", signal.SIGTERM),
        ("writer", "the database", signal.SIGINT),
        ("worker", "Kafka", signal.SIGTERM),
    ],
)
def test_a_service_waits_for_its_server_and_still_stops_cleanly(processes, service, absent, number):
    waiting = processes.start(service, env=NO_DATABASE | {"HEARTWARD_KAFKA_SERVERS": f"127.0.0.1:{free_port()}"})
    wait_for(lambda: "unavailable" in waiting.output, "the complaint", 180)
    assert waiting.stop(number) == 0
    line, last = waiting.output.splitlines()
    assert json.loads(line)["event"].startswith(absent)
    assert json.loads(last)["event"] == f"stopping on {number.name}"
    assert "hunter2" not in line


def test_a_gateway_needs_no_extra():
    script = f"""
import sys
for name in "numba faust fastapi psycopg aiokafka scipy wfdb rich httpx aiohttp cryptography jinja2 simpy".split():
    sys.modules[name] = None
import heartward.bridge.service, heartward.transport.mqtt
from heartward.cli import heartward
for command in {COMMANDS}:
    assert heartward.main([command, "--help"], standalone_mode=False) == 0
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
