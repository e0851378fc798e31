"""pcap and pcapng, read as a stream, so that a sniffer's pipe works like a file."""

import struct
from typing import NamedTuple

from heartward.radio.framing import INCOMPLETE, INVALID
from heartward.radio.link import Tally

PCAP_MAGICS = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
SECTION_MAGIC = b"\x0a\x0d\x0d\x0a"
BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
INTERFACE, SIMPLE_PACKET, ENHANCED_PACKET, LAST_BLOCK_TYPE = 1, 3, 6, 10
CUSTOM_BLOCKS = (0xBAD, 0x40000BAD)
RESOLUTION_OPTION = 9
MAX_PACKET_BYTES = 512  # a radio frame has 127, and a sniffer may add some
MAX_BLOCK_BYTES = 65_536
MAX_INTERFACES = 256


class Captured(NamedTuple):
    link_type: int
    time_s: float | None
    data: bytes


class CaptureReader:
    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._buffer = b""
        self._order = "<"
        self._format: str | None = None
        self._interfaces: list[tuple[int, float]] = []  # link type, and seconds in a tick
        self._skipping = False

    @property
    def link_types(self) -> set[int]:
        return {link_type for link_type, _ in self._interfaces}

    def feed(self, data: bytes, final: bool = False) -> list[Captured]:
        buffer, at = self._buffer + data, 0
        found: list[Captured] = []
        while at < len(buffer):
            length = self._read(buffer, at, found)
            if length == INCOMPLETE and not final:
                break
            if length <= 0:
                self._tally.corrupt += not self._skipping
                self._tally.skipped_bytes += 1
            self._skipping = length <= 0
            at += max(length, 1)
        self._buffer = buffer[at:]
        return found

    def _read(self, buffer: bytes, at: int, found: list[Captured]) -> int:
        if len(buffer) < at + 12:
            return INCOMPLETE
        magic = buffer[at : at + 4]
        if magic in PCAP_MAGICS:
            if len(buffer) < at + 24:
                return INCOMPLETE
            self._order, tick_s = PCAP_MAGICS[magic]
            (link_type,) = struct.unpack_from(self._order + "I", buffer, at + 20)
            self._format, self._interfaces = "pcap", [(link_type & 0xFFFF, tick_s)]
            return 24
        if magic == SECTION_MAGIC and (order := BYTE_ORDERS.get(buffer[at + 8 : at + 12])):
            self._format, self._order, self._interfaces = "pcapng", order, []
            return self._block(buffer, at, found)
        if self._format is None:
            return INVALID
        return self._record(buffer, at, found) if self._format == "pcap" else self._block(buffer, at, found)

    def _record(self, buffer: bytes, at: int, found: list[Captured]) -> int:
        if len(buffer) < at + 16:
            return INCOMPLETE
        seconds, ticks, length, original = struct.unpack_from(self._order + "4I", buffer, at)
        ((link_type, tick_s),) = self._interfaces
        if not 0 < length <= original <= MAX_PACKET_BYTES or (self._skipping and length != original):
            return INVALID
        if len(buffer) < at + 16 + length:
            return INCOMPLETE
        found.append(Captured(link_type, seconds + ticks * tick_s, buffer[at + 16 : at + 16 + length]))
        return 16 + int(length)

    def _block(self, buffer: bytes, at: int, found: list[Captured]) -> int:
        kind, length = struct.unpack_from(self._order + "II", buffer, at)
        known = 0 < kind <= LAST_BLOCK_TYPE or kind in CUSTOM_BLOCKS or buffer[at : at + 4] == SECTION_MAGIC
        if not known or length % 4 or not 12 <= length <= MAX_BLOCK_BYTES:
            return INVALID
        if len(buffer) < at + length:
            return INCOMPLETE
        if buffer[at + length - 4 : at + length] != buffer[at + 4 : at + 8]:
            return INVALID
        try:
            self._understand(kind, buffer[at + 8 : at + length - 4], found)
        except (struct.error, IndexError):
            self._tally.corrupt += 1
        return int(length)

    def _understand(self, kind: int, body: bytes, found: list[Captured]) -> None:
        if kind == INTERFACE and len(self._interfaces) < MAX_INTERFACES:
            self._interfaces.append((struct.unpack_from(self._order + "H", body)[0], self._tick_s(body[8:])))
        elif kind == ENHANCED_PACKET:
            interface, high, low, length = struct.unpack_from(self._order + "4I", body)
            link_type, tick_s = self._interfaces[interface]
            found.append(Captured(link_type, (high << 32 | low) * tick_s, body[20 : 20 + length]))
        elif kind == SIMPLE_PACKET:
            (length,) = struct.unpack_from(self._order + "I", body)
            found.append(Captured(self._interfaces[0][0], None, body[4 : 4 + length]))

    def _tick_s(self, options: bytes) -> float:
        at = 0
        while at + 4 < len(options):
            code, length = struct.unpack_from(self._order + "HH", options, at)
            if code == RESOLUTION_OPTION:
                return float((2.0 if options[at + 4] & 0x80 else 10.0) ** -(options[at + 4] & 0x7F))
            at += 4 + (length + 3) // 4 * 4
        return 1e-6
