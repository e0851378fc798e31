import shutil
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path

from deploy.servers.debian import building, need_programs
from deploy.servers.server import HOST, Server, answers, cache_folder, run
from heartward.transport.addresses import KafkaSettings

VERSION = "4.1.1"
CLUSTER_ID = "aGVhcnR3YXJkLWxvY2FsLQ"
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
API_VERSIONS_REQUEST = struct.pack(">ihhih", 10, 18, 0, 1, -1)

# What differs from Kafka's defaults on a single broker. The compose file says the same, and a test compares them.
SINGLE_BROKER = {
    "node.id": "1",
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.replication.factor": "1",
    "offsets.topic.num.partitions": "4",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "2000",
    "log.cleaner.dedupe.buffer.size": "16777216",
}


def jars() -> Path:
    return cache_folder() / f"kafka-{VERSION}"


def kafka_answers(port: int) -> bool:
    return answers(port, API_VERSIONS_REQUEST)


class Kafka(Server):
    name = "kafka"

    def __init__(self, folder: Path, *, heap_mb: int = 512, properties: Mapping[str, str] | None = None) -> None:
        super().__init__(folder)
        self.heap_mb, self.properties = heap_mb, dict(properties or {})

    @classmethod
    def installed(cls) -> bool:
        return jars().is_dir() and shutil.which("java") is not None

    @classmethod
    def install(cls) -> None:
        need_programs(java="default-jre-headless")
        if jars().is_dir():
            return
        need_programs(mvn="maven")
        pom = Path(__file__).with_name("kafka-pom.xml")
        with building(jars()) as partial:
            run("mvn", "-B", "-q", "-f", pom, f"-Dkafka.version={VERSION}", f"-DoutputDirectory={partial}", COPY_JARS)

    @property
    def servers(self) -> str:
        return f"{HOST}:{self.port}"

    @property
    def address(self) -> str:
        return self.servers

    @property
    def settings(self) -> KafkaSettings:
        return KafkaSettings(self.servers)

    def _prepare(self) -> Sequence[str | Path]:
        controller, data = f"{HOST}:{self._port('controller-port')}", self.folder / "data"
        properties = SINGLE_BROKER | {
            "listeners": f"PLAINTEXT://{self.servers},CONTROLLER://{controller}",
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": str(data),
        }
        file = self.folder / "server.properties"
        file.write_text("".join(f"{key}={value}\n" for key, value in (properties | self.properties).items()))
        java = ["java", f"-Xmx{self.heap_mb}m", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", f"{jars()}/*"]
        if not (data / "meta.properties").exists():
            run(*java, "-XX:TieredStopAtLevel=1", "kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", file)
        return [*java, "kafka.Kafka", file]

    def _answers(self) -> bool:
        return kafka_answers(self.port)
