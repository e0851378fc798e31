"""Simulated receivers: each wraps its nodes' payloads in the bytes of a real one, and answers the bridge."""

import collections
import math
import random
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from heartward.bridge.network import device_id
from heartward.radio import cyfi, trf6900, xbee, zigbee, znp
from heartward.radio.link import LinkSettings, Tally
from heartward.radio.sensors import SENSORS
from heartward.simulation.nodes import Node


@dataclass
class Faults:
    """The chance that each packet meets each fate."""

    lose: float = 0.0
    repeat: float = 0.0
    reorder: float = 0.0
    corrupt: float = 0.0


class SimulatedRadio:
    """It does no I/O. `advance` and `hear` add to `output`, which is what the serial port would give."""

    name: ClassVar[str]
    is_asked: ClassVar[bool] = True  # the bridge speaks first, which shows that it has opened the port

    def __init__(self, nodes: Sequence[Node], faults: Faults | None = None, seed: int = 0) -> None:
        self.nodes, self.faults = list(nodes), faults or Faults()
        self.settings = LinkSettings()
        self.output = bytearray()
        self.now_s = 0.0
        self._random = random.Random(seed)
        self._overtaken: dict[Node, bytes] = {}
        self._open_until_s = -1.0
        self._started = False

    @property
    def due_s(self) -> float:
        return min((node.due_s for node in self.nodes), default=math.inf)

    def address(self, node: Node) -> str:
        return ""

    def device(self, node: Node, prefix: str) -> str:
        """The id that a bridge gives the node. `prefix` is the gateway's id and the port's name."""
        if SENSORS[node.sensor_name].names_itself:
            return device_id(prefix, f"{node.number & 0xFF:02x}")
        return self.address(node) or device_id(prefix, "")

    def advance(self, now_s: float) -> None:
        self.now_s = now_s
        for node in self.nodes:
            if (not self._started and node.joined) or (not node.joined and now_s < self._open_until_s):
                node.joined = True
                self.announce(node)
            while node.due_s <= now_s:
                for payload in node.emit():
                    self._through_the_air(node, payload)
        self._started = True

    def hear(self, data: bytes) -> None:
        """Takes bytes that the bridge wrote."""

    def announce(self, node: Node) -> None:
        """The node has joined."""

    def frame(self, node: Node, payload: bytes) -> bytes:
        return payload

    def deliver(self, frame: bytes) -> None:
        self.output += frame

    def reaches(self, node: Node | None) -> bool:
        return bool(node and node.powered and node.awake and node.joined and not self._happens(self.faults.lose))

    def _through_the_air(self, node: Node, payload: bytes) -> None:
        if self._happens(self.faults.lose):
            return
        frame = self.frame(node, payload)
        if self._happens(self.faults.corrupt):
            damaged = bytearray(frame)
            damaged[self._random.randrange(len(frame))] ^= 1 << self._random.randrange(8)
            frame = bytes(damaged)
        if node not in self._overtaken and self._happens(self.faults.reorder):
            self._overtaken[node] = frame
            return
        for _ in range(1 + self._happens(self.faults.repeat)):
            self.deliver(frame)
        if node in self._overtaken:
            self.deliver(self._overtaken.pop(node))

    def _happens(self, chance: float) -> bool:
        return chance > 0 and self._random.random() < chance


class _Zigbee(SimulatedRadio):
    maker: ClassVar[int]

    def __init__(self, nodes: Sequence[Node], faults: Faults | None = None, seed: int = 0) -> None:
        super().__init__(nodes, faults, seed)
        self.shorts = {node: 0x1000 + index for index, node in enumerate(self.nodes)}

    def ieee(self, node: Node) -> int:
        return self.maker << 40 | node.number

    def address(self, node: Node) -> str:
        return f"{self.ieee(node):016x}"

    def _by_ieee(self, ieee: int) -> Node | None:
        return next((node for node in self.nodes if self.ieee(node) == ieee), None)

    def _remove(self, node: Node) -> None:
        node.joined, self._open_until_s = False, -1.0


class XBeeCoordinator(_Zigbee):
    name = "xbee"
    maker = 0x0013A2

    def __init__(
        self, nodes: Sequence[Node], faults: Faults | None = None, seed: int = 0, escaped: bool = False
    ) -> None:
        super().__init__(nodes, faults, seed)
        self.settings, self._escaped = LinkSettings(escaped=escaped), escaped
        self._framer = xbee.XBeeFramer(Tally(), escaped)

    def frame(self, node: Node, payload: bytes) -> bytes:
        header = struct.pack(">BQHB", xbee.Frame.RECEIVE, self.ieee(node), self.shorts[node], 0x41)
        return xbee.encode_frame(header + payload, self._escaped)

    def announce(self, node: Node) -> None:
        ieee, short = self.ieee(node), self.shorts[node]
        fields = (xbee.Frame.IDENTIFICATION, ieee, short, 2, short, ieee, b" ", 0, 2, 2, xbee.DIGI_PROFILE, 0x101E)
        self.output += xbee.encode_frame(struct.pack(">BQHBHQ2sHBBHH", *fields), self._escaped)

    def hear(self, data: bytes) -> None:
        for request in self._framer.frame_data(data):
            answer = self._at(request) if request[0] == xbee.Frame.AT else self._transmit(request)
            self.output += xbee.encode_frame(answer, self._escaped)

    def _at(self, request: bytes) -> bytes:
        command, value = request[2:4], request[4:]
        if command == b"NJ" and value:
            self._open_until_s = self.now_s + value[-1]
        return bytes([xbee.Frame.AT_RESPONSE]) + request[1:4] + b"\0" + {b"AI": b"\0", b"DB": b"\x3a"}.get(command, b"")

    def _transmit(self, request: bytes) -> bytes:
        node = self._by_ieee(int.from_bytes(request[2:10]))
        reached = self.reaches(node)
        if node and reached and request[0] == xbee.Frame.TRANSMIT:
            node.obey(request[14:])
        elif node and reached:
            self._remove(node)
        delivery = 0 if reached else 0x75 if node else 0x24
        return struct.pack(">BBHBBB", xbee.Frame.TRANSMIT_STATUS, request[1], xbee.UNKNOWN_SHORT, 0, delivery, 0)


class ZnpCoordinator(_Zigbee):
    name = "znp"
    maker = 0x00124B

    def __init__(self, nodes: Sequence[Node], faults: Faults | None = None, seed: int = 0) -> None:
        super().__init__(nodes, faults, seed)
        self._framer = znp.ZnpFramer(Tally())
        self._registered = False

    def frame(self, node: Node, payload: bytes) -> bytes:
        short = self.shorts[node]
        header = struct.pack("<HHHBBBBBIBB", 0, self.settings.cluster, short, 1, 1, 0, 90, 0, 0, 0, len(payload))
        return znp.encode_frame(znp.Code.INCOMING, header + payload + struct.pack("<HB", short, 0x1D))

    def deliver(self, frame: bytes) -> None:
        if self._registered:
            super().deliver(frame)

    def announce(self, node: Node) -> None:
        self._say(znp.Code.TRUST_CENTRE, struct.pack("<HQH", self.shorts[node], self.ieee(node), 0))
        self._say(znp.Code.ANNOUNCE, struct.pack("<HHQB", self.shorts[node], self.shorts[node], self.ieee(node), 0x80))

    def reset(self) -> None:
        self._registered = False
        self._say(znp.Code.RESET, bytes(6))

    def hear(self, data: bytes) -> None:
        for code, fields in map(znp.split_frame, self._framer.feed(data)):
            self._say(code + znp.REPLY, b"\x59\x06" if code == znp.Code.PING else b"\0")
            short = int.from_bytes(fields[:2], "little")
            node = next((node for node, own in self.shorts.items() if own == short), None)
            match code:
                case znp.Code.REGISTER:
                    self._registered = True
                case znp.Code.STARTUP:
                    self._say(znp.Code.STATE, bytes([znp.COORDINATOR_STATE]))
                case znp.Code.PERMIT_JOIN:
                    self._open_until_s = self.now_s + fields[3]
                case znp.Code.IEEE_REQUEST if node:
                    self._say(znp.Code.IEEE_ANSWER, struct.pack("<BQH2x", 0, self.ieee(node), short))
                case znp.Code.SHORT_REQUEST if node := self._by_ieee(int.from_bytes(fields[:8], "little")):
                    self._say(znp.Code.SHORT_ANSWER, struct.pack("<BQH2x", 0, self.ieee(node), self.shorts[node]))
                case znp.Code.LEAVE_REQUEST if node and self.reaches(node):
                    self._remove(node)
                    self._say(znp.Code.LEFT, struct.pack("<HQ3x", short, self.ieee(node)))
                case znp.Code.DATA_REQUEST:
                    if (reached := self.reaches(node)) and node:
                        node.obey(fields[10:])
                    self._say(znp.Code.DATA_CONFIRM, bytes([0 if reached else 0xF0, fields[3], fields[6]]))

    def _say(self, code: int, data: bytes) -> None:
        self.output += znp.encode_frame(code, data)


class Sniffer(_Zigbee):
    """pcap of ZigBee 2006 frames that carry their sender's IEEE address. Nobody can start a node through it."""

    name = "ieee802154"
    maker = 0x00124B
    is_asked = False
    HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 195)

    def __init__(self, nodes: Sequence[Node], faults: Faults | None = None, seed: int = 0) -> None:
        super().__init__(nodes, faults, seed)
        self._sequence = 0
        for node in self.nodes:
            node.running = True

    def frame(self, node: Node, payload: bytes) -> bytes:
        number, short = (self._sequence + 1) % 256, self.shorts[node]
        self._sequence = number
        mac = struct.pack("<HBHHH", 0x8861, number, 0x2222, 0, short)
        nwk = struct.pack("<HHHBBQ", 0x1048, 0, short, 10, number, self.ieee(node))
        frame = mac + nwk + struct.pack("<BBHHBB", 0, 1, 0xFC00, 0xC105, 1, number) + payload
        return frame + zigbee.fcs(frame)

    def deliver(self, frame: bytes) -> None:
        seconds, micros = divmod(round(self.now_s * 1e6), 1_000_000)
        if seconds >= self._open_until_s:  # a header each second, for a reader that comes late
            self._open_until_s = seconds + 1
            self.output += self.HEADER
        self.output += struct.pack("<4I", seconds, micros, len(frame), len(frame)) + frame


class CyFiHub(SimulatedRadio):
    name = "cyfi"
    QUEUE, DOWNLINKS, BIND_S = 14, 8, 3.0

    def __init__(self, nodes: Sequence[Node], faults: Faults | None = None, seed: int = 0) -> None:
        super().__init__(nodes, faults, seed)
        self.settings = LinkSettings(hub_serial=f"8819ddc3{seed & 0xFFFF:04x}")
        self.overflowed = 0
        self._queue: collections.deque[bytes] = collections.deque()
        self._downlinks: dict[int, bytes] = {}
        self._input = self._response = b""
        self._bound = 0

    def address(self, node: Node) -> str:
        return cyfi.node_address(self.settings.hub_serial, self._id(node))

    def announce(self, node: Node) -> None:
        if self.now_s < self._open_until_s:
            self._bound, self._open_until_s = self._id(node), -1.0

    def frame(self, node: Node, payload: bytes) -> bytes:
        if downlink := self._downlinks.pop(self._id(node), None):
            node.obey(downlink)
        return bytes([self._id(node), cyfi.RESPONSE + cyfi.Hub.FETCH, 0, len(payload), 0x13]) + payload

    def deliver(self, frame: bytes) -> None:
        if len(self._queue) < self.QUEUE:
            self._queue.append(frame)
        else:
            self.overflowed += 1

    def hear(self, data: bytes) -> None:
        self._input += data
        while len(self._input) >= cyfi.REPORT_BYTES:
            (control, length), content = self._input[:2], self._input[3 : cyfi.REPORT_BYTES]
            self._input = self._input[cyfi.REPORT_BYTES :]
            if control == cyfi.WRITE:
                self._response = self._respond(content[0], content[1:length])
            self.output += cyfi.report(b"\x07" + (self._response if control == cyfi.READ else b"\x01" * length))

    def _respond(self, command: int, data: bytes) -> bytes:
        node, flag = data[0] if data else 0, 0
        match command:
            case cyfi.Hub.FETCH if self._queue:
                packet = self._queue.popleft()
                return packet[:2] + bytes([len(self._queue)]) + packet[3:]
            case cyfi.Hub.SEND if len(self._downlinks) < self.DOWNLINKS:
                self._downlinks[node] = data[2:]
            case cyfi.Hub.SEND:
                flag = 1
            case cyfi.Hub.UNBIND:
                self.nodes[node - 1].joined = False
            case cyfi.Hub.BIND:
                self._bound, self._open_until_s = 0, self.now_s + self.BIND_S
            case cyfi.Hub.STATE:
                flag = cyfi.BINDING if self.now_s < self._open_until_s else 0
            case cyfi.Hub.BIND_RESULT:
                node = self._bound
        return bytes([node, cyfi.RESPONSE + command, len(self._queue) or cyfi.WAS_EMPTY, 1, 0, flag])

    def _id(self, node: Node) -> int:
        return self.nodes.index(node) + 1


class Trf6900Receiver(SimulatedRadio):
    name = "trf6900"
    is_asked = False

    def frame(self, node: Node, payload: bytes) -> bytes:
        return payload + struct.pack("<H", trf6900.MARKER)

    def hear(self, data: bytes) -> None:
        while len(data) >= 4:
            number, payload = data[1], data[3 : 3 + data[2]]
            if data.startswith(trf6900.encode_command(number, payload)) and self.reaches(self.nodes[0]):
                self.nodes[0].obey(payload)
                self.output += struct.pack("<H16xH", trf6900.COMMAND << 8 | number, trf6900.MARKER)
            data = data[4 + len(payload) :]


class NoninCable(SimulatedRadio):
    name = "nonin"
    is_asked = False
