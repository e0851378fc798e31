import random
import shutil
import struct
import subprocess

import pytest

from heartward.radio import zigbee
from heartward.radio.ieee802154 import Ieee802154
from heartward.radio.link import Joined, LinkSettings, Packet
from heartward.simulation.nodes import SystemENode
from heartward.simulation.patients import SyntheticBody
from heartward.simulation.radios import Sniffer
from tests.radio.feeding import pcap, pcapng, read, with_fcs
from tests.support import missing

OF_2006 = bytes.fromhex("61 88 2A AA 1A 00 00 6F 79 48 00 00 00 6F 79 0A 05 00 01 00 FC 05 C1 02 09 AA BB 5F C3")
OF_2004 = bytes.fromhex("61 88 2A AA 1A 00 00 6F 79 44 00 00 00 6F 79 0A 05 00 01 07 05 C1 02 21 09 02 AA BB FB 5D")
TO_ROUTER = with_fcs(bytes.fromhex("61 88 01 22 22 01 00 11 00  44 00 01 00 11 00 01 01 01 01 01 7E"))
TO_COORDINATOR = with_fcs(bytes.fromhex("61 88 07 22 22 00 00 01 00  44 00 00 00 01 00 01 01 01 01 01 7E"))
EXPECTED = Packet("1aaa-796f", b"\xaa\xbb", time_s=100.0)


def test_the_check_value():
    assert zigbee.fcs(b"123456789") == b"\x89\x21"


@pytest.mark.parametrize("frame", [OF_2006, OF_2004])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("container", [pcap, pcapng])
def test_the_examples_in_every_container(frame, order, container):
    tap = bytes.fromhex("00 00 0C 00  00 00 01 00 01 00 00 00")
    phy = bytes.fromhex("00 00 00 00 A7") + bytes([len(frame)])
    for link_type, data in ((195, frame), (230, frame[:-2]), (215, phy + frame), (283, tap + frame)):
        assert read("ieee802154", container([data], link_type, order))[0] == [EXPECTED]


@pytest.mark.parametrize("frames", [[TO_ROUTER], [TO_COORDINATOR], [TO_ROUTER, TO_ROUTER, TO_COORDINATOR]])
def test_a_record_of_system_a_counts_once_however_often_it_is_heard(frames):
    assert [event.payload for event in read("ieee802154", pcap(frames))[0]] == [bytes.fromhex("01 01 01 7E")]


def test_equal_samples_in_new_frames_are_not_repeats():
    frames = [with_fcs(TO_ROUTER[:2] + bytes([number]) + TO_ROUTER[3:-2]) for number in range(5)]
    assert len(read("ieee802154", pcap(frames))[0]) == 5


def test_a_wrong_fcs_is_counted_unless_the_sniffer_overwrites_it():
    capture = pcap([OF_2006[:-2] + b"\xd0\xec"])
    events, tally = read("ieee802154", capture)
    assert (events, tally.corrupt) == ([], 1)
    assert read("ieee802154", capture, ignore_fcs=True)[0] == [EXPECTED]


@pytest.mark.parametrize("container", [pcap, pcapng])
def test_reading_resumes_after_damage(container):
    first = container([OF_2006])
    events, tally = read("ieee802154", first + b"\xff" * 37 + container([OF_2006, OF_2004])[len(first) :])
    assert (len(events), tally.corrupt, tally.skipped_bytes) == (2, 1, 37)


def test_an_association_gives_the_identity():
    response = with_fcs(struct.pack("<HBHQQBHB", 0xCC63, 1, 0x1AAA, 0x11, 0x22, 2, 0x796F, 0))
    joined, packet = read("ieee802154", pcap([response, OF_2006]))[0]
    assert (joined, packet.address) == (Joined(f"{0x11:016x}", f"{0x22:016x}"), f"{0x11:016x}")


def test_encryption_and_other_link_types_are_explained():
    secured = with_fcs(OF_2006[:10] + b"\x02" + OF_2006[11:-2])
    for capture, words in ((pcap([secured]), "encrypted"), (pcap([OF_2006], link_type=1), "link type is 1")):
        radio = Ieee802154(LinkSettings())
        assert radio.receive(capture) == []
        assert words in radio.problem


def random_frame(pick):
    def number(size):
        return pick.randrange(1, 256**size - 16).to_bytes(size, "little")

    long_source, own_pan, version = pick.random() < 0.2, pick.random() < 0.5, pick.choice([1, 2])
    control = 0x0821 | (0xC000 if long_source else 0x8000) | (0 if own_pan else 0x40)
    mac = control.to_bytes(2, "little") + number(1) + number(2) + number(2) + number(2) * own_pan
    mac += number(8 if long_source else 2)
    flags = [version == 2 and pick.random() < 0.4 for _ in range(3)]
    control = version << 2 | 0x0800 * flags[0] | 0x1000 * flags[1] | 0x0400 * flags[2]
    nwk = control.to_bytes(2, "little") + number(2) + number(2) + b"\x0a" + number(1)
    nwk += number(8) * flags[0] + number(8) * flags[1] + (b"\x02\x01" + number(2) + number(2)) * flags[2]
    payload = pick.randbytes(pick.randrange(1, 40))
    if version == 2:
        aps = b"\x00\x01" + number(2) + b"\x77\xbf\x02" + number(1) + payload
    else:
        aps = b"\x00\x01" + number(1) + b"\x77\xbf\x02\x21\x09" + bytes([len(payload)]) + payload
    return with_fcs(mac + nwk + aps), payload


def tshark(path, *fields):
    if not shutil.which("tshark"):
        missing("tshark is not installed")
    command = ["tshark", "-r", path, "-T", "fields", *(part for field in fields for part in ("-e", field))]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.split("\t") for line in lines]


def test_headers_agree_with_tshark(tmp_path):
    pick = random.Random(1)
    frames = [(OF_2006, b"\xaa\xbb"), (OF_2004, b"\xaa\xbb"), *(random_frame(pick) for _ in range(300))]
    sniffer = Sniffer([SystemENode(SyntheticBody(), 1)])
    frames.append((sniffer.frame(sniffer.nodes[0], b"simulated"), b"simulated"))
    (tmp_path / "frames.pcapng").write_bytes(pcapng([frame for frame, _ in frames]))
    fields = "wpan.fcs_ok wpan.seq_no wpan.dst16 wpan.src16 wpan.src64 zbee_nwk.proto_version zbee_nwk.dst"
    fields += " zbee_nwk.src zbee_nwk.seqno zbee_nwk.src64 zbee_aps.cluster zbee_aps.profile"
    rows = tshark(tmp_path / "frames.pcapng", *fields.split())
    for (frame, payload), (fcs_ok, *row) in zip(frames, rows, strict=True):
        sequence, to, short, long, version, destination, source, number, ieee, cluster, profile = (
            int(cell.replace(":", ""), 16 if ":" in cell else 0) if cell else None for cell in row
        )
        mac = zigbee.parse_mac(frame[:-2])
        nwk = zigbee.parse_nwk(mac.payload)
        assert fcs_ok in ("1", "True")
        assert (mac.sequence, mac.destination, mac.source) == (sequence, to, long if mac.long_source else short)
        if mac.long_source:  # ZigBee never does this, so tshark reads no further
            continue
        assert (nwk.version, nwk.destination, nwk.source, nwk.sequence) == (version, destination, source, number)
        assert nwk.source_ieee in (None, ieee)
        assert zigbee.parse_aps(nwk.payload, nwk.version) == (cluster, profile, [payload])


def test_reads_the_pcapng_that_tshark_writes(tmp_path):
    tshark_input, written = tmp_path / "in.pcap", tmp_path / "out.pcapng"
    tshark_input.write_bytes(pcap([OF_2006]))
    assert tshark(tshark_input, "zbee_nwk.src") == [["0x796f"]]
    subprocess.run(["tshark", "-r", tshark_input, "-F", "pcapng", "-w", written], capture_output=True, check=True)
    assert read("ieee802154", written.read_bytes())[0] == [EXPECTED]
