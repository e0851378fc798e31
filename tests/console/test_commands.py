"""`heartward console` and `heartward user`."""

import json
import re
import socket

import httpx
from click.testing import CliRunner

from heartward.cli import user
from heartward.messages.encoding import encode
from heartward.messages.pipeline import Readings, Topic
from heartward.transport.kafka import KafkaLog
from heartward.transport.ports import Record
from loadtest.processes import wait_for
from tests.console.running import PASSWORD
from tests.support.signals import waveform


def test_a_port_in_use_is_one_line(processes):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = processes.run("console", "--database-url", "postgresql://127.0.0.1/unused", "--port", port)
    assert done.returncode == 2
    assert re.fullmatch(rf"heartward: cannot listen on 127.0.0.1:{port} \(Address already in use\).*\n", done.stderr)


async def test_the_first_start_prints_a_way_in_and_streams_from_kafka(processes, role_urls, kafka):
    options = ("--kafka-servers", kafka.servers, "--kafka-prefix", kafka.prefix, "--kafka-partitions", 2, "--port", 0)
    service = processes.start("console", "--database-url", role_urls["console"], *options)
    url, link = wait_for(lambda: re.search(r"(http://[\d.:]+)(/login/\S+)\n", service.output), "the link").groups()

    async with httpx.AsyncClient(base_url=url, trust_env=False, timeout=60) as client, KafkaLog(kafka).sink() as sink:
        await client.get(link)
        (await client.post("/api/patients", json={"id": "p1"})).raise_for_status()
        async with client.stream("GET", "/api/live?patient=p1") as stream:
            async for line in stream.aiter_lines():
                if "counts" in line:
                    break
                if "flowing" in line:
                    await sink.send([Record(Topic.READINGS, 1, encode(Readings(0, [waveform([1, 2])], [], [])))])
            assert json.loads(line.removeprefix("data: "))["counts"] == "AQACAA=="
            assert service.stop() == 0
    assert "Traceback" not in service.output


def test_users_are_managed_from_the_command_line(console, database_url):
    def run(*arguments, typed=None):
        result = CliRunner().invoke(user.command, [*arguments, "--database-url", database_url], input=typed)
        assert result.exit_code == 0, result.exception
        return result.output.strip()

    client = console.client()
    client.get(run("add", "Nurse", "--role", "clinician", "--ward", "north", "--public-url", console.url))
    assert client.get("/api/session").json()["user"]["wards"] == ["north"]
    run("password", "nurse", typed=f"{PASSWORD}\r\n")
    assert client.post("/login", json={"name": "nurse", "password": PASSWORD}).status_code == 204
    assert console.client(headers={"Authorization": f"Bearer {run('token', 'nurse')}"}).get("/api/patients").is_success
    assert "/login/" in run("link")
    run("remove", "nurse")
    assert client.get("/api/session").status_code == 401
    assert run("list").split() == ["admin", "administrator", "every", "ward"]
