"""Every example is fed whole and byte by byte, and must give the same."""

import struct

from heartward.radio import zigbee
from heartward.radio.link import LinkSettings
from heartward.radio.links import RADIOS


def feed(radio, pieces):
    return [event for piece in pieces for event in radio.receive(piece)] + radio.finish()


def read(name, data, **settings):
    """The events and the tally."""
    if isinstance(data, str):
        data = bytes.fromhex(data)
    whole, by_byte = RADIOS[name](LinkSettings(**settings)), RADIOS[name](LinkSettings(**settings))
    events = feed(whole, [data])
    assert feed(by_byte, [data[at : at + 1] for at in range(len(data))]) == events
    assert by_byte.tally.frames == whole.tally.frames
    return events, whole.tally


def with_fcs(frame):
    return frame + zigbee.fcs(frame)


def pcap(frames, link_type=195, order="<", magic=0xA1B2C3D4):
    records = [struct.pack(order + "4I", 100 + n, 0, len(frame), len(frame)) + frame for n, frame in enumerate(frames)]
    return struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 65535, link_type) + b"".join(records)


def pcapng(frames, link_type=195, order="<"):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack(order + "II", kind, len(body) + 12) + body + struct.pack(order + "I", len(body) + 12)

    milliseconds = struct.pack(order + "HHB3x4x", 9, 1, 3)
    blocks = [
        block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1)),
        block(1, struct.pack(order + "HHI", link_type, 0, 0) + milliseconds),
    ]
    for number, frame in enumerate(frames):
        blocks.append(block(6, struct.pack(order + "5I", 0, 0, (100 + number) * 1000, len(frame), len(frame)) + frame))
    return b"".join(blocks)
