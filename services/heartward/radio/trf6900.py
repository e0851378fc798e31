"""System C's serial stream: nine 12-bit samples and then the word 0x0FFF, with no checksum.

A saturated sample is 0x0FFF too. So once locked the reader keeps to the period, and where several alignments fit it
looks ahead for the one that keeps fitting. The downlink and its acknowledgement are not published, and are ours.
"""

import re
import struct

from heartward.radio.link import Event, LinkSettings, Outcome, Packet, Radio, Tokens

PACKET_BYTES = 20
MARKER = 0x0FFF
COMMAND = 0xA5
LOOK_AHEAD = 40  # packets: half a second

_LITTLE = re.compile(rb"(?:(?:.[\x00-\x0f]){9}|.\xa5\x00{16})\xff\x0f", re.DOTALL)
_BIG = re.compile(rb"(?:(?:[\x00-\x0f].){9}|\xa5.\x00{16})\x0f\xff", re.DOTALL)


def encode_command(number: int, payload: bytes) -> bytes:
    body = bytes([COMMAND, number, len(payload)]) + payload
    return body + bytes([sum(body) & 0xFF])


class Trf6900(Radio):
    baud = 19_200
    usual_sensor = "system-c"
    talks = True
    advice = "check the baud rate (19200 as published), and big_endian"

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self._pattern = _BIG if settings.big_endian else _LITTLE
        self._words = struct.Struct(">9H" if settings.big_endian else "<9H")
        self._tokens = Tokens()
        self._buffer = b""
        self._locked = self._skipping = False

    def is_global(self, address: str) -> bool:
        return False

    def send(self, token: int, address: str, payload: bytes) -> None:
        self.outgoing.append(encode_command(self._tokens.issue(token), payload))

    def receive(self, data: bytes) -> list[Event]:
        return self._feed(data, final=False)

    def finish(self) -> list[Event]:
        return self._feed(b"", final=True)

    def _feed(self, data: bytes, final: bool) -> list[Event]:
        buffer, at = self._buffer + data, 0
        events: list[Event] = []
        while len(buffer) - at >= PACKET_BYTES:
            if self._locked and self._pattern.match(buffer, at):
                events += self._packet(self._words.unpack_from(buffer, at))
                at += PACKET_BYTES
                continue
            self._locked = False
            found = self._pattern.search(buffer, at)
            at = self._skip(at, found.start() if found else len(buffer) - PACKET_BYTES + 1)
            if not found or (aligned := self._align(buffer, at, final)) is None:
                break
            at, self._locked = self._skip(at, aligned), True
        self._buffer = buffer[self._skip(at, len(buffer)) if final else at :]
        return events

    def _align(self, buffer: bytes, first: int, final: bool) -> int | None:
        if len(buffer) < first + 2 * PACKET_BYTES and not final:
            return None
        rivals = [at for at in range(first, first + PACKET_BYTES) if self._pattern.match(buffer, at)]
        if len(rivals) == 1:
            return first
        if len(buffer) < first + (LOOK_AHEAD + 1) * PACKET_BYTES and not final:
            return None
        packets = min(LOOK_AHEAD, (len(buffer) - rivals[-1]) // PACKET_BYTES)
        scores = {at: self._score(buffer, at, packets) for at in rivals}
        most = max(fits for fits, _ in scores.values())
        roughness = {at: rough for at, (fits, rough) in scores.items() if fits == most}
        # A channel that stays saturated fits two alignments equally. Then the stream is taken to start with a packet.
        return next(at for at, rough in roughness.items() if rough <= 2 * min(roughness.values()))

    def _score(self, buffer: bytes, first: int, packets: int) -> tuple[int, int]:
        """How many packets fit, and how much the channels jump, which they do when they are mixed up."""
        starts = range(first, first + packets * PACKET_BYTES, PACKET_BYTES)
        fitting = [at for at in starts if self._pattern.match(buffer, at)]
        words = [word for at in fitting for word in self._words.unpack_from(buffer, at)]
        return len(fitting), sum(abs(later - word) for word, later in zip(words, words[3:], strict=False))

    def _packet(self, words: tuple[int, ...]) -> list[Event]:
        self.tally.frames += 1
        self._skipping = False
        if words[0] >> 8 != COMMAND:
            return [Packet("", struct.pack("<9H", *words))]
        token = self._tokens.redeem(words[0] & 0xFF)
        return [] if token is None else [Outcome(token, "confirmed")]

    def _skip(self, at: int, to: int) -> int:
        if to > at:
            self.tally.corrupt += not self._skipping
            self.tally.skipped_bytes += to - at
            self._skipping = True
        return to
