"""A health check that means progress, and the port that serves it beside Prometheus metrics."""

import contextlib
import json
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import prometheus_client

from heartward.errors import UserError

# Longer than any loop's own deadline, and half the 30 s within which an unwatched patient must alarm.
STALLED_AFTER_S = 15.0


class Health:
    """Each named loop calls `progress` whenever it completes a turn, be it an idle one."""

    def __init__(self) -> None:
        self._deadlines: dict[str, float] = {}

    def expect(self, *loops: str) -> None:
        """Counts these loops as stalled until their first progress."""
        for loop in loops:
            self._deadlines.setdefault(loop, 0.0)

    def progress(self, loop: str, again_within_s: float = STALLED_AFTER_S) -> None:
        self._deadlines[loop] = time.monotonic() + again_within_s

    def stalled(self) -> list[str]:
        now = time.monotonic()
        return sorted(loop for loop, deadline in list(self._deadlines.items()) if deadline < now)


@contextlib.contextmanager
def serving(health: Health, host: str, port: int | None) -> Iterator[None]:
    """Serves /healthz and /metrics from a thread, so that a blocked service still answers that it is stalled."""
    if port is None:
        yield
        return

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def handle(self) -> None:
            with contextlib.suppress(ConnectionError):  # a probe that gave up waiting
                super().handle()

        def do_GET(self) -> None:
            if self.path == "/healthz":
                stalled = health.stalled()
                body = json.dumps({"status": "stalled" if stalled else "ok", "stalled": stalled}).encode()
                self._answer(503 if stalled else 200, "application/json", body)
            elif self.path == "/metrics":
                self._answer(200, prometheus_client.CONTENT_TYPE_LATEST, prometheus_client.generate_latest())
            else:
                self.send_error(404)

        def _answer(self, status: int, content_type: str, body: bytes) -> None:
            self.send_response(status)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """Probes come every few seconds, and would drown the log."""

    try:
        server = ThreadingHTTPServer((host, port), Handler)
    except OSError as error:
        raise UserError(f"cannot listen on {host}:{port} ({error.strerror}); choose another --health-port") from error
    threading.Thread(target=server.serve_forever, name="health", daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
