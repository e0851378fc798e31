"""A real outbox, ingest stage and worker, joined by a broker that stalls, drops and disconnects, on a made-up clock."""

import collections

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartward.bridge.margins import MARGIN_S
from heartward.bridge.outbox import Outbox
from heartward.bridge.selection import Batch
from heartward.ingest.directory import Directory
from heartward.ingest.receipts import Receipts
from heartward.ingest.stage import Ingest
from heartward.messages.encoding import decode, encode
from heartward.messages.findings import Findings
from heartward.messages.gateway import Channel, GatewayStatus, Receipt
from heartward.messages.pipeline import Readings, Topic
from heartward.worker.stage import Worker
from loadtest.memory_spool import MemorySpool
from tests.support.signals import SECOND_US, START_US, ecg_counts, in_pieces

TICK_S = 0.5
PLAY_S = 120
WELL = ecg_counts(PLAY_S)


def with_asystole(start_s, seconds=6):
    counts, arrest = WELL.copy(), slice(start_s * 250, (start_s + seconds) * 250)
    counts[arrest] = ecg_counts(seconds, arrest_at_s=0)
    return counts


class Path:
    """`trouble(now_s)` is "", "offline", "dropping", "stalled", "restarting", "deaf" or "refusing statuses"."""

    unsent = 0

    def __init__(self, counts, trouble):
        self.connected, self.queue, self.longest_queue_bytes = True, collections.deque(), 0
        self.spool, directory = MemorySpool(), Directory()
        directory.load({"d1": "g"}, [("d1", 0, None, "p1")])
        self.outbox, self.ingest = Outbox("g", self.spool, self), Ingest(directory)
        self.receipts, self.worker = Receipts(), Worker()
        self.samples = {Topic.READINGS: {}, Topic.BACKLOG: {}}
        self.found, self.messages, self.waited_s = set(), 0, 0
        pieces, was = in_pieces(counts, round(250 * TICK_S), patient=""), ""
        for tick in range(round((PLAY_S + 90) / TICK_S)):
            now_s, state = (tick + 1) * TICK_S, trouble(tick * TICK_S)
            self.connected = state != "offline"
            if tick < len(pieces):
                self.outbox.add(Batch([pieces[tick]]), now_s)
            if was == "restarting" != state and self.connected:
                self.outbox.confirm(Receipt(0), now_s)
            self._send(now_s, with_status=tick % 10 == 0 or was == "offline")
            if state in ("offline", "dropping", "restarting"):
                self.queue.clear()
            if state != "stalled":
                self._serve(now_s, state)
            self.longest_queue_bytes = max(self.longest_queue_bytes, sum(len(each) for _, each in self.queue))
            was = state

    def publish(self, topic, payload):
        self.queue.append((topic, payload))
        self.messages += topic != Channel.STATUS.topic("g")
        return True

    def _send(self, now_s, with_status):
        if not self.connected:
            self.outbox.disconnected(now_s)
            return
        if with_status:
            status = GatewayStatus(True, START_US + round(now_s * SECOND_US), waited_s=self.outbox.take_waited_s())
            self.publish(Channel.STATUS.topic("g"), encode(status))
            self.waited_s = max(self.waited_s, status.waited_s)
            self.outbox.asked(status.sent_us, now_s)
        self.outbox.send(now_s)

    def _serve(self, now_s, state):
        now_us, answers = START_US + round(now_s * SECOND_US), []
        while self.queue:
            if (asking := self.ingest.accept(*self.queue.popleft(), now_us)) and state != "refusing statuses":
                answers.append(Receipt(now_us, status_us=asking[1]))
        tick = self.ingest.take(1)
        self.receipts.add(tick, now_us)
        answers += [receipt for _, receipt in self.receipts.take_due(now_us)]
        for answer in answers if self.connected and state != "deaf" else ():
            self.outbox.confirm(answer, now_s)
        for record in tick.records:
            readings = decode(record.payload, Readings)
            for waveform in readings.waveforms:
                first = (waveform.start_us - START_US) // 4000
                self.samples[record.topic] |= dict(enumerate(waveform.as_counts()[:, 0].tolist(), first))
        for record in self.worker.process(tick.records):
            findings = decode(record.payload, Findings)
            self.found |= {(each.kind, findings.late) for report in findings.reports for each in report.conditions}

    def seconds(self, topic):
        return len(self.samples[topic]) / 250

    def arrived(self):
        everything = self.samples[Topic.READINGS] | self.samples[Topic.BACKLOG]
        return [everything[number] for number in sorted(everything)]


def during(*troubles):
    return lambda now_s: next((kind for kind, start_s, seconds in troubles if 0 <= now_s - start_s < seconds), "")


troubles = st.tuples(
    st.sampled_from(["offline", "dropping", "stalled", "restarting"]), st.integers(20, 90), st.integers(1, 40)
)


@settings(max_examples=40, deadline=None)
@given(first=troubles, second=troubles, after_s=st.integers(-6, 10))
def test_no_sample_and_no_short_asystole_is_lost(first, second, after_s):
    counts = with_asystole(first[1] + after_s)
    path = Path(counts, during(first, second))
    assert np.array_equal(path.arrived(), counts)
    kinds = {kind for kind, _ in path.found}
    assert "asystole" in kinds
    assert not kinds & {"vf", "vt"}
    assert path.spool.first_in_turn(1) == []


@pytest.mark.parametrize("start_s", [37, 39, 44, 46])
def test_an_event_across_the_edge_of_a_hole_is_found_late(start_s):
    path = Path(with_asystole(start_s), during(("offline", 40, 11)))
    assert ("asystole", True) in path.found
    assert path.seconds(Topic.BACKLOG) <= 11 + 2 * MARGIN_S + 3


def test_nothing_goes_twice_while_all_is_well():
    path = Path(WELL, during())
    assert (path.seconds(Topic.READINGS), path.seconds(Topic.BACKLOG)) == (PLAY_S, 0)
    assert (path.messages, path.found, path.waited_s) == (PLAY_S / TICK_S, set(), 0)


def test_a_slow_server_gets_fewer_messages_and_no_holes_and_hears_of_the_delay():
    path = Path(WELL, lambda now_s: "stalled" if now_s > 10 and now_s % 10 != 3 else "")
    assert (path.seconds(Topic.READINGS), path.seconds(Topic.BACKLOG)) == (PLAY_S, 0)
    assert path.messages < 0.7 * PLAY_S / TICK_S
    assert path.waited_s > 5


def test_the_queue_for_a_stalled_server_waits_in_the_spool():
    path = Path(WELL, during(("stalled", 10, 50)))
    assert path.longest_queue_bytes < 7 * 600  # seconds of signal, until a status is overdue
    assert np.array_equal(path.arrived(), WELL)


@pytest.mark.parametrize(("state", "from_s"), [("deaf", 0), ("refusing statuses", 10)])
def test_a_gateway_that_gets_no_answers_is_not_silenced(state, from_s):
    assert Path(WELL, during((state, from_s, 1000))).seconds(Topic.READINGS) == PLAY_S
