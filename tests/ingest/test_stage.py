import json

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.ingest.directory import Directory
from heartward.ingest.receipts import Receipts
from heartward.ingest.stage import Ingest, Tick
from heartward.messages.encoding import decode, encode
from heartward.messages.gateway import MAX_MESSAGE_BYTES, Channel, GatewayStatus, NodeStatus, Uplink
from heartward.messages.pipeline import MAX_RECORD_BYTES, DeadLetter, Readings, Topic, partition_of
from heartward.messages.readings import Measurement
from tests.support.signals import SECOND_US, START_US, waveform

LIVE = Channel.LIVE.topic("g1")
NOW_US = START_US + 10 * SECOND_US


def ingest(assignments=(("d1", 0, None, "p1"),)):
    directory = Directory()
    directory.load({"d1": "g1", "theirs": "g2"}, assignments)
    return Ingest(directory)


def uplink(*waveforms, sequence=1, measurements=()):
    return encode(Uplink(7, sequence, list(waveforms), list(measurements)))


def readings(tick, topic=Topic.READINGS):
    return [decode(record.payload, Readings) for record in tick.records if record.topic is topic]


def reasons(tick):
    return [decode(each.payload, DeadLetter).reason for each in tick.records if each.topic is Topic.DEAD_LETTERS]


def test_a_tick_is_one_record_for_each_partition():
    stage = ingest([(f"n{n}", 0, None, f"p{n}") for n in range(100)])
    for gateway in range(4):
        waveforms = [waveform([1] * 25, device=f"n{n}", patient="") for n in range(gateway, 100, 4)]
        stage.accept(Channel.LIVE.topic(f"ward{gateway}"), uplink(*waveforms), NOW_US)
    tick = stage.take(3)
    assert sorted(record.partition for record in tick.records) == [0, 1, 2]
    for record, batch in zip(tick.records, readings(tick), strict=True):
        assert {partition_of(each.patient, 3) for each in batch.waveforms} == {record.partition}
    assert sum(len(batch.waveforms) for batch in readings(tick)) == 100
    assert stage.take(3).records == []


@pytest.mark.parametrize(
    ("statuses", "transit_s"),
    [
        ([(0, 14), (0, 15), (0, 16)], 15),  # a queue in the broker
        ([(10, 15), (5, 15), (0, 15)], 15),  # and its only gateway
        ([(0, 0), (0, 0), (0, 40)], 0),  # one slow link
        ([(0, 3600)], 0),  # a clock that is yet to be set
        ([(1, 3600), (0, 0)], 0),
        ([(0, -5), (0, -5)], 0),
        ([(60, 15), (55, 15)], 0),
    ],
)
def test_readings_say_how_long_most_gateways_waited_and_their_statuses_took(statuses, transit_s):
    stage = ingest()
    for ago_s, took_s in statuses:
        received_us = NOW_US - ago_s * SECOND_US
        status = GatewayStatus(True, received_us - took_s * SECOND_US // 2, waited_s=took_s / 2)
        stage.accept(Channel.STATUS.topic("g1"), encode(status), received_us)
        stage.take(1)
    stage.accept(LIVE, uplink(waveform([1] * 25)), NOW_US)
    assert [batch.transit_us for batch in readings(stage.take(1))] == [transit_s * SECOND_US]


def test_samples_go_to_whoever_wore_the_device_at_their_time():
    stage = ingest([("d1", 0, START_US + SECOND_US, "before"), ("d1", START_US + 2 * SECOND_US, None, "after")])
    stage.accept(Channel.BACKLOG.topic("g1"), uplink(waveform(np.arange(750), patient="forged")), NOW_US)
    [batch] = readings(stage.take(1), Topic.BACKLOG)
    assert [(each.patient, each.as_counts()[0, 0], len(each)) for each in batch.waveforms] == [
        ("before", 0, 250),
        ("device:d1", 250, 250),
        ("after", 500, 250),
    ]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"counts": b"odd"}, "not whole samples"),
        ({"end_us": START_US}, "must last"),
        ({"fs": 500.0}, "do not last"),
        ({"fs": 1e9}, "<= 2000"),
        ({"scale": 0.0}, "scale"),
        ({"device": "a/b"}, "device id"),
        ({"signal": "ecg\0"}, "signal name"),
        ({"device": "theirs"}, "another gateway"),
        ({"start_us": START_US * 2, "end_us": START_US * 2 + SECOND_US}, "clock is wrong"),
    ],
)
def test_a_bad_waveform_is_set_aside_and_its_neighbour_goes_on(change, reason):
    stage, good = ingest(), waveform([1] * 250)
    stage.accept(LIVE, uplink(msgspec.structs.replace(good, **change), good), NOW_US)
    tick = stage.take(1)
    assert readings(tick)[0].waveforms == [good]
    [said] = reasons(tick)
    assert reason in said
    assert tick.uplinks == {("g1", 7): [1]}  # or the gateway would send it for ever


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        (LIVE, b"\xc1", "not a uplink/1"),
        (LIVE, bytes(MAX_MESSAGE_BYTES + 1), "over the limit"),
        (LIVE, msgspec.msgpack.encode({"type": "uplink/2"}), "uplink/2"),
        (LIVE, b"\x81\xa1x" + b"\x91" * 200_000, "not a uplink/1"),
        (LIVE, uplink(measurements=[Measurement("d1", "spo2", START_US, float("nan"))]), "not a measurement"),
        ("heartward/v1/g1/up/other", b"", "no such topic"),
        ("heartward/v1/g 1/up/live", uplink(), "gateway id"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_becomes_a_dead_letter_with_its_reason(topic, payload, reason):
    stage = ingest()
    stage.accept(topic, payload, NOW_US)
    tick = stage.take(1)
    assert reason in reasons(tick)[0]
    assert readings(tick) == []


@given(st.sampled_from(list(Channel)), st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), max_size=4))
def test_no_damage_to_a_message_raises(channel, damage):
    payload = bytearray(uplink(waveform([1] * 25), measurements=[Measurement("d1", "spo2", START_US, 97.0)]))
    for place, value in damage:
        payload[place % len(payload)] = value
    stage = ingest()
    stage.accept(channel.topic("g1"), bytes(payload), NOW_US)
    tick = stage.take(2)
    assert tick.records or tick.uplinks


def test_a_burst_is_split_to_fit_kafka():
    stage = ingest()
    for sequence in range(12):
        stage.accept(LIVE, uplink(*[waveform([1] * 2500)] * 45, sequence=sequence), NOW_US)
    tick = stage.take(1)
    assert max(len(record.payload) for record in tick.records) <= MAX_RECORD_BYTES
    assert sum(len(batch.waveforms) for batch in readings(tick)) == 12 * 45


def test_while_kafka_takes_nothing_uplinks_stay_with_their_gateway_and_json_is_kept():
    stage = ingest()
    for second in range(10):
        stage.accept(LIVE, uplink(waveform([1] * 25), sequence=second), NOW_US + second * SECOND_US)
    document = json.dumps({"device": "thermometer", "measurements": {"temperature": 37.2}}).encode()
    stage.accept(Channel.JSON.topic("g1"), document, NOW_US + 20 * SECOND_US)
    tick = stage.take(1)
    assert tick.uplinks == {("g1", 7): list(range(6))}
    assert [each.value for each in readings(tick)[0].measurements] == [37.2]


def test_a_status_announces_only_devices_that_are_free_or_its_own():
    stage = ingest()
    status = GatewayStatus(True, NOW_US, nodes=[NodeStatus(device) for device in ("d1", "new", "theirs")])
    assert stage.accept(Channel.STATUS.topic("g1"), encode(status), NOW_US) == ("g1", NOW_US)
    sightings = stage.take_sightings()
    assert [node.device for node in sightings.statuses["g1"][0].nodes] == ["d1", "new"]
    assert sightings.claims == {"new": "g1"}


@given(st.lists(st.lists(st.integers(0, 40), min_size=1), min_size=1))
def test_receipts_name_exactly_what_is_safe(ticks):
    receipts = Receipts()
    for sequences in ticks:
        receipts.add(Tick(uplinks={("g1", 7): sequences}), NOW_US)
    assert list(receipts.take_due(NOW_US)) == []
    [(_, receipt)] = receipts.take_due(NOW_US + 2 * SECOND_US)
    named = [sequence for first, last in receipt.ranges for sequence in range(first, last + 1)]
    assert named == sorted(set().union(*ticks))
