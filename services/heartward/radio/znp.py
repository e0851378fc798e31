"""TI Z-Stack's serial interface (ZNP), on a network that has already been formed.

Incoming messages name only a short address, which the network may hand to another node. So a packet is held until
its sender's IEEE address is known, and the map is forgotten whenever the radio restarts.
"""

import collections
import functools
import operator
import struct
from enum import IntEnum
from typing import NamedTuple

from heartward.radio.framing import INCOMPLETE, INVALID, Framer
from heartward.radio.link import Event, Joined, Left, LinkSettings, Outcome, Packet, Radio, Tokens

START = 0xFE
MAX_DATA = 250
REPLY = 0x4000  # added to a request's code
REPLY_WITHIN_S = 2.0
ASK_AGAIN_S = 2.0
MAX_HELD = 1024
MAX_ADDRESSES = 4096
MAX_REQUESTS = 256
APS_ACK, RADIUS = 0x10, 0x1E
ALREADY_REGISTERED = 0xB8
COORDINATOR_STATE = 9
BROADCAST_MODE, ALL_ROUTERS = 0x0F, 0xFFFC


class Code(IntEnum):
    PING = 0x2101
    REGISTER = 0x2400
    DATA_REQUEST = 0x2401
    SHORT_REQUEST = 0x2500
    IEEE_REQUEST = 0x2501
    LEAVE_REQUEST = 0x2534
    PERMIT_JOIN = 0x2536
    STARTUP = 0x2540
    RESET = 0x4180
    DATA_CONFIRM = 0x4480
    INCOMING = 0x4481
    SHORT_ANSWER = 0x4580
    IEEE_ANSWER = 0x4581
    STATE = 0x45C0
    ANNOUNCE = 0x45C1
    LEFT = 0x45C9
    TRUST_CENTRE = 0x45CA
    NOT_UNDERSTOOD = 0x6000


def encode_frame(code: int, data: bytes = b"") -> bytes:
    body = struct.pack(">BH", len(data), code) + data
    return bytes([START, *body, functools.reduce(operator.xor, body)])


def split_frame(frame: bytes) -> tuple[int, bytes]:
    return frame[2] << 8 | frame[3], frame[4:-1]


class ZnpFramer(Framer):
    start = START

    def measure(self, buffer: bytes, at: int) -> int:
        if len(buffer) < at + 3:
            return INCOMPLETE
        if buffer[at + 1] > MAX_DATA or not 0x20 <= buffer[at + 2] < 0x80:
            return INVALID
        length = buffer[at + 1] + 5
        if len(buffer) < at + length:
            return INCOMPLETE
        return INVALID if functools.reduce(operator.xor, buffer[at + 1 : at + length]) else length


class _Request(NamedTuple):
    code: Code
    data: bytes
    token: int | None = None


class Znp(Radio):
    usual_sensor = "heartward"
    answers = talks = has_joining = carries_any_sensor = True
    advice = "check the baud rate, and that the stick runs Z-Stack coordinator firmware"

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self._framer = ZnpFramer(self.tally)
        self._tokens = Tokens()
        self._by_short: dict[int, str] = {}
        self._held: collections.deque[tuple[int, Packet]] = collections.deque(maxlen=MAX_HELD)
        self._asked: set[int] = set()
        self._leaving: dict[str, int] = {}
        self._requests: collections.deque[_Request] = collections.deque(maxlen=MAX_REQUESTS)
        self._outstanding: _Request | None = None
        self._now_s = self._reply_by_s = self._ask_again_s = 0.0
        self._registered = False

    def receive(self, data: bytes) -> list[Event]:
        return self._events(self._framer.feed(data))

    def finish(self) -> list[Event]:
        return self._events(self._framer.feed(b"", final=True))

    def probe(self) -> None:
        if self._registered:
            self._request(Code.PING, b"")
        elif not self._requests:
            endpoint, profile, cluster = self.settings.endpoint, self.settings.profile, self.settings.cluster
            self._request(Code.REGISTER, struct.pack("<BHHBBBHBH", endpoint, profile, 0, 0, 0, 1, cluster, 1, cluster))
            self._request(Code.STARTUP, bytes(2))

    def poll(self, now_s: float) -> None:
        self._now_s = now_s
        if now_s > self._reply_by_s:
            self._outstanding = None
        if now_s > self._ask_again_s:
            self._ask_again_s = now_s + ASK_AGAIN_S
            self._asked.clear()
        self._send_next()

    def send(self, token: int, address: str, payload: bytes) -> None:
        if (short := self._short(address)) is not None:
            ends, cluster, number = self.settings.endpoint, self.settings.cluster, self._tokens.issue(token)
            header = struct.pack("<HBBHBBBB", short, ends, ends, cluster, number, APS_ACK, RADIUS, len(payload))
            self._request(Code.DATA_REQUEST, header + payload, token)
        else:
            self._look_up(token, address)

    def permit_join(self, token: int, seconds: int) -> None:
        self._request(Code.PERMIT_JOIN, struct.pack("<BHBB", BROADCAST_MODE, ALL_ROUTERS, seconds, 0), token)

    def unbind(self, token: int, address: str) -> None:
        if (short := self._short(address)) is not None:
            self._leaving[address] = token
            self._request(Code.LEAVE_REQUEST, struct.pack("<HQB", short, int(address, 16), 0), token)
        else:
            self._look_up(token, address)

    def _look_up(self, token: int, address: str) -> None:
        self._request(Code.SHORT_REQUEST, struct.pack("<QBB", int(address, 16), 0, 0), token)

    def _short(self, address: str) -> int | None:
        return next((short for short, known in self._by_short.items() if known == address), None)

    def _request(self, code: Code, data: bytes, token: int | None = None) -> None:
        self._requests.append(_Request(code, data, token))
        self._send_next()

    def _send_next(self) -> None:
        if self._outstanding is None and self._requests:
            self._outstanding, self._reply_by_s = self._requests.popleft(), self._now_s + REPLY_WITHIN_S
            self.outgoing.append(encode_frame(self._outstanding.code, self._outstanding.data))

    def _events(self, frames: list[bytes]) -> list[Event]:
        events: list[Event] = []
        for frame in frames:
            try:
                events += self._understand(*split_frame(frame))
            except struct.error:  # too short for its kind
                self.tally.corrupt += 1
        return events

    def _understand(self, code: int, data: bytes) -> list[Event]:
        match code:
            case Code.INCOMING:
                short, quality, length = struct.unpack_from("<4xH3xB6xB", data)
                (payload,) = struct.unpack_from(f"{length}s", data, 17)
                return self._incoming(short, Packet("", payload, _rssi_dbm(quality)))
            case Code.DATA_CONFIRM:
                status, _, number = struct.unpack_from("BBB", data)
                if (token := self._tokens.redeem(number)) is not None:
                    return [_outcome(token, status)]
            case Code.ANNOUNCE:
                short, ieee = struct.unpack_from("<2xHQ", data)
                return [Joined(self._newcomer(short, ieee))]
            case Code.TRUST_CENTRE:
                short, ieee, parent = struct.unpack_from("<HQH", data)
                known = self._by_short.get(parent, f"0x{parent:04x}") if parent else "coordinator"
                return [Joined(self._newcomer(short, ieee), known)]
            case Code.IEEE_ANSWER | Code.SHORT_ANSWER:
                status, ieee, short = struct.unpack_from("<BQH", data)
                if not status:
                    address = self._learn(short, ieee)
                    return [packet._replace(address=address) for packet in self._release(short)]
            case Code.LEFT:
                short, ieee = struct.unpack_from("<HQ", data)
                self._by_short.pop(short, None)
                token = self._leaving.pop(address := f"{ieee:016x}", None)
                return [Left(address)] if token is None else [Outcome(token, "confirmed")]
            case Code.STATE:
                running = struct.unpack_from("B", data) == (COORDINATOR_STATE,)
                self.problem = "" if running else "the stick is not running as a coordinator; form its network first"
            case Code.RESET:
                self._by_short.clear()
                self._requests.clear()
                self._registered, self._outstanding = False, None
                self.probe()
            case _ if self._outstanding and code in (self._outstanding.code + REPLY, Code.NOT_UNDERSTOOD):
                return self._replied(self._outstanding, code, struct.unpack_from("B", data)[0])
        return []

    def _replied(self, request: _Request, code: int, status: int) -> list[Event]:
        self._outstanding = None
        self._send_next()
        if request.code == Code.REGISTER:
            self._registered = code != Code.NOT_UNDERSTOOD and status in (0, ALREADY_REGISTERED)
        if request.token is None:
            return []
        if code == Code.NOT_UNDERSTOOD:
            return [Outcome(request.token, "failed", "the stick's firmware does not know this request")]
        if request.code == Code.SHORT_REQUEST:
            return [Outcome(request.token, "unreached", "looking for the node")]
        return [_outcome(request.token, status)] if status or request.code == Code.PERMIT_JOIN else []

    def _incoming(self, short: int, packet: Packet) -> list[Event]:
        if short in self._by_short:
            return [packet._replace(address=self._by_short[short])]
        if self.replaying:
            return [packet._replace(address=f"0x{short:04x}")]
        self._held.append((short, packet))
        if short not in self._asked and len(self._asked) < MAX_REQUESTS // 2:
            self._asked.add(short)
            self._request(Code.IEEE_REQUEST, struct.pack("<HBB", short, 0, 0))
        return []

    def _newcomer(self, short: int, ieee: int) -> str:
        self._release(short)  # whatever is held came from the address's last owner
        return self._learn(short, ieee)

    def _release(self, short: int) -> list[Packet]:
        packets = [packet for source, packet in self._held if source == short]
        if packets:
            self._held = collections.deque((held for held in self._held if held[0] != short), MAX_HELD)
        return packets

    def _learn(self, short: int, ieee: int) -> str:
        address = f"{ieee:016x}"
        if (former := self._short(address)) is not None:
            del self._by_short[former]
        if len(self._by_short) >= MAX_ADDRESSES:
            self._by_short.clear()
        self._by_short[short] = address
        return address


def _outcome(token: int, status: int) -> Outcome:
    return Outcome(token, "unreached", f"Z-Stack status 0x{status:02x}") if status else Outcome(token, "confirmed")


def _rssi_dbm(quality: int) -> float:
    """Z-Stack spreads the receiver's range over link qualities 0 to 255. This is the CC2530's range."""
    return float(round(-97 + quality * 107 / 255))
