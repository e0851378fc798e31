"""The log of the CyFi kit's console: a row of text for each packet."""

import re

from heartward.radio.cyfi import LAST_NODE, RESPONSE, WAS_EMPTY, Hub, node_address, rssi_dbm
from heartward.radio.link import Event, LinkSettings, Packet, Radio

MAX_LINE_BYTES = 512
HALF_DAY_S = 43_200
CLOCK_SLIP_S = 3_700  # a row that seems up to an hour older than the last one is so: summer time has ended

# A row is ASCII. Without its zero bytes and marks it is the same in UTF-8, UTF-16, UTF-32 and every code page.
_SEPARATORS = bytes.maketrans(b'\t,;"\xa0\r', b"     \n")
_NOT_TEXT = bytes(byte for byte in range(256) if byte == 0 or (byte > 127 and byte != 0xA0))
_BYTE = rb"(?:0x)?([0-9a-f]{1,2}) +"
_ROW = re.compile(
    rb"(?:0x)?[0-9a-f]{1,4} +(?:0x)?[0-9a-f]{1,4} +(?:0x)?([0-9a-f]{1,32}) +"
    + 5 * _BYTE
    + rb"(\d\d?):([0-5]\d):([0-5]\d)(?: ?[ap]m)?((?: [ 0-9a-fx]*)?)"
)


class CyFiLog(Radio):
    usual_sensor = "system-d"
    has_history = True
    advice = "expected rows of vendor, product, hub serial, node, response, remaining, length, RSSI, time and message"

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self._line = b""

    def receive(self, data: bytes) -> list[Event]:
        *lines, rest = (self._line + data.translate(_SEPARATORS, _NOT_TEXT).lower()).split(b"\n")
        self._line = rest[: MAX_LINE_BYTES + 1]
        self.tally.skipped_bytes += len(rest) - len(self._line)
        events: list[Event] = []
        for line in lines:
            if (found := self._row(line, ended=True)) is None:
                self.tally.corrupt += 1
                self.tally.skipped_bytes += len(line)
            events += found or []
        return events

    def finish(self) -> list[Event]:
        """A last row without its line ending counts only if it is whole: the console may be halfway through it."""
        if (found := self._row(self._line, ended=False)) is None:
            return []
        self._line = b""
        return found

    def _row(self, line: bytes, ended: bool) -> list[Event] | None:
        if len(line) > MAX_LINE_BYTES:
            return None
        if not (line := line.strip()):
            return []
        if not (row := _ROW.fullmatch(line)):
            return None
        node, response, remaining, length, level = (int(field, 16) for field in row.group(2, 3, 4, 5, 6))
        # A spreadsheet drops a leading zero.
        words = [word.removeprefix(b"0x").zfill(2 if ended else 0) for word in row[10].split()]
        try:
            message = bytes.fromhex(b" ".join(words).decode())
        except ValueError:
            return None
        is_packet = response in (0, RESPONSE + Hub.FETCH) and remaining != WAS_EMPTY and length
        if is_packet and (len(message) != length or not 1 <= node <= LAST_NODE):
            return None
        self.tally.frames += 1
        time_s = self._unwrapped(int(row[7]) * 3600 + int(row[8]) * 60 + int(row[9]))
        return [Packet(node_address(row[1].decode(), node), message, rssi_dbm(level), time_s)] if is_packet else []

    def _unwrapped(self, shown_s: int) -> float:
        """The clock has no date, and no AM or PM, so each row is taken to be within half a day of the last."""
        if self.clock_s is None:
            self.clock_s = shown_s
        self.clock_s += (shown_s - self.clock_s + CLOCK_SLIP_S) % HALF_DAY_S - CLOCK_SLIP_S
        return self.clock_s
