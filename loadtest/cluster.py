"""The cluster's services, each a process of its own, on servers that the caller has started."""

import httpx

from deploy.servers import free_port
from heartward.transport.addresses import KafkaSettings
from loadtest.processes import Process, Processes, wait_for
from loadtest.receiver import Receiver

SERVICES = ("ingest", "worker", "writer", "alerting")


class Cluster:
    def __init__(
        self, processes: Processes, database_url: str, kafka: KafkaSettings, mqtt_url: str, receiver: Receiver
    ) -> None:
        self.processes, self.database_url, self.kafka, self.receiver = processes, database_url, kafka, receiver
        self.env = {
            "HEARTWARD_DATABASE_URL": database_url,
            "HEARTWARD_MQTT_URL": mqtt_url,
            "HEARTWARD_KAFKA_SERVERS": kafka.servers,
            "HEARTWARD_KAFKA_PREFIX": kafka.prefix,
            "HEARTWARD_KAFKA_PARTITIONS": str(kafka.partitions),
            "HEARTWARD_WEBHOOK": receiver.url,
            "HEARTWARD_WEBHOOK_SECRET": receiver.secret,
        }
        self.services: dict[str, Process] = {}
        self._health_ports: dict[str, int] = {}

    def start(self, *names: str, wait: bool = True) -> None:
        """A name such as `worker-2` is a further instance."""
        for name in names or SERVICES:
            self._health_ports[name] = port = free_port()
            self.services[name] = self.processes.start(name.partition("-")[0], "--health-port", port, env=self.env)
        if wait:
            self.wait_until_healthy(*names)

    def wait_until_healthy(self, *names: str) -> None:
        for name in names or SERVICES:
            wait_for(lambda: self.healthy(name), f"{name} to be healthy", 180)  # noqa: B023

    def healthy(self, name: str) -> bool:
        if not self.services[name].running:
            raise RuntimeError(f"{name} has ended:\n{self.services[name].output[-2000:]}")
        try:
            return self._get(name, "healthz").is_success
        except httpx.TransportError:
            return False

    def metrics(self, name: str) -> dict[str, float]:
        lines = [line.rsplit(" ", 1) for line in self._get(name, "metrics").text.splitlines() if line[:1] != "#"]
        return {metric: float(value) for metric, value in lines}

    def _get(self, name: str, path: str) -> httpx.Response:
        # No certificates are involved, and loading them for each request would cost more than the request.
        return httpx.get(f"http://127.0.0.1:{self._health_ports[name]}/{path}", verify=False, trust_env=False)
