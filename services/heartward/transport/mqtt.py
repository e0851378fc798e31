"""A paho-mqtt connection that behaves as `ports.Link`."""

import collections
import socket
import sys
from collections.abc import Callable, Sequence
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from heartward.runtime.logs import Outage, get_logger
from heartward.transport.addresses import MqttSettings, tls_context
from heartward.transport.ports import Delivery

KEEPALIVE_S = 10  # the broker sends the last will after one and a half of these
RECONNECT_DELAY_S = (1, 2)  # paho's own ceiling of two minutes would leave patients unwatched
SESSION_EXPIRY_S = 86_400
RECEIVE_WINDOW = 1000  # acknowledgements wait for Kafka, so the default of 20 would throttle JSON devices
MAX_UNSENT = 4096  # paho's queue for QoS 0 has no bound of its own

log = get_logger(__name__)


class MqttLink:
    def __init__(self, settings: MqttSettings, client_id: str, *, keep_session: bool = False) -> None:
        """With `keep_session` the broker holds QoS 1 messages for this client while it is away."""
        self._settings, self._keep_session = settings, keep_session
        self._client = paho.Client(CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv5, manual_ack=True)
        self._outage = Outage(
            log, f"the MQTT broker at {settings.host}:{settings.port}", "check that it runs, its URL and the password"
        )
        self._connection = 0
        self._unsent: collections.deque[paho.MQTTMessageInfo] = collections.deque()
        self._stopping = False
        self.problem = "not yet connected"

    @property
    def connected(self) -> bool:
        return self._client.is_connected()

    @property
    def unsent(self) -> int:
        try:
            while self._unsent[0].is_published():
                self._unsent.popleft()
        except IndexError:
            pass
        except RuntimeError:  # lost with the connection
            self._unsent.clear()
        return len(self._unsent)

    def start(
        self, subscriptions: Sequence[str], deliver: Callable[[Delivery], None], will: tuple[str, bytes] | None = None
    ) -> None:
        client, settings = self._client, self._settings

        def on_connect(_: paho.Client, __: Any, ___: Any, reason: ReasonCode, ____: Any) -> None:
            if reason.is_failure:
                self._failed(f"it refused the connection: {reason}")
                return
            self.problem = ""
            self._outage.recovered()
            if subscriptions:
                client.subscribe([(topic, SubscribeOptions(qos=1)) for topic in subscriptions])

        def on_subscribe(_: paho.Client, __: Any, ___: int, reasons: list[ReasonCode], ____: Any) -> None:
            for topic, reason in zip(subscriptions, reasons, strict=False):
                if reason.is_failure:
                    self._failed(f"it refused the subscription to {topic}: {reason}")

        def on_disconnect(_: paho.Client, __: Any, ___: Any, reason: ReasonCode, ____: Any) -> None:
            self._connection += 1
            self._unsent = collections.deque()
            if not self._stopping and not self.problem:
                self._failed(f"the connection was lost: {reason}")

        def on_message(_: paho.Client, __: Any, message: paho.MQTTMessage) -> None:
            try:
                deliver(Delivery(message.topic, bytes(message.payload), self._acknowledger(message)))
            except Exception:  # it would end paho's thread, and the process would look alive and hear nothing
                log.exception("a message could not be handled")

        def on_connect_fail(_: paho.Client, __: Any) -> None:
            self._failed(sys.exception() or "no connection")

        client.on_connect, client.on_subscribe, client.on_disconnect = on_connect, on_subscribe, on_disconnect
        client.on_message, client.on_connect_fail = on_message, on_connect_fail
        client.on_socket_open = lambda _, __, opened: _keep_queue_short(opened)
        client.reconnect_delay_set(*RECONNECT_DELAY_S)
        if settings.user:
            client.username_pw_set(settings.user, settings.password)
        if settings.tls:
            client.tls_set_context(tls_context(settings.ca_file))
        if will:
            client.will_set(*will)
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.ReceiveMaximum = RECEIVE_WINDOW
        properties.SessionExpiryInterval = SESSION_EXPIRY_S if self._keep_session else 0
        client.connect_async(
            settings.host, settings.port, KEEPALIVE_S, clean_start=not self._keep_session, properties=properties
        )
        client.loop_start()

    def publish(self, topic: str, payload: bytes) -> bool:
        if not self.connected or self.unsent >= MAX_UNSENT:
            return False
        sending = self._client.publish(topic, payload)
        if sending.rc != paho.MQTT_ERR_SUCCESS:
            return False
        self._unsent.append(sending)
        return True

    def stop(self) -> None:
        """Disconnects so that the broker sends the will: a gateway that was stopped is offline too."""
        self._stopping = True
        self._client.disconnect(ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message"))
        self._client.loop_stop()

    def _failed(self, cause: object) -> None:
        self.problem = str(cause)
        self._outage.failed(cause)

    def _acknowledger(self, message: paho.MQTTMessage) -> Callable[[], None]:
        connection = self._connection

        def acknowledge() -> None:
            # paho would send a stale id on the new connection, where it names another message.
            if message.qos and connection == self._connection:
                self._client.ack(message.mid, message.qos)

        return acknowledge


def _keep_queue_short(opened: object) -> None:
    if isinstance(opened, socket.socket):
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # On a slow link messages then wait with us, where an urgent one can overtake them, and not in the kernel.
        if hasattr(socket, "TCP_NOTSENT_LOWAT"):
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 4096)
