"""A node that triages, its radio packets, and the gateway's relay."""

import contextlib
import itertools
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.bridge.device import Device, Memory
from heartward.bridge.relay import Relay
from heartward.bridge.selection import Batch, Everything
from heartward.messages.deflating import inflate
from heartward.messages.encoding import decode, encode
from heartward.messages.findings import Condition, Report
from heartward.messages.gateway import Uplink
from heartward.radio.sensors.sensor import BadPayload, SensorSettings
from heartward.radio.sensors.system_b_triage import Assembler, Lane, Parcel, clock_packet, parcel_packets
from heartward.simulation.triaging_node import OWN_NAME, TriagingNode
from tests.support.signals import in_pieces, waveform
from tests.support.triage import at, ecg, fetch, samples_between, waveforms_of

TICK_US = 200_000


class Radio:
    """A node whose clock starts at zero, behind a relay whose clock does not."""

    def __init__(self, counts, room):
        self.node, self.room, self.loses = TriagingNode(), room, lambda payload: False
        self.device = Device("d1", Memory("port", "1", SensorSettings(sensor="system-b-triage")), 0)
        down = SimpleNamespace(send=lambda token, address, payload: self.node.receive(payload))
        port = SimpleNamespace(is_open=True, ask=lambda action: action(down))
        self.relay = Relay(SimpleNamespace(devices={"d1": self.device}, ports={"port": port}), Everything())
        self._ticks = iter(in_pieces(counts, 50, 0, device=OWN_NAME, patient=""))
        self.heard = []

    def run(self, seconds, command=None):
        result = None
        for tick in itertools.islice(self._ticks, seconds * 5):
            now_us = at(0) + tick.end_us
            self.node.measure([tick], tick.end_us)
            for payload in itertools.filterfalse(self.loses, self.node.packets(self.room)):
                self.relay.hear(self.device, payload, now_us)
            for batch in self.relay.select(Batch(), now_us):
                inflate(batch.waveforms)
                self.heard.append((now_us, batch))
                if batch.on_safe:
                    batch.on_safe()
            result = command and self.relay.fetch(command)
        return result

    @property
    def waveforms(self):
        return waveforms_of(batch for _, batch in self.heard)


def test_a_quiet_period_is_fetched_from_the_node_on_the_gateways_clock():
    counts = ecg(90)
    radio = Radio(counts, room=20)
    radio.run(60)
    assert not radio.waveforms
    assert radio.run(15, fetch(10, 50)).state == "confirmed"
    assert samples_between(radio.waveforms, at(10), at(50)) == counts[2500:12500].tolist()
    assert {each.device for each in radio.waveforms} == {"d1"}
    assert "no longer held" in radio.run(5, fetch(-100, -50, number=2)).detail


def test_a_fetch_that_loses_a_packet_is_not_called_complete():
    radio = Radio(ecg(60), room=20)
    radio.run(40)
    radio.loses = lambda payload: payload[:3] == bytes([0xB0 + 2 * Lane.FETCHED, 2, 1])
    assert "lost on the radio" in radio.run(15, fetch(10, 30)).detail


def test_an_alarm_and_its_ecg_overtake_a_long_fetch_on_a_slow_radio():
    counts = ecg(360, ("vf", 320, 360))
    radio = Radio(counts, room=4)
    radio.run(310)
    assert radio.run(40, fetch(0, 300)).state == "sent"
    heard_us, condition = next(
        (now_us, each) for now_us, batch in radio.heard for report in batch.reports for each in report.conditions
        if each.kind == "vf"
    )  # fmt: skip
    assert heard_us - condition.raised_us <= 2 * TICK_US
    urgent = waveforms_of(batch for _, batch in radio.heard if batch.urgent)
    assert samples_between(urgent, at(315), at(345)) == counts[315 * 250 : 345 * 250].tolist()


@given(st.lists(st.integers(1, 400), min_size=4, max_size=4), st.randoms())
def test_parcels_survive_interleaved_lanes_and_repeated_packets(lengths, random):
    parcels = {lane: Parcel([waveform(range(length))]) for lane, length in zip(Lane, lengths, strict=True)}
    waiting = [parcel_packets(parcel, lane, 7) for lane, parcel in parcels.items()]
    assembler, whole = Assembler(), []
    while waiting := [packets for packets in waiting if packets]:
        payload = random.choice(waiting).pop(0)
        whole += filter(None, (assembler.add(payload) for _ in range(random.randint(1, 2))))
    assert sorted(whole, key=lambda each: each[0]) == list(parcels.items())


@given(st.lists(st.tuples(st.integers(0xAF, 0xB9), st.integers(0, 1), st.integers(0, 1), st.binary(max_size=80))))
def test_garbage_gives_no_parcel_and_does_not_spoil_the_next(packets):
    assembler, parcel = Assembler(), Parcel([waveform([1, 2])])
    for *header, body in packets:
        with contextlib.suppress(BadPayload):
            assert assembler.add(bytes(header) + body) is None
    assert [assembler.add(payload) for payload in parcel_packets(parcel, Lane.URGENT, 2)][-1] == (Lane.URGENT, parcel)


@pytest.mark.parametrize(
    "report",
    [
        Report("b", 10**17 // 20, True, None, 1, 0, None, [], b"odd"),
        Report("b", 0, True, None, 1, 0, None, [], b""),
        Report("b", 7 * 10**15, True, None, 1, 0, None, [Condition("vf", 7 * 10**15, 0)], b""),
    ],
)
def test_a_nodes_bad_report_is_counted_and_cannot_spoil_an_uplink(report):
    radio = Radio([], room=0)
    for payload in [clock_packet(3 * 10**15), *parcel_packets(Parcel(reports=[report]), Lane.REPORTS, 1)]:
        radio.relay.hear(radio.device, payload, at(0))
    for batch in radio.relay.select(Batch(), at(0)):
        decode(encode(Uplink(1, 1, reports=batch.reports)), Uplink)
    assert radio.device.corrupt == 1
