"""docker-compose.yml itself, on a real Docker engine.

After `python -m deploy.servers install docker` that is a private engine with stand-in images. Otherwise it is the
machine's own, with the vendors' images. The tests share one deployment, and the last two restart it.
"""

import contextlib
import json
import os
import re
import shutil
import subprocess

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families
from standardwebhooks import Webhook
from testcontainers.compose import DockerCompose

from deploy.servers import free_port
from deploy.servers.docker import ROOT, DockerEngine, images
from loadtest.processes import wait_for
from tests.support import missing, servers_in_docker

pytestmark = pytest.mark.timeout(1800)  # the first run builds every image

PROJECT = "heartward-test"
SERVICES = {"ingest", "worker", "writer", "alerting", "console"}
SERVERS = {"mosquitto", "kafka", "timescaledb", "grafana"}
NEEDED = [
    ".dockerignore", "README.md", "constraints.txt", "docker-compose.yml", "pyproject.toml", "dashboards", "deploy",
    "services",
]  # fmt: skip

RECEIVER = """
import http.server, json
class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        print(json.dumps({"headers": dict(self.headers), "body": body}))
        self.send_response(204)
        self.end_headers()
http.server.HTTPServer(("", 8000), Handler).serve_forever()
"""
VISITOR = """
import ssl, sys
from urllib.request import HTTPCookieProcessor, HTTPSHandler, OpenerDirector
browser = OpenerDirector()
browser.add_handler(HTTPSHandler(context=ssl.create_default_context(cadata=sys.stdin.read())))
browser.add_handler(HTTPCookieProcessor())
print(*(browser.open(url, timeout=120).status for url in sys.argv[1:]))
"""
GATEWAY = """
import pathlib, sys
from heartward.operations.broker import Session
from heartward.transport.addresses import MqttSettings
(authority := pathlib.Path("authority.crt")).write_text(sys.stdin.read())
with Session(MqttSettings.from_url(sys.argv[1], authority)) as session:
    session.subscribe("heartward/v1/ward-3/down/#")
    print("let in")
"""


class Deployment:
    def __init__(self, folder):
        self.folder = folder
        self.ports = {name: free_port() for name in ("CONSOLE_PORT", "GRAFANA_PORT", "MQTT_PORT")}
        settings = {"BIND_ADDRESS": "127.0.0.1", "HEARTWARD_WEBHOOK": "http://receiver:8000/alarms", **self.ports}
        (folder / ".env").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        receiver = {
            "image": f"{PROJECT}-services",
            "pull_policy": "never",
            "init": True,
            "entrypoint": ["python", "-c", RECEIVER],
            "networks": ["outside"],
            "depends_on": {"secrets": {"condition": "service_completed_successfully"}},  # which builds the image
        }
        (folder / "docker-compose.override.yml").write_text(yaml.safe_dump({"services": {"receiver": receiver}}))
        self.stack = DockerCompose(folder, profiles=["demo"])

    def run(self, *command, given=b""):
        done = subprocess.run(command, input=given, capture_output=True, cwd=self.folder)
        assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")[-5000:]
        return done.stdout

    def docker(self, *arguments, given=b""):
        return self.run("docker", *arguments, given=given)

    def compose(self, *arguments):
        return self.docker("compose", "--profile=demo", *arguments)

    def up(self):
        try:
            self.stack.start()
        except subprocess.CalledProcessError as error:
            pytest.fail(error.stderr.decode()[-3000:] + self.compose("logs", "--tail=25").decode())

    def admin(self, *arguments):
        return self.compose("run", "--rm", "-T", "admin", *arguments)

    def secret(self, name):
        return self.compose("run", "--rm", "-T", "--entrypoint=cat", "admin", f"/run/heartward/{name}")

    def from_outside(self, program, *arguments):
        """Runs where the published ports are, with nothing but the authority's certificate."""
        container = ["run", "--rm", "-i", "--network=host", "--entrypoint=python", f"{PROJECT}-services"]
        return self.docker(*container, "-c", program, *arguments, given=self.secret("authority.crt")).decode().strip()

    def ask_database(self, query):
        psql = 'PGPASSWORD=$(cat /run/heartward/password) psql -h 127.0.0.1 -At heartward postgres -c "$0"'
        return self.compose("exec", "-T", "timescaledb", "sh", "-c", psql, query).decode().strip()

    def running(self):
        details = json.loads(self.docker("inspect", *self.compose("ps", "--quiet").decode().split()))
        named = {container["Config"]["Labels"]["com.docker.compose.service"]: container for container in details}
        return {name: container for name, container in named.items() if name != "receiver"}

    def fingerprint(self, until):
        """Of the signal and the alarms up to a time."""
        return self.ask_database(f"""
            SELECT (SELECT md5(string_agg(b::text, '' ORDER BY stream_id, start_at)) FROM waveform_blocks b
                    WHERE start_at <= '{until}'),
                   (SELECT string_agg(id, ',' ORDER BY id) FROM alarms WHERE raised_at <= '{until}')
        """)


@contextlib.contextmanager
def engine():
    """Gives the variables that name it."""
    if DockerEngine.installed():
        private = DockerEngine.shared()
        with contextlib.nullcontext() if private.pid else private:
            private.build_stand_ins()
            yield private.environment
            private.docker("image", "prune", "--force")
    elif all(map(servers_in_docker.has_image, images())):
        yield {}
    else:
        missing("no Docker with the images: start it, or run `python -m deploy.servers install docker` as root")


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    """In a copy, so that nothing of a real deployment in this checkout is used or touched."""
    folder = tmp_path_factory.mktemp("compose")
    for name in NEEDED:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", "node_modules"))
        else:
            shutil.copy(ROOT / name, folder)
    with engine() as variables, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("HEARTWARD_", "COMPOSE_"))]:
            patch.delenv(name)
        for name, value in (variables | {"COMPOSE_PROJECT_NAME": PROJECT}).items():
            patch.setenv(name, value)
        deployment = Deployment(folder)
        deployment.stack.stop()  # whatever an interrupted run left
        if deployment.docker("images", "--quiet", f"{PROJECT}-services"):
            deployment.compose("build")  # without an image, `up` alone must build it
        try:
            deployment.up()
            yield deployment
        finally:
            deployment.compose("down", "--volumes", "--timeout=0")


@pytest.fixture(autouse=True)
def logs_of_a_failure(deployment):
    yield
    print(deployment.compose("logs", "--tail=20", *SERVICES, "timescaledb", "demo").decode())


def test_everything_turns_healthy_with_no_process_as_root(deployment):
    running = deployment.running()
    assert running.keys() == SERVICES | SERVERS | {"demo"}
    for name, container in running.items():
        assert "Health" in container["State"], name  # or else `up --wait` has not waited for it
        assert container["RestartCount"] == 0, name
        processes = deployment.docker("top", container["Id"], "-o", "uid,pid,comm").decode().splitlines()[1:]
        # runc is root for the moment that it takes to start a health check.
        users = {line.split()[0] for line in processes if "runc" not in line and "exe" not in line}
        assert users, name
        assert "0" not in users, name


@pytest.mark.parametrize("service", sorted(SERVICES))
def test_each_service_gives_its_own_metrics_on_the_kafka_network(deployment, service):
    scrape = f"from urllib.request import urlopen; print(urlopen('http://{service}:9100/metrics').read().decode())"
    container = ["run", "--rm", f"--network={PROJECT}_kafka", "--entrypoint=python", f"{PROJECT}-services"]
    families = text_string_to_metric_families(deployment.docker(*container, "-c", scrape).decode())
    assert any(family.name.startswith(f"heartward_{service}_") for family in families)


def test_only_the_tls_ports_are_published(deployment):
    published = {
        (name, port)
        for name, container in deployment.running().items()
        for port, bindings in container["NetworkSettings"]["Ports"].items()
        if bindings
    }
    assert published == {("mosquitto", "8883/tcp"), ("console", "8443/tcp"), ("grafana", "3000/tcp")}


def test_the_link_in_the_log_leads_into_the_console_over_tls(deployment):
    console, grafana = (f"https://localhost:{deployment.ports[name]}" for name in ("CONSOLE_PORT", "GRAFANA_PORT"))
    link = re.search(r"choose a password: (\S+)", deployment.stack.get_logs("console")[0])[1]
    patients = f"{console}/api/patients"
    assert deployment.from_outside(VISITOR, f"{grafana}/api/health", patients, link, patients) == "200 401 303 200"


def test_the_demos_alarm_arrives_signed_with_the_generated_secret(deployment):
    verifier = Webhook(deployment.secret("webhook-secret").decode().strip())

    def raised():
        calls = [json.loads(line) for line in deployment.docker("logs", f"{PROJECT}-receiver-1").splitlines()]
        messages = [verifier.verify(call["body"], call["headers"]) for call in calls]
        return [message["data"] for message in messages if message["type"] == "alarm.raised"]

    wait_for(lambda: any(alarm["patient_id"] and alarm["priority"] == "high" for alarm in raised()), "the alarm", 240)
    wait_for(lambda: deployment.ask_database("SELECT count(*) FROM trends") != "0", "the writer", 240)
    assert b"permission denied" not in deployment.compose("logs")


def test_the_doctor_finds_no_problem(deployment):
    def content():
        done = subprocess.run(
            ["docker", "compose", "run", "--rm", "-T", "admin", "doctor"],
            cwd=deployment.folder,
            stdin=subprocess.DEVNULL,
        )
        return done.returncode == 0

    wait_for(content, "a doctor without complaints", 180)  # a busy machine gives it true ones for a while


def test_data_secrets_and_gateways_outlast_down_and_up(deployment):
    url = deployment.admin("gateway", "add", "ward-3").decode().strip()
    authority = deployment.secret("authority.crt")
    deployment.compose("stop", "demo", "writer", "alerting")
    until = deployment.ask_database("SELECT max(start_at) - interval '15 s' FROM waveform_blocks")
    before = deployment.fingerprint(until)
    assert len(before) > 32

    deployment.compose("down")
    deployment.up()

    assert deployment.fingerprint(until) == before
    assert deployment.secret("authority.crt") == authority
    assert deployment.from_outside(GATEWAY, url) == "let in"


def test_the_runbooks_own_commands_bring_back_a_lost_machine(deployment):
    def follow(heading):
        section = (ROOT / "docs/runbook.md").read_text().partition(f"### {heading}\n")[2]
        commands = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
        deployment.run("sh", "-ec", commands)

    url = deployment.admin("gateway", "add", "ward-3", "--replace").decode().strip()
    until = deployment.ask_database("SELECT min(start_at) + interval '15 s' FROM waveform_blocks")
    before, authority = deployment.fingerprint(until), deployment.secret("authority.crt")
    follow("Back up")
    deployment.compose("down", "--volumes", "--timeout=0")

    follow("Restore on a new machine")

    assert deployment.running().keys() == SERVICES | SERVERS
    assert deployment.fingerprint(until) == before
    assert deployment.secret("authority.crt") == authority
    assert deployment.from_outside(GATEWAY, url) == "let in"
    assert b"permission denied" not in deployment.compose("logs")
