"""`heartward bridge --check`: does the radio answer, does signal arrive, and does the broker accept us?"""

import contextlib
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from heartward.bridge.clock import TOLERANCE_US, Clock
from heartward.bridge.config import BridgeConfig
from heartward.bridge.device import Device
from heartward.bridge.network import Network
from heartward.bridge.port import ANSWER_WITHIN_S, Port
from heartward.bridge.spool import Spool
from heartward.messages.encoding import BadMessage, decode, encode
from heartward.messages.gateway import Channel, GatewayStatus, Receipt
from heartward.transport.mqtt import MqttLink
from heartward.transport.ports import Delivery

SHORTEST_S, LONGEST_S = 2.0, ANSWER_WITHIN_S + 1
STEP_S = 0.25


class Finding(NamedTuple):
    good: bool
    text: str


class _Server:
    def __init__(self) -> None:
        self.answered = threading.Event()
        self.lead_us = 0

    def deliver(self, delivery: Delivery) -> None:
        with contextlib.suppress(BadMessage):
            self.lead_us = time.time_ns() // 1000 - decode(delivery.payload, Receipt).server_us
            self.answered.set()
        delivery.acknowledge()


def check_gateway(config: BridgeConfig, link: MqttLink) -> list[Finding]:
    """Listens for a few seconds, and sends no readings.

    It holds the spool meanwhile, so it refuses to run beside the bridge, whose ports and login it would take away.
    """
    clock, server = Clock(0), _Server()
    ports = [Port(port, clock.steady_us) for port in config.ports]
    with contextlib.ExitStack() as stack:
        spool = stack.enter_context(contextlib.closing(Spool(Path(config.spool), int(config.spool_limit_mb * 1e6))))
        network = Network(config, ports, spool.noted("devices"), 0)
        link.start([Channel.RECEIPTS.topic(config.gateway)], server.deliver)
        stack.callback(link.stop)
        for port in ports:
            stack.callback(port.stop)
            port.start()
        began_s = time.monotonic()
        while True:
            time.sleep(STEP_S)
            if not server.answered.is_set():
                status = GatewayStatus(online=True, sent_us=clock.now_us())
                link.publish(Channel.STATUS.topic(config.gateway), encode(status))
            for port in ports:
                for heard in port.take():
                    network.hear(port, heard)
            network.take(clock.steady_us())
            findings = [finding for port in ports for finding in _of_port(network, port, clock.steady_us())]
            findings += _of_server(link, server)
            findings.append(Finding(spool.used < 0.5, f"the spool {spool.path} is writable, and {spool.used:.0%} full"))
            elapsed_s = time.monotonic() - began_s
            if elapsed_s > (SHORTEST_S if all(finding.good for finding in findings) else LONGEST_S):
                link.publish(Channel.STATUS.topic(config.gateway), encode(GatewayStatus(online=False)))
                return findings


def _of_port(network: Network, port: Port, now_us: int) -> Iterator[Finding]:
    status, label = network.port_status(port, now_us), f"port {port.config.name}"
    if not status.alive:
        yield Finding(False, f"{label}: {status.problem}")
        return
    if port.radio.answers:
        yield Finding(status.frames > 0, f"{label}: the radio {'answers' if status.frames else 'has not answered'}")
    heard = [device for device in network.on(port) if device.heard_us]
    for device in heard:
        yield Finding(True, f"{label}: signal arrives from {_described(device, now_us)}")
    if status.problem:
        yield Finding(False, f"{label}: {status.problem}")
    elif not heard:
        advice = "switch a sensor on and let it join. One that reports seldom, or waits for its turn, may be fine"
        yield Finding(False, f"{label}: no signal has arrived; {advice}")


def _described(device: Device, now_us: int) -> str:
    node = device.status(now_us, 0)
    details = [node.sensor, f"{device.packets} packets"]
    details += [f"{node.rssi_dbm:.0f} dBm"] if node.rssi_dbm is not None else []
    details += [f"battery {node.battery_v:.2f} V"] if node.battery_v is not None else []
    return f"{node.device} ({', '.join(details)})"


def _of_server(link: MqttLink, server: _Server) -> Iterator[Finding]:
    if link.problem:
        yield Finding(False, f"the broker does not accept us: {link.problem}; check its URL, the password and ca_file")
        return
    yield Finding(True, "the broker accepts us")
    if not server.answered.is_set():
        yield Finding(False, "Heartward does not answer behind the broker; check that it runs, and this gateway's id")
    elif abs(server.lead_us) > TOLERANCE_US:
        yield Finding(False, f"Heartward answers, but this clock is {server.lead_us / 1e6:+.0f} s off; set it by NTP")
    else:
        yield Finding(True, "Heartward answers, and its clock agrees with this one")
