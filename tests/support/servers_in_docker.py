"""The same servers as containers, for a machine that has Docker and not the local ones."""

import contextlib
import secrets
import time

import docker
from testcontainers.core.container import DockerContainer

from deploy.servers import free_port
from deploy.servers.docker import images
from deploy.servers.kafka import CLUSTER_ID, SINGLE_BROKER, kafka_answers
from deploy.servers.mosquitto import OPEN_TO_ALL, mosquitto_answers
from deploy.servers.server import HOST, START_DEADLINE_S
from deploy.servers.timescale import database_answers
from heartward.transport.addresses import KafkaSettings, MqttSettings


def has_image(name):
    """Whether there is an engine, and it has or can pull the image that the compose file names."""
    try:
        with contextlib.closing(docker.from_env()) as engine:
            return bool(engine.images.list(images()[name]) or engine.images.pull(images()[name]))
    except docker.errors.DockerException:
        return False


class Container:
    """Its port is chosen here and not by Docker, so that it stays the same over a restart."""

    def __init__(self):
        self.port = free_port()
        self._container = DockerContainer(images()[self.name])
        self._container.ports[self.inner_port] = (HOST, self.port)

    def __enter__(self):
        self._container.start()
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._container.stop()

    def start(self):
        self._container.get_wrapped_container().start()
        deadline = time.monotonic() + START_DEADLINE_S
        while not self.answers():
            assert time.monotonic() < deadline, self._container.get_logs()
            time.sleep(0.1)

    def stop(self):
        self._container.get_wrapped_container().stop()

    def kill(self):
        self._container.get_wrapped_container().stop(timeout=0)


class MosquittoContainer(Container):
    name, inner_port = "mosquitto", 1883

    def __init__(self):
        super().__init__()
        self.url, self.settings = f"mqtt://{HOST}:{self.port}", MqttSettings(HOST, self.port)
        configuration = f"listener 1883\npersistence_location /mosquitto/data/\n{OPEN_TO_ALL}"
        start = 'echo "$0" > /tmp/mosquitto.conf && exec mosquitto -c /tmp/mosquitto.conf'
        self._container.with_command(["sh", "-c", start, configuration])

    def answers(self):
        return mosquitto_answers(self.port)


class KafkaContainer(Container):
    name, inner_port = "kafka", 9092

    def __init__(self):
        super().__init__()
        self.servers = f"{HOST}:{self.port}"
        self.settings = KafkaSettings(self.servers)
        properties = SINGLE_BROKER | {
            "listeners": "PLAINTEXT://:9092,CONTROLLER://localhost:9093",
            "advertised.listeners": f"PLAINTEXT://{self.servers}",
            "controller.quorum.voters": "1@localhost:9093",
            "log.dirs": "/var/lib/kafka/data",
        }
        variables = {f"KAFKA_{name.upper().replace('.', '_')}": value for name, value in properties.items()}
        self._container.with_envs(CLUSTER_ID=CLUSTER_ID, KAFKA_HEAP_OPTS="-Xmx512m", **variables)

    def answers(self):
        return kafka_answers(self.port)


class TimescaleContainer(Container):
    name, inner_port = "timescaledb", 5432

    def __init__(self):
        super().__init__()
        password = secrets.token_hex(16)
        self.url = f"postgresql://postgres:{password}@{HOST}:{self.port}/postgres"
        self._container.with_envs(POSTGRES_PASSWORD=password, NO_TS_TUNE="true").with_kwargs(user="postgres")
        self._container.with_command("postgres -c max_connections=300 -c timescaledb.max_background_workers=0")

    def answers(self):
        return database_answers(self.url)


CONTAINERS = {kind.name: kind for kind in (MosquittoContainer, KafkaContainer, TimescaleContainer)}
