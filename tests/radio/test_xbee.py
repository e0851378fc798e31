import struct

import pytest
from digi.xbee.models.address import XBee16BitAddress, XBee64BitAddress
from digi.xbee.models.mode import OperatingMode
from digi.xbee.models.status import ATCommandStatus, DiscoveryStatus, ModemStatus, TransmitStatus
from digi.xbee.packets import common
from digi.xbee.packets.base import XBeePacket
from digi.xbee.packets.factory import build_frame
from hypothesis import given
from hypothesis import strategies as st

from heartward.radio.link import Joined, LinkSettings, Outcome, Packet, Strength, Tally
from heartward.radio.xbee import XBee, XBeeFramer, encode_frame
from heartward.simulation.nodes import SystemENode
from heartward.simulation.patients import SyntheticBody
from heartward.simulation.radios import XBeeCoordinator
from tests.radio.feeding import read

NODE = "0013a20040522baa"
RECEIVE = "7E 00 0F 90 00 13 A2 00 40 52 2B AA 7D 84 01 01 7E 11 C1"
RECEIVE_ESCAPED = "7E 00 0F 90 00 7D 33 A2 00 40 52 2B AA 7D 5D 84 01 01 7D 5E 7D 31 C1"
EXPLICIT = "7E 00 14 91 00 13 A2 00 40 52 2B AA 7D 84 E8 E8 00 11 C1 05 01 01 02 A6"
TRANSMIT = "7E 00 10 10 01 00 13 A2 00 40 52 2B AA FF FE 00 00 01 02 D2"
TRANSMIT_STATUS = "7E 00 07 8B 01 7D 84 00 00 01 71"
JOIN_FOR_60 = "7E 00 05 08 01 4E 4A 3C 22"
OTHERS = ["7E 00 05 08 02 43 42 02 6E", "7E 00 07 88 01 4E 50 00 00 54 84", "7E 00 02 8A 06 6F"]

AWKWARD = st.lists(st.sampled_from([0x7E, 0x7D, 0x11, 0x13]) | st.integers(0, 255), min_size=1, max_size=255).map(bytes)
ADDRESS = st.binary(min_size=8, max_size=8)
SHORT = XBee16BitAddress.from_hex_string("7D84")


def oracle(frame, escaped):
    plain = frame[:1] + bytes(XBeePacket.unescape_data(bytearray(frame[1:]))) if escaped else frame
    return build_frame(bytearray(plain), OperatingMode.API_MODE)


@pytest.mark.parametrize(
    ("frame", "escaped", "payload"),
    [(RECEIVE, False, "017e11"), (RECEIVE_ESCAPED, True, "017e11"), (EXPLICIT, False, "0102")],
)
def test_received_examples(frame, escaped, payload):
    assert read("xbee", frame, escaped=escaped) == ([Packet(NODE, bytes.fromhex(payload))], Tally(frames=1))


@pytest.mark.parametrize("example", [RECEIVE, EXPLICIT, TRANSMIT, TRANSMIT_STATUS, JOIN_FOR_60, *OTHERS])
def test_every_example_is_framed_and_rebuilt(example):
    frame = bytes.fromhex(example)
    assert read("xbee", frame)[1] == Tally(frames=1)
    assert encode_frame(frame[3:-1]) == frame


def test_a_transmission_and_its_status():
    radio = XBee(LinkSettings())
    radio.send(7, NODE, b"\x01\x02")
    assert radio.outgoing == [bytes.fromhex(TRANSMIT)]
    assert radio.receive(bytes.fromhex(TRANSMIT_STATUS)) == [Outcome(7, "confirmed")]


@given(ADDRESS, AWKWARD, st.booleans(), st.booleans())
def test_reads_what_digi_writes(address, payload, escaped, explicit):
    source = XBee64BitAddress(bytearray(address))
    packet = (
        common.ExplicitRXIndicatorPacket(source, SHORT, 0xE8, 0xE8, 0x11, 0xC105, 1, bytearray(payload))
        if explicit
        else common.ReceivePacket(source, SHORT, 1, bytearray(payload))
    )
    assert read("xbee", bytes(packet.output(escaped)), escaped=escaped)[0] == [Packet(address.hex(), payload)]


@given(ADDRESS, AWKWARD, st.booleans())
def test_digi_reads_what_is_written(address, payload, escaped):
    radio = XBee(LinkSettings(escaped=escaped))
    radio.send(1, address.hex(), payload)
    radio.permit_join(2, 0x7E)
    radio.unbind(3, address.hex())
    sent, close, open_, leave = packets = [oracle(frame, escaped) for frame in radio.outgoing]
    assert [bytes(packet.output(escaped)) for packet in packets] == radio.outgoing
    assert (bytes(sent.x64bit_dest_addr.address), sent.rf_data) == (address, payload)
    assert [(each.command, each.parameter) for each in (close, open_)] == [("NJ", b"\0"), ("NJ", b"\x7e")]
    assert (leave.cluster_id, leave.profile_id, leave.dest_endpoint) == (0x0034, 0, 0)
    assert leave.rf_data[1:9] == address[::-1]


@pytest.mark.parametrize("escaped", [False, True])
def test_digi_reads_the_simulator(escaped):
    coordinator = XBeeCoordinator([SystemENode(SyntheticBody(), 1)], escaped=escaped)
    coordinator.advance(0.35)
    frames = XBeeFramer(Tally(), escaped).feed(bytes(coordinator.output))
    assert [len(oracle(frame, escaped).rf_data) for frame in frames[1:]] == [52, 52, 52]


@pytest.mark.parametrize(
    ("status", "state"),
    [
        (TransmitStatus.SUCCESS, "confirmed"),
        (TransmitStatus.INDIRECT_MESSAGE_UNREQUESTED, "unreached"),
        (TransmitStatus.PAYLOAD_TOO_LARGE, "failed"),
    ],
)
def test_delivery_statuses(status, state):
    radio = XBee(LinkSettings())
    radio.send(9, NODE, b"x")
    (outcome,) = radio.receive(
        bytes(common.TransmitStatusPacket(1, SHORT, 0, status, DiscoveryStatus.NO_DISCOVERY_OVERHEAD).output())
    )
    assert (outcome.token, outcome.state) == (9, state)


def test_signal_strength_belongs_to_the_latest_packet():
    answer = common.ATCommResponsePacket(1, "DB", ATCommandStatus.OK, bytearray([70])).output()
    assert read("xbee", bytes.fromhex(RECEIVE) + answer)[0][1] == Strength(NODE, -70)


def test_a_radio_outside_any_network_says_so():
    radio = XBee(LinkSettings())
    radio.receive(bytes(common.ModemStatusPacket(ModemStatus.DISASSOCIATED).output()))
    assert "no network" in radio.problem
    radio.receive(bytes.fromhex(OTHERS[2]))
    assert not radio.problem


def test_joins():
    node = bytes.fromhex(NODE)
    named = b"\x95" + node + b"\x7d\x84\x02\x7d\x84" + node + b"bed 4\0\x00\x00\x02\x02\xc1\x05\x10\x1e"
    announce = struct.pack(">B8sHBBHHB", 0x91, node, 0x7D84, 0, 0, 0x13, 0, 2) + b"\x01\x84\x7d" + node[::-1] + b"\x80"
    assert read("xbee", encode_frame(named) + encode_frame(announce))[0] == [Joined(NODE, "coordinator"), Joined(NODE)]


@pytest.mark.parametrize("noise", ["7E", "7E 00", "7E 00 FF 90", "7E FF FF", "7D", RECEIVE[:-2] + "00"])
@pytest.mark.parametrize(("good", "escaped"), [(RECEIVE, False), (RECEIVE_ESCAPED, True)])
def test_a_broken_frame_does_not_hide_the_next(noise, good, escaped):
    events, tally = read("xbee", f"{good} {noise} {good}", escaped=escaped)
    assert (len(events), tally.corrupt, tally.skipped_bytes) == (2, 1, len(bytes.fromhex(noise)))


@pytest.mark.parametrize(("frame", "escaped", "hint"), [(RECEIVE, True, "AP=1"), (RECEIVE_ESCAPED, False, "AP=2")])
def test_a_wrong_escape_mode_gets_a_hint(frame, escaped, hint):
    assert f"seems to use {hint}" in XBee(LinkSettings(escaped=escaped)).hint(bytes.fromhex(frame) * 10)
