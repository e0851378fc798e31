"""The bridge's loop. It runs in one thread, beside one for each port."""

import asyncio
import contextlib
import queue
import threading
import time
from pathlib import Path

from prometheus_client import Counter, Gauge

from heartward.bridge.clock import Clock
from heartward.bridge.commander import Commander
from heartward.bridge.config import BridgeConfig
from heartward.bridge.device import Device
from heartward.bridge.network import Network
from heartward.bridge.outbox import Outbox
from heartward.bridge.port import Heard, Port
from heartward.bridge.relay import Relay
from heartward.bridge.selection import Batch, Everything, Selector
from heartward.bridge.spool import Spool
from heartward.bridge.turns import Turns
from heartward.messages.encoding import BadMessage, decode, encode
from heartward.messages.gateway import MAX_MESSAGE_BYTES, STATUS_EVERY_S, Channel, Command, GatewayStatus, Receipt
from heartward.radio.link import Joined, Outcome, Packet
from heartward.runtime.health import Health
from heartward.runtime.logs import get_logger
from heartward.transport.ports import Delivery, Link

# After connecting, data waits for the server's first answer: ingest may be slower to reconnect, and it knows the time.
ANSWER_WITHIN_S = 2.5
ASK_EVERY_S = 0.25
SHUT_DOWN_AFTER_US = 60_000_000  # from the server's hearing of a flat battery, so that its alarm comes first
OWN_COMMANDS_LAST_US = 30_000_000
MAX_DELIVERIES = 10_000

SAMPLES = Counter("heartward_bridge_samples", "Samples that were given their times.")
SPOOL_USED = Gauge("heartward_bridge_spool_used", "The share of the spool's size limit.")
BACKLOG = Gauge("heartward_bridge_backlog_seconds", "The age of the oldest data that waits in the spool.")
PORT_ALIVE = Gauge("heartward_bridge_port_alive", "Whether the port's radio works.", ["port"])
PORT_CORRUPT = Gauge("heartward_bridge_port_corrupt_frames", "Frames that were skipped since the start.", ["port"])

log = get_logger(__name__)


async def run_bridge(
    config: BridgeConfig, link: Link, stop: asyncio.Event, health: Health, selector: Selector | None = None
) -> None:
    """Starts and stops `link` itself."""
    stopping = threading.Event()
    health.expect("bridge")
    work = asyncio.ensure_future(asyncio.to_thread(_run, config, link, selector or Everything(), stopping, health))
    stopped = asyncio.ensure_future(stop.wait())
    try:
        await asyncio.wait([work, stopped], return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopped.cancel()
        stopping.set()
        await work


def _run(config: BridgeConfig, link: Link, selector: Selector, stopping: threading.Event, health: Health) -> None:
    with contextlib.ExitStack() as stack:
        stack.callback(selector.close)
        spool = stack.enter_context(contextlib.closing(Spool(Path(config.spool), int(config.spool_limit_mb * 1e6))))
        clock = Clock(spool.latest_us)
        ports = [Port(port, clock.steady_us) for port in config.ports]
        bridge = Bridge(config, link, spool, clock, ports, selector)
        downlinks = [channel.topic(config.gateway) for channel in (Channel.RECEIPTS, Channel.COMMANDS)]
        will = (Channel.STATUS.topic(config.gateway), encode(GatewayStatus(online=False)))
        link.start(downlinks, bridge.deliver, will)
        stack.callback(link.stop)
        with contextlib.ExitStack() as open_ports:
            for port in ports:
                open_ports.callback(port.stop)
                port.start()
            while not stopping.is_set():
                bridge.turn()
                health.progress("bridge")
        bridge.finish()


class Bridge:
    def __init__(
        self, config: BridgeConfig, link: Link, spool: Spool, clock: Clock, ports: list[Port], selector: Selector
    ) -> None:
        self._config, self._link, self._spool, self._clock = config, link, spool, clock
        self._network = Network(config, ports, spool.noted("devices"), spool.latest_us)
        self._turns = Turns(self._network, spool.noted("turns"))
        self._selector = Relay(self._network, selector)
        self._commander = Commander(self._network, self._turns, self._selector)
        self._outbox = Outbox(config.gateway, spool, link)
        self._deliveries: queue.Queue[tuple[Delivery, int]] = queue.Queue(MAX_DELIVERIES)
        self._tick_at_s = self._status_at_s = time.monotonic()
        self._connected_s: float | None = None
        self._asked_us, self._answered = clock.steady_us(), False
        self._last_status = GatewayStatus(online=False)
        self._announced: object = None
        self._problems: dict[str, str] = {}
        self._shut_down_at_us: dict[str, int] = {}

    def deliver(self, delivery: Delivery) -> None:
        """Called from the link's thread. Whatever is dropped here, the server says again."""
        with contextlib.suppress(queue.Full):
            self._deliveries.put_nowait((delivery, self._clock.steady_us()))
        delivery.acknowledge()

    def turn(self) -> None:
        """Waits for the next tick or the next word from the server, and does what is due."""
        with contextlib.suppress(queue.Empty):
            self._handle(*self._deliveries.get(timeout=max(0.0, self._tick_at_s - time.monotonic())))
        now_s = time.monotonic()
        if now_s >= self._tick_at_s:
            self._tick_at_s = max(self._tick_at_s + self._config.tick_s, now_s + self._config.tick_s / 2)
            self._tick(now_s)
        self._follow_connection(now_s)
        if now_s >= self._status_at_s:
            self._report(now_s)
        self._send(now_s)

    def finish(self) -> None:
        now_s = time.monotonic()
        self._tick(now_s, final=True)
        self._report(now_s)
        self._send(now_s)

    def _send(self, now_s: float) -> None:
        if self._connected_s is not None and (self._answered or now_s - self._connected_s > ANSWER_WITHIN_S):
            self._outbox.send(now_s)

    def _follow_connection(self, now_s: float) -> None:
        if not self._link.connected:
            self._connected_s = None
            self._outbox.disconnected(now_s)
        elif self._connected_s is None:
            self._connected_s = self._status_at_s = now_s
            self._asked_us, self._answered = self._clock.steady_us(), False

    def _tick(self, now_s: float, final: bool = False) -> None:
        network = self._network
        now_us = self._clock.steady_us()
        for port in network.ports.values():
            for heard in port.take():
                self._hear(port, heard)
        tick, past, network.past = network.take(now_us, final), network.past, Batch(live=False)
        SAMPLES.inc(sum(map(len, tick.waveforms)))
        correction_us = self._clock.correction_us
        if correction_us:
            tick.move(correction_us)
            past.move(correction_us)
        for batch in [*self._selector.select(tick, now_us + correction_us), past]:
            self._outbox.add(batch, now_s)

        for device, switch in self._turns.advance(now_us):
            self._order(device, switch)
        self._shut_down_flat_nodes(now_us)
        self._commander.advance(now_us, correction_us)
        announced = [(name, device.silent_until_us) for name, device in network.devices.items()]
        if announced != self._announced or (self._commander.has_news and self._link.connected):
            self._announced, self._status_at_s = announced, now_s

    def _hear(self, port: Port, heard: Heard) -> None:
        event = heard.event
        if isinstance(event, Outcome):
            self._commander.settle(event, heard.time_us)
            return
        device = self._network.hear(port, heard)
        if device and isinstance(event, Packet):
            self._selector.hear(device, event.payload, heard.time_us + self._clock.correction_us)
        if not isinstance(event, Joined):
            return
        if device:
            self._commander.joined(device)
            self._restore(device)
        else:
            self._turns.greet(port, event.address, heard.time_us)

    def _restore(self, device: Device) -> None:
        """A node that joins again may have restarted, and forgotten what it was told."""
        commanded = device.memory.commanded
        if commanded.fs:
            self._order(device, "sampling", fs=commanded.fs, bits=device.sensor.bits)
        if commanded.interval_s:
            self._order(device, "interval", seconds=commanded.interval_s)

    def _order(self, device: Device, name: str, **arguments: float) -> None:
        self._commander.order(device, name, arguments, self._clock.now_us() + OWN_COMMANDS_LAST_US)

    def _shut_down_flat_nodes(self, now_us: int) -> None:
        for name, due_us in list(self._shut_down_at_us.items()):
            device = self._network.devices.get(name)
            if device is None or device.battery != "flat":
                del self._shut_down_at_us[name]
            elif due_us <= now_us and (device.heard_us or 0) > due_us - SHUT_DOWN_AFTER_US // 2:
                log.warning("shutting down a node whose battery is flat", device=name)
                self._order(device, "shut_down")
                self._shut_down_at_us[name] = now_us + SHUT_DOWN_AFTER_US

    def _handle(self, delivery: Delivery, received_us: int) -> None:
        try:
            if delivery.topic.endswith(Channel.COMMANDS):
                self._commander.accept(decode(delivery.payload, Command, MAX_MESSAGE_BYTES))
            else:
                self._take_receipt(decode(delivery.payload, Receipt, MAX_MESSAGE_BYTES), received_us)
        except BadMessage as error:
            log.warning("a message from the server was ignored", reason=str(error))

    def _take_receipt(self, receipt: Receipt, received_us: int) -> None:
        clock = self._clock
        first, before_us, self._answered = not clock.checked, clock.correction_us, True
        clock.check(receipt.server_us, self._asked_us, received_us)
        self._outbox.confirm(receipt, time.monotonic())
        if step_us := clock.correction_us - before_us:
            log.warning(f"this gateway's time was {-step_us / 1e6:+.1f} s off; going by the server's")
            self._status_at_s = 0.0
            self._selector.redate(step_us, whole_run=first)
            if first:
                self._outbox.redate(step_us, time.monotonic())
        if receipt.status_us == self._last_status.sent_us != 0:  # the server has heard what it says
            self._outbox.dropped_were_reported(self._last_status.dropped)
            for node in self._last_status.nodes:
                if node.battery == "flat":
                    self._shut_down_at_us.setdefault(node.device, received_us + SHUT_DOWN_AFTER_US)

    def _report(self, now_s: float) -> None:
        clock, network, connected = self._clock, self._network, self._link.connected
        asking = not self._answered and self._connected_s is not None and now_s - self._connected_s < ANSWER_WITHIN_S
        self._status_at_s = now_s + (ASK_EVERY_S if asking else STATUS_EVERY_S)
        now_us = clock.steady_us()
        status = GatewayStatus(
            online=True,
            sent_us=now_us + clock.correction_us,
            clock_error_s=clock.error_s,
            backlog_s=self._outbox.backlog_s(now_us + clock.correction_us),
            waited_s=self._outbox.take_waited_s(),
            spool_used=self._outbox.used,
            dropped=self._outbox.dropped,
            nodes=[device.status(now_us, clock.correction_us) for device in network.devices.values()],
            ports=[network.port_status(port, now_us) for port in network.ports.values()],
            results=self._commander.results() if connected else [],
        )
        if self._link.publish(Channel.STATUS.topic(self._config.gateway), encode(status)):
            self._last_status = status
            self._outbox.asked(status.sent_us, now_s)
        self._show(status)
        with self._outbox.surviving_disk_faults():
            self._spool.note("devices", network.memories())
            self._spool.note("turns", self._turns.memories())
            self._spool.sync()

    def _show(self, status: GatewayStatus) -> None:
        SPOOL_USED.set(status.spool_used)
        BACKLOG.set(status.backlog_s)
        for port in status.ports:
            PORT_ALIVE.labels(port.name).set(port.alive)
            PORT_CORRUPT.labels(port.name).set(port.corrupt)
            # A port that cannot be opened has said so itself.
            if port.problem and not self._problems.get(port.name) and self._network.ports[port.name].is_open:
                log.warning(f"port {port.name}: {port.problem}")
            self._problems[port.name] = port.problem
