"""The devices on all ports: who they are, and what they have sent."""

import hashlib
from collections.abc import Iterator

import msgspec

from heartward.bridge.config import BridgeConfig
from heartward.bridge.device import PROBLEM_SHOWN_US, Device, Memory
from heartward.bridge.port import Heard, Port
from heartward.bridge.selection import Batch
from heartward.messages.gateway import MAX_NODES, PortStatus
from heartward.radio.link import Joined, Left, Packet, Strength
from heartward.radio.sensors import SENSORS
from heartward.radio.sensors.sensor import BadPayload, SensorSettings
from heartward.runtime.logs import get_logger

MAX_ID = 64
EVICTABLE_AFTER_US = 600_000_000
SAME_REPORT_US = 2_000_000  # a log's clock counts whole seconds

log = get_logger(__name__)


def device_id(prefix: str, address: str) -> str:
    """For an address that is unique only on its own port."""
    name = f"{prefix}-{address}" if address else prefix
    if len(name) <= MAX_ID:
        return name
    return f"{name[: MAX_ID - 13]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


class Network:
    def __init__(self, config: BridgeConfig, ports: list[Port], remembered: bytes | None, not_before_us: int) -> None:
        self._config, self.ports = config, {port.config.name: port for port in ports}
        self._settings = {name.lower(): settings for name, settings in config.devices.items()}
        self.not_before_us = not_before_us
        self.devices: dict[str, Device] = {}
        self.past = Batch(live=False)
        self._refused = dict.fromkeys(self.ports, 0)
        self._nameless: dict[str, tuple[str, int]] = {}
        self._evict_at_us = 0
        for name, memory in msgspec.msgpack.decode(remembered or b"\x80", type=dict[str, Memory]).items():
            if port := self.ports.get(memory.port):
                configured = self._configured(name, port)
                if configured != memory.configured:  # the operator's edit is newer than any command
                    memory.configured, memory.commanded = configured, SensorSettings()
                self.devices[name] = Device(name, memory, not_before_us)

    def memories(self) -> bytes:
        return msgspec.msgpack.encode({name: device.memory for name, device in self.devices.items()})

    def on(self, port: Port) -> Iterator[Device]:
        return (device for device in self.devices.values() if device.memory.port == port.config.name)

    def hear(self, port: Port, heard: Heard) -> Device | None:
        """Takes in one event, and returns the device that it is about."""
        event = heard.event
        if isinstance(event, Packet):
            return self._packet(port, event, heard)
        if isinstance(event, Joined) and not SENSORS[port.config.sensor].names_itself:
            if device := self._device(port, event.address, 0, heard.time_us):
                device.memory.parent = event.parent or device.memory.parent
            return device
        if isinstance(event, Joined | Strength | Left):
            for device in [device for device in self.on(port) if device.memory.address == event.address]:
                if isinstance(event, Strength):
                    device.rssi_dbm = event.rssi_dbm
                elif isinstance(event, Joined):
                    device.memory.parent = event.parent or device.memory.parent
                else:  # it stays listed, since its patient is now unwatched
                    log.warning("a node has left the network", device=device.name)
                    device.memory.parent = None
        return None

    def take(self, now_us: int, final: bool = False) -> Batch:
        batch = Batch()
        for device in self.devices.values():
            device.take(batch, now_us, final)
        return batch

    def port_status(self, port: Port, now_us: int) -> PortStatus:
        status, devices = port.status(), list(self.on(port))
        status.corrupt += self._refused[status.name] + sum(device.corrupt for device in devices)
        problems = [status.problem, *(device.problem(now_us) for device in devices)]
        address, heard_us = self._nameless.get(status.name, ("", 0))
        if now_us - heard_us < PROBLEM_SHOWN_US:
            problems.append(f"node {address} is ignored, since a short address is no identity; make it join again")
        status.problem = next(filter(None, problems), "")[:200]
        return status

    def _packet(self, port: Port, packet: Packet, heard: Heard) -> Device | None:
        sensor = SENSORS[port.config.sensor]
        try:
            sender = sensor.sender(packet.payload) if sensor.names_itself else 0
        except BadPayload:
            self._refused[port.config.name] += 1
            return None
        if (device := self._device(port, packet.address, sender, heard.time_us)) is None:
            return None
        device.rssi_dbm = device.rssi_dbm if packet.rssi_dbm is None else packet.rssi_dbm
        if heard.replayed and heard.time_us < max(device.memory.heard_us or 0, device.heard_us or 0) + SAME_REPORT_US:
            return None
        if heard.live:
            device.receive(packet.payload, heard.time_us)
        else:
            self.past.measurements += device.recall(packet.payload, heard.time_us)
        return device

    def _device(self, port: Port, address: str, sender: int, now_us: int) -> Device | None:
        prefix = f"{self._config.gateway}-{port.config.name}"
        if SENSORS[port.config.sensor].names_itself:
            name = device_id(prefix, f"{sender:02x}")
        elif port.radio.is_global(address):
            name = address
        elif port.radio.reuses_addresses:
            self._nameless[port.config.name] = (address, now_us)
            return None
        else:
            name = device_id(prefix, address)
        if device := self.devices.get(name):
            device.memory.port, device.memory.address = port.config.name, address
            return device
        if len(self.devices) >= MAX_NODES and not self._evict(now_us):
            self._refused[port.config.name] += 1
            return None
        log.info("a new device is announced", device=name, port=port.config.name)
        memory = Memory(port.config.name, address, self._configured(name, port), sender)
        self.devices[name] = Device(name, memory, self.not_before_us)
        return self.devices[name]

    def _evict(self, now_us: int) -> bool:
        """A flood of invented addresses must not push out a node that is being heard."""
        if now_us >= self._evict_at_us:
            self._evict_at_us = now_us + 1_000_000
            for name, device in list(self.devices.items()):
                if now_us - (device.heard_us or device.memory.heard_us or 0) > EVICTABLE_AFTER_US:
                    del self.devices[name]
        return len(self.devices) < MAX_NODES

    def _configured(self, name: str, port: Port) -> SensorSettings:
        of_port = port.config.devices.over(SensorSettings(sensor=port.config.sensor))
        own = self._settings.get(name.lower(), SensorSettings())
        return own if own.sensor not in (None, of_port.sensor) else own.over(of_port)
