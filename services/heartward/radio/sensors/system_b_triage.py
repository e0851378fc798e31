"""A system B node that triages. The publication gives no packets for this, so these are Heartward's own.

The node sends parcels, each cut into packets, on four lanes. A packet of a lower lane overtakes those of a higher one,
also in the middle of a parcel. A parcel that loses a packet is dropped. All times are on the node's own clock.

    up      B0 + 2 x lane + 1 if last, parcel number, packet number, up to 77 bytes of the parcel in MessagePack
            B8, the node's time in microseconds (int64, little-endian)
    down    07, then a request's id, start and end (int64 each)
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from msgspec import Struct

from heartward.messages.encoding import BadMessage, decode, encode
from heartward.messages.findings import Report
from heartward.messages.gateway import CommandResult
from heartward.messages.readings import Measurement, Waveform
from heartward.radio.sensors.sensor import BadPayload, Reading, Sensor

PARCEL, CLOCK, FETCH = 0xB0, 0xB8, 7
HEADER_BYTES, PIECE_BYTES = 3, 77
_CLOCK = struct.Struct("<Bq")
_FETCH = struct.Struct("<Bqqq")


class Lane(IntEnum):
    REPORTS = 0
    URGENT = 1
    ROUTINE = 2
    FETCHED = 3


class Parcel(Struct, tag="b1", array_like=True):
    """`result` is about a request, which has made `pieces` parcels of ECG. Beside ECG it only names the request."""

    waveforms: list[Waveform] = []
    measurements: list[Measurement] = []
    reports: list[Report] = []
    result: CommandResult | None = None
    pieces: int = 0


class Fetch(NamedTuple):
    id: int
    start_us: int
    end_us: int

    def encode(self) -> bytes:
        return _FETCH.pack(FETCH, *self)

    @classmethod
    def decode(cls, payload: bytes) -> "Fetch | None":
        return cls(*_FETCH.unpack(payload)[1:]) if len(payload) == _FETCH.size and payload[0] == FETCH else None


def clock_packet(time_us: int) -> bytes:
    return _CLOCK.pack(CLOCK, time_us)


def clock_of(payload: bytes) -> int | None:
    is_clock = len(payload) == _CLOCK.size and payload[0] == CLOCK and not payload[-1]  # under 2,000 years
    return _CLOCK.unpack(payload)[1] if is_clock else None


def parcel_packets(parcel: Parcel, lane: Lane, number: int) -> list[bytes]:
    body = encode(parcel)
    return [
        bytes([PARCEL + 2 * lane + (at + PIECE_BYTES >= len(body)), number % 256, index]) + body[at : at + PIECE_BYTES]
        for index, at in enumerate(range(0, len(body), PIECE_BYTES))
    ]


def _is_piece(payload: bytes) -> bool:
    return HEADER_BYTES < len(payload) <= HEADER_BYTES + PIECE_BYTES and PARCEL <= payload[0] < CLOCK


class Assembler:
    """Puts one node's parcels together again. It holds at most 256 packets a lane."""

    def __init__(self) -> None:
        self._numbers = dict.fromkeys(Lane, -1)
        self._pieces: dict[Lane, dict[int, bytes]] = {lane: {} for lane in Lane}

    def add(self, payload: bytes) -> tuple[Lane, Parcel] | None:
        if not _is_piece(payload):
            return None
        lane, last, number, index = Lane((payload[0] - PARCEL) // 2), payload[0] % 2, payload[1], payload[2]
        if number != self._numbers[lane]:
            self._numbers[lane], self._pieces[lane] = number, {}
        pieces = self._pieces[lane]
        repeated = index in pieces
        pieces[index] = payload[HEADER_BYTES:]
        if repeated or not last or pieces.keys() != set(range(index + 1)):
            return None
        try:
            return lane, decode(b"".join(pieces[place] for place in range(index + 1)), Parcel)
        except BadMessage as error:
            raise BadPayload(f"a parcel that cannot be read: {error}") from error


class TriagingSystemB(Sensor):
    """Its packets hold no plain readings. `bridge.relay` passes their parcels on."""

    commands = frozenset({"start", "stop", "text", "shut_down"})

    def decode(self, payload: bytes) -> list[Reading]:
        if clock_of(payload) is None and not _is_piece(payload):
            raise BadPayload("a packet that is not a triaging node's; check its sensor")
        return []
