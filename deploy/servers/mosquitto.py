import getpass
from collections.abc import Sequence
from pathlib import Path

from deploy.servers.debian import find_program, need_programs
from deploy.servers.server import HOST, Server, answers
from heartward.transport.addresses import MqttSettings

# Keeps sessions over a restart, and as much for an absent ingest as the compose file's broker does.
OPEN_TO_ALL = """\
allow_anonymous true
persistence true
max_queued_messages 100000
set_tcp_nodelay true
"""
CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"


def mosquitto_answers(port: int) -> bool:
    return answers(port, CONNECT)


class Mosquitto(Server):
    name = "mosquitto"

    def __init__(self, folder: Path, configuration: str = OPEN_TO_ALL) -> None:
        """`configuration` follows the `listener` line in mosquitto.conf."""
        super().__init__(folder)
        self.configuration = configuration

    @classmethod
    def installed(cls) -> bool:
        return find_program("mosquitto") is not None

    @classmethod
    def install(cls) -> None:
        need_programs(mosquitto="mosquitto")

    @property
    def url(self) -> str:
        return f"mqtt://{HOST}:{self.port}"

    @property
    def address(self) -> str:
        return self.url

    @property
    def settings(self) -> MqttSettings:
        return MqttSettings(HOST, self.port)

    def _prepare(self) -> Sequence[str | Path]:
        file = self.folder / "mosquitto.conf"
        file.write_text(f"user {getpass.getuser()}\nlistener {self.port} {HOST}\n{self.configuration}")
        return [find_program("mosquitto") or "mosquitto", "-c", file]

    def _answers(self) -> bool:
        return mosquitto_answers(self.port)
