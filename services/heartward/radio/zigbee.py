"""The headers of IEEE 802.15.4-2003 and of ZigBee 2004 and 2006. A frame that is cut short raises `struct.error`."""

import binascii
import struct
from typing import NamedTuple

MAC_DATA, MAC_COMMAND = 1, 3
ZIGBEE_2004, ZIGBEE_2006 = 1, 2
MESSAGE_2004 = 2

_ADDRESS_FORMATS = {0: "", 2: "H", 3: "Q"}
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def fcs(data: bytes) -> bytes:
    """CRC-16/KERMIT, which is the standard library's CRC with every bit order mirrored."""
    return binascii.crc_hqx(data.translate(_MIRRORED), 0).to_bytes(2).translate(_MIRRORED)


class Mac(NamedTuple):
    kind: int
    secured: bool
    sequence: int
    pan: int
    destination: int | None
    source: int | None
    long_destination: bool
    long_source: bool
    payload: bytes


class Nwk(NamedTuple):
    is_data: bool
    version: int
    secured: bool
    destination: int
    source: int
    sequence: int
    source_ieee: int | None
    payload: bytes


class Aps(NamedTuple):
    cluster: int
    profile: int
    payloads: list[bytes]


class _Fields:
    def __init__(self, data: bytes) -> None:
        self.rest = data

    def take(self, layout: str) -> tuple[int, ...]:
        values = struct.unpack_from("<" + layout, self.rest)
        self.rest = self.rest[struct.calcsize("<" + layout) :]
        return values


def parse_mac(frame: bytes) -> Mac:
    """`frame` is without its FCS."""
    fields = _Fields(frame)
    control, sequence = fields.take("HB")
    to_mode, from_mode = control >> 10 & 3, control >> 14
    if 1 in (to_mode, from_mode):
        raise struct.error("a reserved address mode")
    pan, destination = fields.take("H" + _ADDRESS_FORMATS[to_mode]) if to_mode else (0, None)
    if from_mode and not (control & 0x40 and to_mode):
        (pan,) = fields.take("H")
    source = fields.take(_ADDRESS_FORMATS[from_mode])[0] if from_mode else None
    secured = bool(control & 0x08)
    return Mac(control & 7, secured, sequence, pan, destination, source, to_mode == 3, from_mode == 3, fields.rest)


def parse_nwk(data: bytes) -> Nwk:
    fields = _Fields(data)
    control, destination, source, _, sequence = fields.take("HHHBB")
    version, ieee = control >> 2 & 0xF, None
    if version == ZIGBEE_2006:
        if control & 0x0800:
            fields.take("Q")
        if control & 0x1000:
            (ieee,) = fields.take("Q")
        if control & 0x0100:
            fields.take("B")
        if control & 0x0400:
            fields.take(f"{fields.take('BB')[0]}H")
    return Nwk(not control & 3, version, bool(control & 0x0200), destination, source, sequence, ieee, fields.rest)


def parse_aps(data: bytes, version: int) -> Aps | None:
    """None for all but whole, unencrypted data that is not addressed to a group."""
    fields = _Fields(data)
    (control,) = fields.take("B")
    if control & 0x23 or control >> 2 & 3 not in (0, 2):
        return None
    if version == ZIGBEE_2006:
        _, cluster, profile, _, _ = fields.take("BHHBB")
        fragment = control & 0x80 and fields.take("B")[0] & 3
        return None if fragment else Aps(cluster, profile, [fields.rest])
    _, cluster, profile, _, framework = fields.take("BBHBB")
    if framework >> 4 != MESSAGE_2004:
        return None
    payloads = []
    for _ in range(framework & 0xF):
        _, length = fields.take("BB")
        payloads.append(bytes(fields.take(f"{length}B")))
    return Aps(cluster, profile, payloads)
