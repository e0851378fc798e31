import queue
import re
from datetime import UTC, datetime
from pathlib import Path

import paho.mqtt.client as paho
import pytest

from deploy.servers import Mosquitto, free_port
from heartward.operations.secret_files import write_secrets
from tests.support import missing

ROOT = Path(__file__).parents[2]


class Client:
    """An MQTT client that reports the broker's verdicts."""

    def __init__(self, settings, client_id=""):
        self.verdicts, self.messages, self.disconnections = queue.Queue(), queue.Queue(), queue.Queue()
        self.paho = paho.Client(
            paho.CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv5, reconnect_on_failure=False
        )
        self.paho.on_connect = self.paho.on_publish = lambda *given: self.verdicts.put(given[3])
        self.paho.on_subscribe = lambda *given: self.verdicts.put(given[3][0])
        self.paho.on_disconnect = lambda *given: self.disconnections.put(given[3])
        self.paho.on_message = lambda *given: self.messages.put(given[2].topic)
        self.paho.username_pw_set(settings.user, settings.password)
        if settings.tls:
            self.paho.tls_set(str(settings.ca_file))
        self.paho.connect(settings.host, settings.port)
        self.paho.loop_start()
        self.let_in = self._allowed()

    def may_publish(self, topic):
        self.paho.publish(topic, b"{}", qos=1)
        return self._allowed()

    def may_subscribe(self, topic):
        self.paho.subscribe(topic)
        return self._allowed()

    def _allowed(self):
        return not self.verdicts.get(timeout=30).is_failure


@pytest.fixture
def mqtt_client():
    clients = []
    yield lambda *given: clients.append(Client(*given)) or clients[-1]
    for client in clients:
        client.paho.disconnect()
        client.paho.loop_stop()


@pytest.fixture
def secret_folders(tmp_path):
    write_secrets(tmp_path / "secrets", ["ward.example.org"], datetime.now(UTC))
    return tmp_path / "secrets"


@pytest.fixture
def secured_broker(tmp_path, secret_folders):
    """Mosquitto on deploy/mosquitto.conf, with only its paths and ports changed."""
    plugins = [
        file for pattern in ("lib*", "lib/*") for file in Path("/usr").glob(f"{pattern}/mosquitto_dynamic_security.so")
    ]
    if not Mosquitto.installed() or not plugins:
        missing("Mosquitto with its dynamic security plugin is not installed")
    broker = Mosquitto(tmp_path / "broker")
    broker.tls_port = free_port()
    text = (ROOT / "deploy/mosquitto.conf").read_text()
    for container, here in {
        "/usr/lib/mosquitto_dynamic_security.so": plugins[0],
        "/mosquitto/data/dynamic": f"{secret_folders}/mosquitto/dynamic",
        "/mosquitto/data": broker.folder,
        "/run/heartward": secret_folders / "mosquitto",
        "listener 1883": "",
        "listener 8883": f"listener {broker.tls_port} 127.0.0.1",
    }.items():
        assert container in text
        text = text.replace(container, str(here))
    broker.configuration = text
    broker.url_of = lambda name: re.sub(
        "mosquitto:1883", f"127.0.0.1:{broker.port}", (secret_folders / name / "mqtt-url").read_text().strip()
    )
    with broker:
        yield broker
