"""Findings, a ward on a simulated clock, and receivers that misbehave on request."""

import json
import threading
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from heartward.alarms.board import Board
from heartward.alarms.judge import Judge
from heartward.alarms.lifecycle import Timing
from heartward.alarms.limits import Limits
from heartward.alarms.routing import Directory, Person, Receiver
from heartward.messages.findings import Condition, Findings, Report
from heartward.messages.readings import Measurement
from loadtest.processes import wait_for

START = datetime(2026, 6, 1, 12, tzinfo=UTC)
START_US = int(START.timestamp()) * 1_000_000


def report(time_us, conditions=(), patient="p1", rate=70.0, settled=True, v=0.0, baseline=None, device=None):
    """`conditions` are (kind, start_us) or (kind, start_us, end_us)."""
    stated = [Condition(kind, start_us, start_us, *end) for kind, start_us, *end in conditions]
    return Report(
        device or f"d-{patient[-20:].replace(':', '')}",
        time_us,
        settled,
        rate,
        1.0,
        v,
        baseline,
        stated,
        b"",
        None,
        patient,
    )


def staff(name, **fields):
    return Receiver(name, "webhook", f"https://{name}.example/hook", **fields)


def directory(receivers=(), routes=(), rotas=(), limits=(), patients=None, **more):
    everyone = [staff("default", fallback=True), *receivers]
    patients = patients or {"p1": Person("Demo patient 1", "A", "3"), "p2": Person("Demo patient 2", "B")}
    rotas = {rota.id: rota for rota in rotas}
    return Directory(patients, {each.id: each for each in everyone}, routes, rotas, limits=Limits(limits), **more)


class Ward:
    """The judge and the board, a second at a time."""

    def __init__(self, **settings):
        self.board = Board([], directory(**settings), Timing())
        self.second, self._since = 0, {}
        self.restart()

    def restart(self):
        self.judge, self.late_judge = Judge(), Judge(late=True)
        self.use(self.board.directory)
        self.judge.adopt(alarm for alarm in self.board.alarms.values() if alarm.ongoing)

    def use(self, directory):
        self.board.directory = directory
        self.judge.use(directory)
        self.late_judge.use(directory)

    @property
    def now(self):
        return START + timedelta(seconds=self.second)

    def us(self, second=None):
        return START_US + round((self.second if second is None else second) * 1e6)

    def feed(self, reports=(), measurements=(), late=False):
        judge = self.late_judge if late else self.judge
        self.board.observe(judge.judge(Findings(late, self.us(), list(reports), list(measurements))), self.now)

    def wait(self, seconds):
        for _ in range(seconds):
            self.second += 1
            self.board.tick(self.board.due(self.now), self.now)

    def ecg(self, seconds, *kinds, **fields):
        self._since = {kind: self._since.get(kind, self.us()) for kind in kinds}
        for _ in range(seconds):
            self.feed([report(self.us(), self._since.items(), **fields)])
            self.wait(1)

    def measure(self, seconds, every=1, patient="p1", device="o1", **values):
        for _ in range(seconds // every):
            self.feed((), [Measurement(device, name, self.us(), value, patient) for name, value in values.items()])
            self.wait(every)

    def alarms(self, kind=None):
        return [alarm for alarm in self.board.alarms.values() if kind in (None, alarm.kind)]

    def alarm(self, kind):
        [alarm] = self.alarms(kind)
        return alarm

    def sent(self, receiver="default"):
        """(second, kind, type and reason) of each message."""
        return [
            (
                (message.created_at - START).seconds,
                self.board.alarms[message.alarm_id].kind,
                f"{message.type.removeprefix('alarm.')} {message.reason}".strip(),
            )
            for message in self.board.messages
            if message.receiver_id == receiver
        ]

    def trail(self, kind):
        return [event.event for event in self.board.events if self.board.alarms[event.alarm_id].kind == kind]


@dataclass
class Request:
    at: float
    path: str
    headers: dict
    body: bytes
    status: int

    @property
    def json(self):
        return json.loads(self.body)


class Endpoint:
    """An HTTP server on loopback. It answers with `script` in turn and then with `status`, once `gate` is set."""

    def __init__(self, status=200, script=(), reply=b""):
        self.status, self.script, self.requests, self.gate = status, list(script), [], threading.Event()
        self.gate.set()
        endpoint = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, headers = endpoint.script.pop(0) if endpoint.script else (endpoint.status, {})
                names = {name.lower(): value for name, value in self.headers.items()}
                endpoint.requests.append(Request(time.monotonic(), self.path, names, body, status))
                endpoint.gate.wait(120)
                self.send_response(status)
                for name, value in {"Content-Length": len(reply), **headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply)

            do_GET = do_POST

            def log_message(self, *_):
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 256

            def handle_error(self, *_):
                """A sender that gives up resets its connection."""

        self._server = Server(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/hook"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def wait(self, count=1):
        wait_for(lambda: len(self.requests) >= count, f"{count} requests", 60)
        return self.requests[count - 1]

    def webhooks(self, type=None, **data):
        """The accepted ones."""
        bodies = [request.json for request in list(self.requests) if request.status < 300]
        return [
            body["data"] for body in bodies if type in (None, body["type"]) and data.items() <= body["data"].items()
        ]

    def wait_for(self, type="alarm.raised", **data):
        return wait_for(lambda: self.webhooks(type, **data), f"{type} with {data}", 60)[0]

    def close(self):
        self.gate.set()
        self._server.shutdown()
        self._server.server_close()
