import pytest

from heartward.radio.cyfi import CyFi
from heartward.radio.cyfi_log import CyFiLog
from heartward.radio.link import Joined, LinkSettings, Outcome, Packet
from heartward.radio.sensors.sensor import SensorSettings
from heartward.simulation.nodes import SystemDNode
from heartward.simulation.patients import SyntheticBody
from heartward.simulation.radios import CyFiHub
from tests.radio.feeding import read

ROW = "0x04B4\t0xF115\t8819DDC34222\t01\t00\t00\t01\t13\t01:09:10\t34"
EXPECTED = Packet("8819ddc34222-01", bytes([52]), -59.0, 4150)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("case", [str, str.lower, str.upper])
def test_the_published_row_however_it_is_saved(encoding, ending, case):
    text = case(ending.join(["VID\tPID\tSerial", ROW, "", ROW]))
    assert read("cyfi-log", text.encode(encoding))[0] == [EXPECTED] * 2


@pytest.mark.parametrize("row", [ROW.replace("\t", " "), '"0x04B4";"0xF115";8819DDC34222;1;0;0;1;13;1:09:10 AM;34'])
def test_a_row_that_went_through_a_spreadsheet(row):
    assert read("cyfi-log", f"{row}\n".encode())[0] == [EXPECTED]


@pytest.mark.parametrize(
    "times",
    [["11:59:50", "12:00:10", "12:59:50", "01:00:10"], ["23:59:50", "00:00:10", "00:59:50", "01:00:10"]],
)
def test_time_runs_on_across_noon_and_midnight(times):
    events, _ = read("cyfi-log", "".join(ROW.replace("01:09:10", time) + "\n" for time in times).encode())
    assert [event.time_s - events[0].time_s for event in events] == [0, 20, 3600, 3620]


def test_a_half_written_row_waits_for_its_end():
    log = CyFiLog(LinkSettings())
    assert log.receive(ROW[:-1].encode()) + log.finish() == []
    assert log.receive(b"4\r\n") == [EXPECTED]


def test_rows_that_hold_no_packet():
    empty, other = ROW.replace("00\t00\t01", "81\tFF\t01"), ROW.replace("00\t00\t01", "86\t00\t01")
    events, tally = read("cyfi-log", "\n".join([empty, other, ROW + " 35", "x" * 5000, ROW, ""]).encode())
    assert (events, tally.frames, tally.corrupt) == ([EXPECTED], 3, 2)


class Bench:
    """A hub and the link that polls it, in simulated time. An exchange of reports takes 5 ms."""

    def __init__(self, nodes, interval_s):
        settings = SensorSettings(interval_s=interval_s)
        self.nodes = [SystemDNode(SyntheticBody(seed=number), number, settings) for number in range(nodes)]
        self.hub, self.now_s = CyFiHub(self.nodes), 0.0
        self.link = CyFi(self.hub.settings)

    def run(self, seconds):
        events = []
        for _ in range(round(seconds / 0.005)):
            self.now_s += 0.005
            self.hub.advance(self.now_s)
            self.link.poll(self.now_s)
            self.hub.hear(b"".join(self.link.outgoing))
            self.link.outgoing.clear()
            events += self.link.receive(bytes(self.hub.output))
            self.hub.output.clear()
        return events


def test_polling_keeps_the_queue_from_overflowing():
    bench = Bench(nodes=60, interval_s=1)
    for index, node in enumerate(bench.nodes):
        node.last_s = index / 60
    assert len(bench.run(6.0)) > 280
    assert bench.hub.overflowed == 0


def test_a_downlink_is_confirmed_when_the_node_next_reports():
    bench = Bench(nodes=1, interval_s=10)
    bench.run(2)
    bench.link.send(5, bench.hub.address(bench.nodes[0]), b"\x03")
    assert bench.run(8) == []
    assert bench.run(2)[1] == Outcome(5, "confirmed")
    assert len(bench.run(9)) == 3


def test_unbind_and_bind():
    bench = Bench(nodes=2, interval_s=100)
    address = bench.hub.address(bench.nodes[1])
    bench.link.unbind(1, address)
    assert (bench.run(0.5), bench.nodes[1].joined) == ([Outcome(1, "confirmed")], False)
    bench.link.permit_join(2, 30)
    assert [event for event in bench.run(2) if not isinstance(event, Packet)] == [
        Outcome(2, "confirmed"),
        Joined(address, "hub"),
    ]


def test_stray_bytes_cost_one_exchange_at_most():
    bench = Bench(nodes=1, interval_s=1)
    bench.run(1.5)
    bench.hub.output += b"\xff" * 17
    assert len(bench.run(3)) == 3
    assert bench.link.tally.corrupt == 1
