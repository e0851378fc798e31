"""Where the brokers are. This imports no client, so that every command can read its settings."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

from heartward.errors import UserError


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise UserError(f"cannot use {ca_file} as a certificate authority: {error.strerror}") from error


@dataclass(frozen=True)
class MqttSettings:
    host: str
    port: int = 1883
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: bool = False
    ca_file: Path | None = None

    @classmethod
    def from_url(cls, url: str, ca_file: Path | None = None) -> Self:
        parts = urlsplit(url)
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname:
            raise ValueError("expected mqtt://[user:password@]host[:port], or mqtts://... for TLS")
        tls = parts.scheme == "mqtts"
        user, password = (text and unquote(text) for text in (parts.username, parts.password))
        return cls(parts.hostname, parts.port or (8883 if tls else 1883), user, password, tls, ca_file)


@dataclass(frozen=True)
class KafkaSettings:
    servers: str
    prefix: str = "heartward"
    partitions: int = 8
    replicas: int = 1
    tls: bool = False
    ca_file: Path | None = None
    sasl: str | None = None
    user: str | None = None
    password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.sasl and not (self.user and self.password):
            raise UserError("--kafka-sasl needs --kafka-user and --kafka-password")

    def name(self, topic_or_group: str) -> str:
        return f"{self.prefix}.{topic_or_group}"

    @staticmethod
    def check_servers(servers: str) -> str:
        if not all(re.fullmatch(r"[\w.\[\]:-]+:\d{1,5}", server) for server in servers.split(",")):
            raise ValueError(f"expected host:port, or several with commas between, but got {servers!r}")
        return servers

    @staticmethod
    def check_prefix(prefix: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,100}", prefix):
            raise ValueError(f"expected letters, digits, '_' or '-', but got {prefix!r}")
        return prefix
