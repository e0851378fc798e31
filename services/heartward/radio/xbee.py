"""Digi XBee API frames, Zigbee firmware, in both escape modes."""

import re
import struct
from enum import IntEnum

from heartward.radio.framing import INCOMPLETE, INVALID, Framer
from heartward.radio.link import Event, Joined, LinkSettings, Outcome, Packet, Radio, Strength, Tally, Tokens

START = 0x7E
MAX_DATA = 18 + 255  # an explicit receive with the longest payload
UNKNOWN_SHORT = 0xFFFE
ZDO_ANNOUNCE, ZDO_LEAVE, DIGI_IDENTIFICATION = 0x0013, 0x0034, 0x0095
DIGI_PROFILE = 0xC105
MAX_SHORT_ADDRESSES = 4096
STRENGTH_EVERY_S = 0.5


class Frame(IntEnum):
    AT = 0x08
    TRANSMIT = 0x10
    EXPLICIT_TRANSMIT = 0x11
    AT_RESPONSE = 0x88
    MODEM_STATUS = 0x8A
    TRANSMIT_STATUS = 0x8B
    RECEIVE = 0x90
    EXPLICIT_RECEIVE = 0x91
    IDENTIFICATION = 0x95


REFUSALS = {0x15: "bad destination", 0x23: "sent to itself", 0x74: "too large"}
MISSES = {
    0x01: "no acknowledgement",
    0x02: "the channel was busy",
    0x21: "no acknowledgement",
    0x22: "the radio is in no network",
    0x24: "address not found",
    0x25: "no route",
    0x32: "the radio is out of resources",
    0x75: "the node is asleep",
}
JOINED_NETWORK, LEFT_NETWORK, STARTED_NETWORK = 0x02, 0x03, 0x06

_TO_ESCAPE = re.compile(rb"[\x7e\x7d\x11\x13]")
_ESCAPED = re.compile(rb"\x7d(.|\Z)", re.DOTALL)


def encode_frame(data: bytes, escaped: bool = False) -> bytes:
    body = len(data).to_bytes(2) + data + bytes([0xFF - sum(data) & 0xFF])
    if escaped:
        body = _TO_ESCAPE.sub(lambda found: bytes([0x7D, found[0][0] ^ 0x20]), body)
    return bytes([START]) + body


def _unescape(raw: bytes) -> bytes:
    return _ESCAPED.sub(lambda found: bytes([found[1][0] ^ 0x20]) if found[1] else b"", raw)


class XBeeFramer(Framer):
    start = START

    def __init__(self, tally: Tally, escaped: bool) -> None:
        super().__init__(tally)
        self._escaped = escaped

    def frame_data(self, data: bytes, final: bool = False) -> list[bytes]:
        """The type byte and fields of each frame."""
        return [(_unescape(frame) if self._escaped else frame)[3:-1] for frame in self.feed(data, final)]

    def measure(self, buffer: bytes, at: int) -> int:
        if not self._escaped:
            return _measure_plain(buffer, at + 1)
        limit = at + 2 * (MAX_DATA + 4)
        following = buffer.find(START, at + 1, limit)
        raw = buffer[at + 1 : limit if following < 0 else following]
        length = _measure_plain(_unescape(raw), 0)
        if length <= 0:
            return INVALID if following >= 0 else length
        for escape in _ESCAPED.finditer(raw):
            length += escape.start() < length - 1
        return length


def _measure_plain(buffer: bytes, at: int) -> int:
    """`at` is just after the start byte."""
    if len(buffer) < at + 2:
        return INCOMPLETE
    length = buffer[at] << 8 | buffer[at + 1]
    if not 2 <= length <= MAX_DATA:
        return INVALID
    if len(buffer) < at + length + 3:
        return INCOMPLETE
    return length + 4 if sum(buffer[at + 2 : at + length + 3]) & 0xFF == 0xFF else INVALID


class XBee(Radio):
    usual_sensor = "system-e"
    answers = talks = has_joining = carries_any_sensor = True
    advice = "check the baud rate, and that the XBee is in API mode (AP=1 or AP=2)"

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self._framer = XBeeFramer(self.tally, settings.escaped)
        self._tokens = Tokens()
        self._by_short = {0: "coordinator"}
        self._last_heard: str | None = None
        self._ask_strength_s = 0.0

    def receive(self, data: bytes) -> list[Event]:
        return self._events(self._framer.frame_data(data))

    def finish(self) -> list[Event]:
        return self._events(self._framer.frame_data(b"", final=True))

    def probe(self) -> None:
        self._at(b"AI")

    def poll(self, now_s: float) -> None:
        # Received frames carry no signal strength. DB holds that of the latest one.
        if self._last_heard and now_s >= self._ask_strength_s:
            self._ask_strength_s = now_s + STRENGTH_EVERY_S
            self._at(b"DB")

    def hint(self, recent: bytes) -> str:
        escaped = self.settings.escaped
        if looks_escaped(recent, otherwise=escaped) == escaped:
            return self.advice
        return f"the XBee seems to use AP={1 if escaped else 2}; set escaped = {str(not escaped).lower()}"

    def send(self, token: int, address: str, payload: bytes) -> None:
        header = struct.pack(
            ">BBQHBB", Frame.TRANSMIT, self._tokens.issue(token), int(address, 16), UNKNOWN_SHORT, 0, 0
        )
        self._write(header + payload)

    def permit_join(self, token: int, seconds: int) -> None:
        # NJ restarts its timer only when its value changes.
        self._at(b"NJ\x00", None if seconds else token)
        if seconds:
            self._at(b"NJ" + bytes([seconds]), token)

    def unbind(self, token: int, address: str) -> None:
        number, node = self._tokens.issue(token), int(address, 16)
        header = struct.pack(">BBQH2xH4x", Frame.EXPLICIT_TRANSMIT, number, node, UNKNOWN_SHORT, ZDO_LEAVE)
        self._write(header + struct.pack("<BQB", number, node, 0))

    def _at(self, command: bytes, token: int | None = None) -> None:
        self._write(bytes([Frame.AT, self._tokens.issue(token)]) + command)

    def _write(self, data: bytes) -> None:
        self.outgoing.append(encode_frame(data, self.settings.escaped))

    def _events(self, frames: list[bytes]) -> list[Event]:
        events = []
        for data in frames:
            try:
                event = self._event(data)
            except (struct.error, ValueError):  # too short for its type
                self.tally.corrupt += 1
                continue
            if event:
                events.append(event)
        return events

    def _event(self, data: bytes) -> Event | None:
        match data[0]:
            case Frame.RECEIVE:
                source, short, _ = struct.unpack_from(">8sHB", data, 1)
                return Packet(self._heard(source, short), data[12:])
            case Frame.EXPLICIT_RECEIVE:
                source, short, _, _, cluster, profile, _ = struct.unpack_from(">8sHBBHHB", data, 1)
                if (profile, cluster) == (DIGI_PROFILE, DIGI_IDENTIFICATION):
                    return self._identified(data[18:])
                if profile:
                    return Packet(self._heard(source, short), data[18:])
                if cluster == ZDO_ANNOUNCE:
                    short, node = struct.unpack_from("<HQ", data, 19)
                    return Joined(self._heard(node.to_bytes(8), short))
            case Frame.IDENTIFICATION:
                return self._identified(data[12:])
            case Frame.TRANSMIT_STATUS:
                number, _, _, delivery = struct.unpack_from(">BHBB", data, 1)
                return self._delivered(number, delivery)
            case Frame.AT_RESPONSE:
                number, command, status = struct.unpack_from(">B2sB", data, 1)
                return self._answered(number, command, status, data[5:])
            case Frame.MODEM_STATUS if data[1] in (JOINED_NETWORK, LEFT_NETWORK, STARTED_NETWORK):
                self._set_associated(data[1] != LEFT_NETWORK)
        return None

    def _heard(self, source: bytes, short: int) -> str:
        self._last_heard = source.hex()
        if short and (short in self._by_short or len(self._by_short) < MAX_SHORT_ADDRESSES):
            self._by_short[short] = self._last_heard
        return self._last_heard

    def _identified(self, fields: bytes) -> Joined:
        short, node = struct.unpack_from(">H8s", fields)
        (parent,) = struct.unpack_from(">H", fields, fields.index(0, 10) + 1)
        known = None if parent == UNKNOWN_SHORT else self._by_short.get(parent, f"0x{parent:04x}")
        return Joined(self._heard(node, short), known)

    def _delivered(self, number: int, delivery: int) -> Outcome | None:
        if (token := self._tokens.redeem(number)) is None:
            return None
        if delivery in REFUSALS:
            return Outcome(token, "failed", REFUSALS[delivery])
        if delivery:
            return Outcome(token, "unreached", MISSES.get(delivery, f"delivery status 0x{delivery:02x}"))
        return Outcome(token, "confirmed")

    def _answered(self, number: int, command: bytes, status: int, value: bytes) -> Event | None:
        if (token := self._tokens.redeem(number)) is not None:
            return Outcome(token, "failed", f"AT status {status}") if status else Outcome(token, "confirmed")
        if command == b"AI" and value and not status:
            self._set_associated(value[0] == 0)
        if command == b"DB" and value and not status and self._last_heard:
            address, self._last_heard = self._last_heard, None
            return Strength(address, -float(value[0]))
        return None

    def _set_associated(self, associated: bool) -> None:
        self.problem = "" if associated else "the XBee is in no network; make it the coordinator (CE=1)"


def looks_escaped(sample: bytes, otherwise: bool = False) -> bool:
    """Which mode explains more of these bytes."""
    plain, escaped = Tally(), Tally()
    XBeeFramer(plain, escaped=False).feed(sample, final=True)
    XBeeFramer(escaped, escaped=True).feed(sample, final=True)
    return otherwise if plain.skipped_bytes == escaped.skipped_bytes else escaped.skipped_bytes < plain.skipped_bytes
