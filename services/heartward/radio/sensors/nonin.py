"""Nonin's serial data format 2: 75 five-byte frames a second, cut into payloads anywhere."""

import struct

from heartward.messages.readings import MISSING
from heartward.radio.framing import INCOMPLETE, INVALID, Framer
from heartward.radio.link import Tally
from heartward.radio.sensors.sensor import BadPayload, Reading, Samples, Sensor, SensorSettings, Value

FRAME_BYTES = 5
FRAMES_IN_PACKET = 25
PACKETS_A_SECOND = 3
ALWAYS, UNPLUGGED, UNUSABLE, SYNC = 0x80, 0x40, 0x08, 0x01
NO_PULSE, NO_SPO2 = 511, 127
GARBAGE_BYTES = 250
ADVICE = "check the baud rate (9600), and that the oximeter sends data format 2"


class NoninFramer(Framer):
    start = 0x01

    def measure(self, buffer: bytes, at: int) -> int:
        if len(buffer) < at + FRAME_BYTES:
            return INCOMPLETE
        valid = buffer[at + 1] & ALWAYS and sum(buffer[at : at + 4]) & 0xFF == buffer[at + 4]
        return FRAME_BYTES if valid else INVALID


class Nonin(Sensor):
    commands = frozenset[str]()
    jitter_s = 0.25

    def __init__(self, settings: SensorSettings) -> None:
        super().__init__(settings)
        self._framer = NoninFramer(Tally())
        self._extras: list[int] | None = None  # the packet's "float" bytes so far, while they are in step
        self._usable = True
        self._packets = 0
        self._reported: tuple[bool, bool] | None = None

    @classmethod
    def recognises(cls, payload: bytes) -> bool:
        return len(NoninFramer(Tally()).feed(payload)) >= max(1, len(payload) // FRAME_BYTES - 1)

    def decode(self, payload: bytes) -> list[Reading]:
        pleth: list[int] = []
        values: list[Reading] = []
        for skipped_bytes, (_, status, sample, extra, _) in self._framer.feed_with_skips(payload):
            if skipped_bytes:  # frames carry no index, so the place in the packet is lost until the next SYNC
                self._extras = None
            if not self.verbatim:
                pleth += [MISSING] * min(round(skipped_bytes / FRAME_BYTES), FRAMES_IN_PACKET)
                if status & (UNPLUGGED | UNUSABLE):  # the pleth of an empty probe must not pass for a missing pulse
                    sample = MISSING
            pleth.append(sample)
            values += self._vitals(status, extra)
        if not pleth and self._framer.skipping_bytes > GARBAGE_BYTES:
            raise BadPayload(f"no oximeter frames; {ADVICE}")
        samples = Samples("pleth", struct.pack(f"<{len(pleth)}h", *pleth), self.pleth_fs)
        return [samples, *values] if pleth else []

    def _vitals(self, status: int, extra: int) -> list[Value]:
        """From the four-beat means. The display values are never used: they hold on after the finger is out."""
        if status & SYNC:
            self._extras, self._usable = [], True
        if self._extras is None:
            return []
        self._extras.append(extra)
        self._usable &= not status & (UNPLUGGED | UNUSABLE)
        # A radio can lose whole frames without a trace. Only a packet of full length shows that none are missing.
        if len(self._extras) < (3 if self.verbatim else FRAMES_IN_PACKET):
            return []
        (high, low, spo2, *_), self._extras = self._extras, None
        pulse, spo2 = (high & 0x03) << 7 | low & 0x7F, spo2 & 0x7F
        present = (self._usable and pulse != NO_PULSE, self._usable and spo2 <= 100)
        self._packets += 1
        if self._packets < PACKETS_A_SECOND and present == self._reported and not self.verbatim:
            return []
        self._packets, self._reported = 0, present
        return [Value("pulse", pulse if present[0] else None), Value("spo2", spo2 if present[1] else None)]
