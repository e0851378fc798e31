import json
import struct
import subprocess
import sys

import pytest
from click.testing import CliRunner

from heartward.cli.decode import command
from heartward.errors import UserError
from heartward.radio import xbee
from heartward.simulation import nodes, radios
from heartward.simulation.patients import SyntheticBody
from tests.radio.feeding import pcap, with_fcs
from tests.radio.test_cyfi import ROW
from tests.radio.test_ieee802154 import TO_COORDINATOR, TO_ROUTER
from tests.radio.test_znp import INCOMING


def decode(radio, data, *flags):
    result = CliRunner().invoke(command, ["--radio", radio, *flags, "-"], input=data, catch_exceptions=False)
    return [json.loads(line) for line in result.stdout.splitlines()], result.stderr


def values(records, signal, device=None):
    return [
        v for each in records if each["signal"] == signal and device in (None, each["device"]) for v in each["values"]
    ]


@pytest.mark.parametrize("escaped", [False, True])
def test_the_escape_mode_and_each_devices_sensor_are_recognised(escaped):
    kinds = (nodes.SystemENode, nodes.SystemBNode, nodes.NativeNode, nodes.NoninNode)
    radio = radios.XBeeCoordinator([kind(SyntheticBody(), n) for n, kind in enumerate(kinds)], escaped=escaped)
    for node in radio.nodes:
        node.sent = []
    radio.advance(2)
    records, notes = decode("xbee", b"\x7e\x00noise" + bytes(radio.output))
    for node in radio.nodes:
        signal = "pleth" if isinstance(node, nodes.NoninNode) else "ecg"
        assert values(records, signal, radio.address(node)) == [int(v) for each in node.sent for v in each[:, 0]]
    assert (values(records, "battery"), len(values(records, "spo2"))) == ([3.0, 3.0], 6)
    assert "1 corrupt stretches, of 7 bytes" in notes


def test_the_published_examples():
    assert decode("ieee802154", pcap([TO_ROUTER, TO_COORDINATOR]))[0] == [
        {"device": "01", "signal": "ecg", "values": [0x17E], "fs": 250, "time_s": 100}
    ]
    assert decode("cyfi-log", ROW.encode("utf-16"))[0] == [
        {"device": "8819ddc34222-01", "signal": "heart_rate", "values": [52], "time_s": 4150, "rssi_dbm": -59}
    ]
    records, _ = decode("nonin", bytes.fromhex("01 81 80 01 03  01 80 82 02 05  01 80 85 61 67"))
    assert [values(records, signal) for signal in ("pleth", "heart_rate", "spo2")] == [[128, 130, 133], [130], [97]]
    assert "1 payloads were skipped" in decode("znp", bytes.fromhex(INCOMING))[1]


@pytest.mark.parametrize("radio", ["xbee", "ieee802154"])
@pytest.mark.parametrize("kind", [nodes.SystemBNode, nodes.SystemENode])
@pytest.mark.parametrize("first", [[512] * 25, [513] * 25, [0x1B2, *range(500, 524)]])
def test_ecg_that_resembles_another_payload_is_still_ecg(radio, kind, first):
    node = kind(SyntheticBody(), 1)
    packets = [each[: node.samples] for each in (first, list(range(400, 425)), [257] * 25, list(range(600, 625)))]
    battery = bytes(2) if kind is nodes.SystemENode else b""
    payloads = [struct.pack(f"<{len(each)}H", *each) + battery for each in packets]
    if radio == "xbee":
        capture = b"".join(xbee.encode_frame(b"\x90" + bytes(11) + payload) for payload in payloads)
    else:
        sniffer = radios.Sniffer([node])
        capture = pcap([sniffer.frame(node, payload) for payload in payloads])
    records, _ = decode(radio, capture)
    assert [(each["signal"], each["values"]) for each in records] == [("ecg", each) for each in packets]


def test_several_records_of_system_a_in_one_sniffed_frame():
    more = bytes.fromhex("01 01 01 7F  01 02 00 48")
    records, _ = decode("ieee802154", pcap([with_fcs(each[:-2] + more) for each in (TO_ROUTER, TO_COORDINATOR)]))
    assert (values(records, "ecg"), values(records, "heart_rate")) == ([0x17E, 0x17F], [72])


def test_a_missing_value_is_null():
    records, _ = decode("nonin", bytes.fromhex("01 89 00 03 8D  01 88 00 7F 08  01 88 00 7F 08"))
    assert [values(records, signal) for signal in ("heart_rate", "spo2")] == [[None], [None]]


@pytest.mark.parametrize(("order", "flags"), [("<", []), (">", ["--big-endian"])])
def test_each_of_three_channels_has_its_line(order, flags):
    records, _ = decode("trf6900", struct.pack(order + "10H", *range(1, 10), 0xFFF), *flags)
    assert [(each["lead"], each["values"]) for each in records] == [(0, [1, 4, 7]), (1, [2, 5, 8]), (2, [3, 6, 9])]


def test_the_wrong_kind_of_file_gets_a_hint():
    assert "baud rate" in decode("xbee", bytes(range(256)))[1]
    with pytest.raises(UserError, match="neither pcap nor pcapng"):
        decode("ieee802154", ROW.encode())


def test_a_gateway_needs_none_of_the_extras():
    script = """
import sys
import heartward.cli.bridge, heartward.cli.decode, heartward.bridge.service, heartward.bridge.check
import heartward.transport.mqtt, heartward.cli.simulate, heartward.simulation.ward
print(*{"numba", "scipy", "wfdb", "faust", "fastapi", "psycopg", "aiokafka"} & sys.modules.keys())
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"
