import re
import struct
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.messages.readings import MISSING
from heartward.radio.link import Unsupported
from heartward.radio.sensors import SENSORS
from heartward.radio.sensors.sensor import BadPayload, Samples, SensorSettings, Value
from heartward.simulation.nodes import NoninNode
from heartward.simulation.patients import SyntheticBody

DOCS = Path(__file__).parents[2] / "docs" / "devices.md"


def sensor(name, **settings):
    return SENSORS[name](SensorSettings(**settings))


def counts(*values):
    return struct.pack(f"<{len(values)}h", *values)


def documented(label):
    return bytes.fromhex(re.search(rf"\| {re.escape(label)} \| `([0-9A-F ]+)` \|", DOCS.read_text())[1])


def test_system_e():
    ecg = Samples("ecg", counts(*range(25)), 250.0)
    assert sensor("system-e").decode(counts(*range(25), 2980)) == [ecg, Value("battery", 2.98)]
    assert sensor("system-e", big_endian=True).decode(struct.pack(">26H", *range(25), 0)) == [ecg]


@pytest.mark.parametrize(("payload", "advice"), [(bytes(51), "52 were expected"), (b"\x01\xf4" * 26, "big_endian")])
def test_a_payload_that_does_not_fit_says_why(payload, advice):
    with pytest.raises(BadPayload, match=advice):
        sensor("system-e").decode(payload)


def test_systems_b_c_and_d():
    assert sensor("system-b").decode(counts(*range(10))) == [Samples("ecg", counts(*range(10)), 250.0)]
    assert sensor("system-c", fs=500).decode(counts(*range(9))) == [Samples("ecg", counts(*range(9)), 500, 3)]
    assert sensor("system-c").mv_per_count == pytest.approx(0.001285, abs=1e-6)
    assert [sensor("system-d").decode(bytes([rate]))[0].value for rate in (0x34, 0)] == [52, None]


def test_system_a():
    assert sensor("system-a").decode(bytes.fromhex("01 01 01 7E")) == [Samples("ecg", counts(0x17E), 250.0)]
    assert sensor("system-a").decode(bytes.fromhex("07 04 00 80  07 02 00 48  07 03 00 7F")) == [
        Samples("pleth", counts(128), 75.0),
        Value("heart_rate", 72),
        Value("spo2", None),
    ]


def test_the_documented_examples_of_our_payload():
    native = sensor("heartward")
    assert native.decode(documented("ECG, one lead, from sample 500, 250 Hz: 16, -2, missing")) == [
        Samples("ecg", counts(16, -2, MISSING), 250.0, 1, 500)
    ]
    assert native.decode(documented("Battery 2.98 V, 36.75 °C, SpO2 cannot be measured")) == [
        Value("battery", 2.98),
        Value("temperature", 36.75),
        Value("spo2", None),
    ]
    assert native.encode("sampling", {"fs": 500, "bits": 12}) == documented("Sample at 500 Hz and 12 bits")
    assert native.encode("text", {"text": "Rest"}) == documented('Show "Rest"')


def test_commands_that_a_sensor_lacks_are_refused():
    assert sensor("system-d").encode("interval", {"seconds": 20}) == b"\x14"
    with pytest.raises(Unsupported, match="takes interval, and not text"):
        sensor("system-d").encode("text", {"text": "x"})


def test_a_change_of_resolution_keeps_the_millivolts():
    before = sensor("system-c")
    after = SENSORS["system-c"](before.after("sampling", {"fs": 500, "bits": 10}))
    assert (after.fs, (700 - after.zero) * after.mv_per_count) == (500, (2800 - before.zero) * before.mv_per_count)


def values(readings):
    return [tuple(reading) for reading in readings if isinstance(reading, Value)]


@pytest.mark.parametrize("size", [1, 15])
def test_the_nonin_example(size):
    data, nonin = bytes.fromhex("01 81 80 01 03  01 80 82 02 05  01 80 85 61 67"), sensor("nonin")
    nonin.verbatim = True
    readings = [reading for at in range(0, 15, size) for reading in nonin.decode(data[at : at + size])]
    assert b"".join(each.counts for each in readings if isinstance(each, Samples)) == counts(0x80, 0x82, 0x85)
    assert values(readings) == [("pulse", 130), ("spo2", 97)]


def played(node, seconds):
    return b"".join(payload for _ in range(15 * seconds) for payload in node.emit())


def test_a_finger_that_is_out_is_not_a_held_reading():
    node, nonin = NoninNode(SyntheticBody(), 1), sensor("nonin")
    before = values(nonin.decode(played(node, 3)))
    assert len(before) == 6
    assert all(60 < value < 100 for _, value in before)
    node.finger_in = False
    pleth, *after = nonin.decode(played(node, 1))
    assert (values(after), set(struct.unpack("75h", pleth.counts))) == ([("pulse", None), ("spo2", None)], {MISSING})


@given(st.integers(0, 500), st.integers(1, 60))
def test_lost_oximeter_bytes_never_give_a_wrong_value(at, count):
    data = played(NoninNode(SyntheticBody(), 1), 3)
    truth = sensor("nonin")
    truth.verbatim = True
    assert set(values(sensor("nonin").decode(data[:at] + data[at + count :]))) <= set(values(truth.decode(data)))
