import json

import numpy as np
import pytest

from heartward.messages.encoding import BadMessage
from heartward.messages.json_readings import parse_json

NOW_S = 1_800_000_000


def parse(**fields):
    return parse_json(json.dumps({"device": "d", **fields}).encode(), NOW_S * 1_000_000)


def ecg(values, **more):
    return {"time": NOW_S - 60, "waveforms": [{"signal": "ecg", "fs": 250, "values": values} | more]}


def test_measurements_of_every_kind():
    given = {"temperature": 36.8, "glucose": 95, "posture": "lying", "fall": True, "spo2": None, "latitude": -33.9}
    _, found = parse(measurements=given)
    assert {each.signal: each.value for each in found} == given
    assert {each.time_us for each in found} == {NOW_S * 1_000_000}


@pytest.mark.parametrize("time", ["2027-01-15T08:59:58.5+01:00", NOW_S - 1.5])
def test_a_given_time(time):
    assert parse(time=time, measurements={"pulse": 60})[1][0].time_us == NOW_S * 1_000_000 - 1_500_000


def test_a_long_waveform_becomes_pieces_that_join():
    first, second = parse(**ecg([[120, -3], None, [None, 7]] * 1000, unit="uV"))[0]
    assert (first.end_us, second.end_us - first.start_us, len(first)) == (second.start_us, 12_000_000, 2500)
    np.testing.assert_allclose(first.as_values()[:3], [[0.12, -0.003], [np.nan] * 2, [np.nan, 0.007]], rtol=1e-6)


def test_other_waveforms_keep_their_values():
    (pleth,) = parse(**ecg([0.5, 254.25], signal="pleth", fs=75))[0]
    np.testing.assert_allclose(pleth.as_values()[:, 0], [0.5, 254.25], rtol=1e-6)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "neither"),
        ({"device": "a/b", "measurements": {"pulse": 1}}, "device must be"),
        ({"measurements": {"Pulse": 1}}, "signal 'Pulse'"),
        ({"measurements": {"temperature": 98.6}}, "Celsius"),
        ({"measurements": {"spo2": "97"}}, "must be a number"),
        ({"measurement": {"pulse": 1}}, "unknown field `measurement`"),
        ({"time": NOW_S * 1000, "measurements": {"pulse": 1}}, "in seconds"),
        ({"time": 12, "measurements": {"pulse": 1}}, "set the device's clock"),
        ({"time": "2027-01-15T08:00:00", "measurements": {"pulse": 1}}, "timezone"),
        (ecg([1]) | {"time": None}, "needs the time"),
        (ecg([512, 700]), "not in millivolts"),
        (ecg([1], fs=50), "from 100 to 1000"),
        (ecg([[1, 2], 3]), "same number of leads"),
        (ecg([0.1] * 60_000), "over the limit"),
    ],
)
def test_a_refusal_says_why(fields, words):
    with pytest.raises(BadMessage, match=words):
        parse(**fields)
