"""`heartward dashboards push` against a local server that follows Grafana's documented API. No Grafana is run."""

import base64
import json
import os
import shutil
import ssl
import subprocess
import sys
import threading
import zipfile
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import click
import pytest
from click.testing import CliRunner

from dashboards.generate import FOLDER
from heartward.cli.dashboards import command
from heartward.errors import UserError
from heartward.operations.secret_files import write_secrets
from tests.dashboards.viewer import BOARDS

SOURCE = "postgresql://reader:p%40ss@db.example:6432/heartward?sslmode=verify-full"
ROLES = {"Bearer admin-token": "Admin", "Bearer viewer-token": "Viewer"}
ROLES["Basic " + base64.b64encode(b"admin:p@ss").decode()] = "Admin"


class Grafana(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.prefix = f"http://127.0.0.1:{self.server_port}", ""
        self.sources, self.folders, self.dashboards = {}, {}, {}
        self.database_problem, self.provisioned = None, False

    def answer(self, method, path, role, body):
        if not path.startswith(f"{self.prefix}/api/"):
            return 404, {"message": "Not found"}
        route = (method, *path.removeprefix(f"{self.prefix}/api/").split("/"))
        if route == ("GET", "health"):
            return 200, {"database": "ok", "version": "13.2.4"}
        if role is None:
            return 401, {"message": "Invalid API key"}
        if role != "Admin" and method != "GET":
            return 403, {"message": "You'll need additional permissions to perform this action"}
        match route:
            case ("GET", "datasources", "uid", uid) if uid in self.sources:
                return 200, self.sources[uid]
            case ("GET", "datasources", "uid", uid, "health") if uid in self.sources:
                problem = self.database_problem
                return (400, {"status": "ERROR", "message": problem}) if problem else (200, {"status": "OK"})
            case ("PUT", "datasources", "uid", uid) if uid in self.sources:
                self.sources[uid] = body
                return 200, {"message": "Datasource updated"}
            case ("GET", "folders", uid) if uid in self.folders:
                return 200, self.folders[uid]
            case ("POST", "datasources" | "folders" as kind):
                kept = self.sources if kind == "datasources" else self.folders
                return (
                    (409, {"message": "already exists"})
                    if body["uid"] in kept
                    else (200, kept.setdefault(body["uid"], body))
                )
            case ("POST", "dashboards", "db"):
                return self._save(body)
        return 404, {"message": "Not found"}

    def _save(self, body):
        uid = body["dashboard"]["uid"]
        if self.provisioned or body["folderUid"] not in self.folders:
            return 400, {"message": "Cannot save provisioned dashboard" if self.provisioned else "folder not found"}
        if uid in self.dashboards and not body.get("overwrite"):
            return 412, {"status": "version-mismatch", "message": "The dashboard has been changed by someone else"}
        self.dashboards[uid] = body["dashboard"]
        return 200, {"uid": uid, "url": f"{self.prefix}/d/{uid}/slug", "status": "success", "version": 1}


class Handler(BaseHTTPRequestHandler):
    def respond(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        status, answer = self.server.answer(self.command, self.path, ROLES.get(self.headers["Authorization"]), body)
        payload = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(payload)))
        self.end_headers()
        self.wfile.write(payload)

    do_GET = do_POST = do_PUT = respond

    def log_message(self, *_):
        pass


@pytest.fixture
def grafana():
    with Grafana() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def flags(url, **others):
    given = {
        "grafana_token": "admin-token",
        "public_url": "https://console.example/",
        "data_source_url": SOURCE,
    } | others
    return [
        "push",
        f"--grafana-url={url}",
        *(f"--{k.replace('_', '-')}={v}" for k, v in given.items() if v is not None),
    ]


def push(url, **others):
    return CliRunner().invoke(command, flags(url, **others), standalone_mode=False, catch_exceptions=False).output


def test_it_installs_the_data_source_the_folder_and_five_dashboards(grafana):
    output = push(grafana.url)
    assert f"Ward: {grafana.url}/d/heartward-ward/slug\n" in output and "p@ss" not in output
    source = grafana.sources["heartward"]
    assert (source["url"], source["user"], source["secureJsonData"]) == (
        "db.example:6432",
        "reader",
        {"password": "p@ss"},
    )
    assert source["jsonData"].items() >= {"database": "heartward", "sslmode": "verify-full"}.items()
    assert len(grafana.dashboards) == 5
    for board in BOARDS.values():
        saved = grafana.dashboards[board["uid"]]
        *others, console = saved["templating"]["list"]
        assert saved["panels"] == board["panels"] and others == board["templating"]["list"][:-1]
        assert console == {"type": "constant", "name": "console", "hide": 2, "query": "https://console.example"}


def test_pushing_again_replaces_them_and_keeps_the_data_source_unless_one_is_given(grafana):
    push(grafana.url)
    push(grafana.url, data_source_url=None, public_url="http://other.example")
    assert "http://other.example" in str(grafana.dashboards) and grafana.sources["heartward"]["user"] == "reader"
    push(grafana.url, data_source_url="postgresql://another@[::1]/heartward")
    assert grafana.sources["heartward"]["url"] == "[::1]:5432"


@pytest.mark.parametrize("path", ["/grafana", "/grafana/"])
def test_a_password_and_a_path_in_the_url(grafana, path):
    grafana.prefix = "/grafana"
    output = push(grafana.url.replace("//", "//admin:p%40ss@") + path, grafana_token=None)
    assert f"Ward: {grafana.url}/grafana/d/heartward-ward/slug\n" in output


def test_a_private_certificate_authority(grafana, tmp_path):
    write_secrets(tmp_path, ["127.0.0.1"], datetime.now(UTC))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "grafana/server.crt", tmp_path / "grafana/server.key")
    grafana.finish_request = lambda plain, peer: Handler(tls.wrap_socket(plain, server_side=True), peer, grafana)
    grafana.handle_error = lambda *_: None
    url = grafana.url.replace("http:", "https:")
    with pytest.raises(UserError, match="--grafana-ca-file"):
        push(url)
    push(url, grafana_ca_file=tmp_path / "admin/authority.crt")
    assert len(grafana.dashboards) == 5


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"grafana_token": "wrong"}, "refused the login"),
        ({"grafana_token": None}, "give --grafana-token"),
        ({"grafana_token": "two\nlines"}, "one line"),
        ({"grafana_token": "viewer-token"}, "set up the data source: .* Admin role"),
        ({"data_source_url": None}, "give --data-source-url"),
        ({"data_source_url": "postgresql://db.example/heartward"}, "names no user"),
        ({"data_source_url": "postgresql://a@db.example/heartward?sslmode=prefer"}, "sslmode"),
        ({"public_url": "javascript:alert(1)"}, "expected http"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(grafana, given, cause):
    with pytest.raises((UserError, click.BadParameter), match=cause):
        push(grafana.url, **given)
    assert (grafana.sources, grafana.folders, grafana.dashboards) == ({}, {}, {})


def test_grafanas_own_objections_are_passed_on(grafana):
    with pytest.raises(UserError, match="does not answer like Grafana"):
        push(grafana.url + "/elsewhere")
    grafana.database_problem = "password authentication failed"
    with pytest.raises(UserError, match="could not reach the database: password authentication failed"):
        push(grafana.url)
    grafana.provisioned = True
    with pytest.raises(UserError, match="could not save Alarms: Cannot save provisioned dashboard"):
        push(grafana.url)


def test_a_grafana_that_has_stopped_is_one_line_without_the_password(grafana, processes):
    grafana.shutdown()
    grafana.server_close()
    done = processes.run("dashboards", *flags(grafana.url.replace("//", "//admin:hunter2@")))
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert f"cannot reach Grafana at {grafana.url}" in done.stderr and "hunter2" not in done.stderr


def test_it_works_from_a_wheel(grafana, tmp_path):
    root, source = FOLDER.parents[1], tmp_path / "source"
    for folder in ("services", "dashboards/json"):
        shutil.copytree(root / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(root / file, source)
    subprocess.run([sys.executable, "-m", "hatchling", "build", "--target=wheel"], cwd=source, check=True)
    [wheel] = (source / "dist").iterdir()
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    program = "import heartward.cli as cli; print(cli.__file__); cli.main()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    arguments = [sys.executable, "-c", program, "dashboards", *flags(grafana.url)]
    output = subprocess.check_output(arguments, cwd=tmp_path, env=environment, text=True)
    assert output.startswith(str(tmp_path / "site")) and len(grafana.dashboards) == 5
