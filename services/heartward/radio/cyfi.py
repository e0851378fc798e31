"""The CyFi hub of the CY3271 kit, through its USB-to-I2C bridge.

Only the command numbers are published. The layout of a response is assumed to follow the vendor console's columns,
and the 64-byte reports to be those of the related CY3240 bridge. Each exchange writes a command and reads its response.
"""

import collections
from enum import IntEnum
from typing import NamedTuple

from heartward.radio.link import Event, Joined, LinkSettings, Outcome, Packet, Radio, Unsupported

REPORT_BYTES = 64
WRITE, READ = 0x0A, 0x0B  # start and stop, and whether to read
RESPONSE = 0x80
HEADER_BYTES = 5  # node id, response, remaining, length, RSSI
MAX_MESSAGE = 14
WAS_EMPTY = 0xFF
LAST_NODE = 250
BINDING = 1  # the protocol state
# The hub holds 14 packets, so this keeps up with bursts of 140 a second.
FETCH_EVERY_S = 0.1
BIND_CHECK_EVERY_S = 0.5
REPLY_WITHIN_S = 0.5
MAX_REQUESTS = 64


class Hub(IntEnum):
    FETCH = 1
    SEND = 2
    NODE_CONFIGURATION = 3
    UNBIND = 4
    BIND = 5
    STATE = 6
    BIND_RESULT = 7


def node_address(hub_serial: str, node: int) -> str:
    return f"{hub_serial.lower()}-{node:02x}" if hub_serial else f"{node:02x}"


def rssi_dbm(level: int) -> float:
    """The CYRF6936 reports 0 to 31, at roughly 1.9 dB a step."""
    return float(round(-95 + 1.9 * (level & 0x1F)))


def report(content: bytes) -> bytes:
    return content.ljust(REPORT_BYTES, b"\0")


class _Request(NamedTuple):
    command: Hub
    data: bytes = b""
    token: int | None = None


class CyFi(Radio):
    usual_sensor = "system-d"
    answers = talks = has_joining = True
    advice = "check that the path is the hub's hidraw device, and its i2c_address"

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self._buffer = b""
        self._requests: collections.deque[_Request] = collections.deque(maxlen=MAX_REQUESTS)
        self._current: _Request | None = None
        self._reading = self._fetched_last = False
        self._downlinks: dict[int, int] = {}  # the token of what the hub holds for each node
        self._now_s = self._reply_by_s = self._fetch_s = self._bind_until_s = 0.0
        self._bind_check_s = float("inf")

    def is_global(self, address: str) -> bool:
        return "-" in address

    def poll(self, now_s: float) -> None:
        self._now_s = now_s
        if self._current and now_s < self._reply_by_s:
            return
        if self._current:
            self._skip(self._buffer)
        if now_s >= self._bind_check_s:
            self._bind_check_s = now_s + BIND_CHECK_EVERY_S
            self._requests.append(_Request(Hub.STATE))
        # Fetches and other requests alternate, so that neither starves.
        if now_s >= self._fetch_s and not (self._fetched_last and self._requests):
            self._fetch_s, self._current = now_s + FETCH_EVERY_S, _Request(Hub.FETCH)
        else:
            self._current = self._requests.popleft() if self._requests else None
        if request := self._current:
            self._fetched_last, self._reading, self._buffer = request.command == Hub.FETCH, False, b""
            self._exchange(WRITE, 1 + len(request.data), bytes([request.command]) + request.data)

    def receive(self, data: bytes) -> list[Event]:
        """Reports have no start byte, so each exchange begins with an empty buffer."""
        self._buffer += data
        if self._current is None:
            self._skip(self._buffer)
        if self._current is None or len(self._buffer) < REPORT_BYTES:
            return []
        reply, self._buffer = self._buffer[1:REPORT_BYTES], b""
        if not self._reading:
            self._reading = True
            self._exchange(READ, HEADER_BYTES + MAX_MESSAGE)
            return []
        request, self._current = self._current, None
        node, response, remaining, length, level = reply[:HEADER_BYTES]
        if response != RESPONSE + request.command or length > MAX_MESSAGE or node > LAST_NODE:
            self._skip(report(b"") * 2)
            return (
                [] if request.token is None else [Outcome(request.token, "unreached", "the hub's answer was garbled")]
            )
        self.tally.frames += 1
        message = reply[HEADER_BYTES : HEADER_BYTES + length]
        if request.command == Hub.FETCH:
            return self._fetched(node, remaining, level, message)
        return self._answered(request, node, any(message))

    def send(self, token: int, address: str, payload: bytes) -> None:
        if len(payload) > MAX_MESSAGE:
            raise Unsupported(f"CyFi carries {MAX_MESSAGE} bytes, and this takes {len(payload)}")
        node = int(address[-2:], 16)
        if self._downlinks.get(node) != token:  # the hub has only eight places
            self._requests.append(_Request(Hub.SEND, bytes([node, len(payload)]) + payload, token))

    def permit_join(self, token: int, seconds: int) -> None:
        """The hub takes one node at a time, and hears no data while it waits."""
        self._bind_until_s = self._now_s + seconds
        self._requests.append(_Request(Hub.BIND if seconds else Hub.STATE, token=token))

    def unbind(self, token: int, address: str) -> None:
        self._requests.append(_Request(Hub.UNBIND, bytes.fromhex(address[-2:]), token))

    def _fetched(self, node: int, remaining: int, level: int, message: bytes) -> list[Event]:
        if remaining == WAS_EMPTY or not node:
            return []
        if remaining:
            self._fetch_s = 0.0
        events: list[Event] = [Packet(node_address(self.settings.hub_serial, node), message, rssi_dbm(level))]
        if node in self._downlinks:  # it went down with the acknowledgement of this packet
            events.append(Outcome(self._downlinks.pop(node), "confirmed"))
        return events

    def _answered(self, request: _Request, node: int, flagged: bool) -> list[Event]:
        """`flagged` is a refusal, or for the protocol state, that the hub is binding."""
        match request.command:
            case Hub.SEND if request.token is not None:
                if flagged:
                    return [Outcome(request.token, "unreached", "the hub has no room for it")]
                self._downlinks[request.data[0]] = request.token
                return []
            case Hub.BIND:
                self._bind_check_s = self._now_s + BIND_CHECK_EVERY_S
            case Hub.STATE if request.token is not None:
                flagged = False
            case Hub.STATE if not flagged:
                self._bind_check_s = float("inf")
                self._requests.append(_Request(Hub.BIND_RESULT))
            case Hub.BIND_RESULT if node:
                self._requests.append(_Request(Hub.NODE_CONFIGURATION, bytes([node])))
            case Hub.BIND_RESULT if self._now_s < self._bind_until_s:
                self._requests.append(_Request(Hub.BIND))
            case Hub.NODE_CONFIGURATION if node:
                return [Joined(node_address(self.settings.hub_serial, node), "hub")]
        if request.token is None:
            return []
        return [Outcome(request.token, "failed", "the hub refused") if flagged else Outcome(request.token, "confirmed")]

    def _exchange(self, control: int, length: int, data: bytes = b"") -> None:
        self._reply_by_s = self._now_s + REPLY_WITHIN_S
        self.outgoing.append(report(bytes([control, length, self.settings.i2c_address]) + data))

    def _skip(self, data: bytes) -> None:
        self.tally.corrupt += bool(data)
        self.tally.skipped_bytes += len(data)
        self._buffer = b""
