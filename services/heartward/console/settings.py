"""Where the console listens, and what it needs. This imports no web framework, so that commands start quickly."""

import socket
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from heartward.errors import UserError

DEFAULT_PORT = 8080


def check_public_url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("expected http://host[:port] or https://host[:port]")
    if parts.path.strip("/") or parts.query or parts.fragment or parts.username:
        raise ValueError("the console needs a host or port of its own, so leave out the path")
    return f"{parts.scheme}://{parts.netloc}"


@dataclass(frozen=True)
class Listener:
    """A bound port. Opening it first tells of a port in use before anything slow has started."""

    socket: socket.socket
    url: str  # as users reach it, without a slash at the end
    tls_cert: Path | None = None
    tls_key: Path | None = None

    @classmethod
    def open(
        cls,
        host: str = "127.0.0.1",
        port: int = DEFAULT_PORT,
        tls_cert: Path | None = None,
        tls_key: Path | None = None,
        public_url: str | None = None,
    ) -> Self:
        _check_certificate(tls_cert, tls_key)
        try:
            bound = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            cause = str(error.strerror).partition(" (while")[0]
            raise UserError(f"cannot listen on {host}:{port} ({cause}); choose another --port or --host") from error
        name = "localhost" if host in ("", "0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        url = public_url or f"{'https' if tls_cert else 'http'}://{name}:{bound.getsockname()[1]}"
        return cls(bound, url, tls_cert, tls_key)

    @property
    def port(self) -> int:
        return int(self.socket.getsockname()[1])


def _check_certificate(cert: Path | None, key: Path | None) -> None:
    if cert is None and key is None:
        return
    if cert is None or key is None:
        raise UserError("give both --tls-cert and --tls-key")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError as error:
        raise UserError(
            f"--tls-cert {cert} and --tls-key {key} must be a readable PEM certificate and its unencrypted key"
            f" ({error.strerror})"
        ) from error


@dataclass(frozen=True, repr=False)
class ConsoleSettings:
    database_url: str
    listener: Listener
    smtp_url: str | None = None  # for scheduled reports
    mail_from: str = "heartward@localhost"
