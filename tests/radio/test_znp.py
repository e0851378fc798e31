import struct

import pytest

from heartward.radio.link import Joined, Left, LinkSettings, Outcome, Packet, Tally
from heartward.radio.znp import Code, Znp, encode_frame, split_frame
from tests.radio.feeding import read

NODE, OTHER = "00124b0001020304", "00124b0001020399"
PING = "FE 00 21 01 20"
INCOMING = "FE 16 44 81 00 00 00 FC 34 12 01 01 00 C8 00 04 03 02 01 00 02 AA BB 34 12 1D ED"
DATA_REQUEST = "FE 0C 24 01 34 12 01 01 00 FC 07 10 1E 02 AA BB E9"
ANNOUNCE = "FE 0D 45 C1 34 12 34 12 04 03 02 01 00 4B 12 00 80 54"
LEAVE = "FE 0D 45 C9 34 12 04 03 02 01 00 4B 12 00 00 00 00 FA"
PERMIT_JOIN = "FE 05 25 36 0F FC FF 3C 00 26"


def announce(short, address):
    return encode_frame(Code.ANNOUNCE, struct.pack("<HHQB", short, short, int(address, 16), 0x80))


def incoming(short):
    return encode_frame(Code.INCOMING, struct.pack("<4xH10xB", short, 1) + b"x")  # without the three last bytes


def senders(events):
    return [event.address for event in events if isinstance(event, Packet)]


@pytest.mark.parametrize("example", [PING, INCOMING, DATA_REQUEST, ANNOUNCE, LEAVE, PERMIT_JOIN])
def test_every_example_is_framed_and_rebuilt(example):
    assert read("znp", example)[1] == Tally(frames=1)
    assert encode_frame(*split_frame(bytes.fromhex(example))) == bytes.fromhex(example)


def test_a_node_joins_sends_and_leaves():
    events, _ = read("znp", f"{ANNOUNCE} {INCOMING} {LEAVE} {INCOMING}")
    assert events == [Joined(NODE), Packet(NODE, b"\xaa\xbb", -13.0), Left(NODE)]


def test_requests_go_one_at_a_time():
    radio = Znp(LinkSettings())
    radio.receive(bytes.fromhex(ANNOUNCE))
    radio.permit_join(1, 60)
    for token in range(2, 9):
        radio.send(token, NODE, b"\xaa\xbb")
    assert radio.outgoing == [bytes.fromhex(PERMIT_JOIN)]
    assert radio.receive(encode_frame(0x6536, b"\0")) == [Outcome(1, "confirmed")]
    assert radio.receive(encode_frame(0x6401, b"\0") * 6) == []
    assert radio.outgoing[-1] == bytes.fromhex(DATA_REQUEST)
    assert radio.receive(encode_frame(Code.DATA_CONFIRM, b"\0\x01\x07")) == [Outcome(8, "confirmed")]


def test_an_unanswered_request_does_not_block_the_next():
    radio = Znp(LinkSettings())
    radio.probe()
    radio.poll(3.0)
    assert [split_frame(frame)[0] for frame in radio.outgoing] == [Code.REGISTER, Code.STARTUP]


def test_identity_survives_a_change_of_short_address():
    stream = announce(1, NODE) + incoming(1) + announce(2, NODE) + incoming(2) + announce(1, OTHER) + incoming(1)
    assert senders(read("znp", stream)[0]) == [NODE, NODE, OTHER]


def test_an_unknown_sender_is_asked_who_it_is():
    radio = Znp(LinkSettings())
    assert radio.receive(incoming(5) * 3) == []
    assert radio.outgoing == [encode_frame(Code.IEEE_REQUEST, b"\x05\0\0\0")]
    answer = encode_frame(Code.IEEE_ANSWER, struct.pack("<BQH2x", 0, int(NODE, 16), 5))
    assert senders(radio.receive(answer)) == [NODE] * 3


def test_a_newcomer_does_not_inherit_packets_and_a_reset_forgets_addresses():
    reset = encode_frame(Code.RESET, bytes(6))
    assert senders(read("znp", incoming(5) + announce(5, OTHER) + reset + incoming(5))[0]) == []
