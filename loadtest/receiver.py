"""A webhook receiver on loopback, which checks each signature with the reference library."""

import base64
import secrets
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

from standardwebhooks import Webhook

from loadtest.processes import wait_for


@dataclass(frozen=True)
class Call:
    at: float
    message_id: str
    type: str
    data: dict[str, Any]


class Receiver:
    """`calls` holds only those whose signature is right; `rejected` counts the others."""

    def __init__(self) -> None:
        self.secret = "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()
        self.calls: list[Call] = []
        self.rejected = 0
        receiver, verifier = self, Webhook(self.secret)

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["Content-Length"]))
                try:
                    message = verifier.verify(body, dict(self.headers))
                except Exception:
                    receiver.rejected += 1
                    self.send_error(401)
                    return
                receiver.calls.append(Call(time.time(), self.headers["webhook-id"], message["type"], message["data"]))
                self.send_response(204)
                self.end_headers()

            def log_message(self, format: str, *args: object) -> None:
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 256

            def handle_error(self, *_: object) -> None:
                """A sender that is killed resets its connections."""

        self._server = Server(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/alarms"

    def matching(self, type: str = "alarm.raised", **data: object) -> list[Call]:
        return [call for call in list(self.calls) if call.type == type and data.items() <= call.data.items()]

    def wait_for(self, type: str = "alarm.raised", seconds: float = 90.0, **data: object) -> Call:
        return wait_for(lambda: self.matching(type, **data), f"{type} with {data}", seconds)[0]

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()
