import contextlib
import sqlite3
import subprocess
import sys

import pytest

from heartward.bridge.answers import RESEND_AFTER_S
from heartward.bridge.outbox import Outbox
from heartward.bridge.selection import Batch
from heartward.bridge.spool import Spool
from heartward.errors import UserError
from heartward.messages.encoding import encode
from heartward.messages.gateway import MAX_MESSAGE_BYTES, Channel, Receipt
from heartward.messages.readings import Waveform
from tests.bridge.air import START_US
from tests.bridge.harness import Server


def batch(number, size=500, devices=1, **details):
    start_us = START_US + number * 1_000_000
    # Not ECG, whose margins have tests of their own.
    waveforms = [
        Waveform(f"d{n}", "resp", start_us, start_us + 1_000_000, 250, 1, 1, 0, bytes(size)) for n in range(devices)
    ]
    return Batch(waveforms, **details)


class Rig:
    def __init__(self, path, limit_bytes=10**8):
        self.spool, self.server = Spool(path, limit_bytes), Server(confirming=False)
        self.outbox = Outbox("demo", self.spool, self.server)

    def send(self, now_s):
        self.server.uplinks.clear()
        self.outbox.send(now_s)
        return [
            (channel, sequence)
            for channel, uplink in self.server.uplinks
            for sequence in range(uplink.sequence - uplink.merged, uplink.sequence + 1)
        ]

    def confirm(self, sent, now_s):
        sequences = [sequence for _, sequence in sent]
        self.outbox.confirm(Receipt(0, self.spool.id, [(min(sequences), max(sequences))]), now_s)


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path / "spool.db")
    with contextlib.closing(rig.spool):
        yield rig


def test_only_a_receipt_for_this_spool_trims_it(rig):
    for number in range(3):
        rig.outbox.add(batch(number), 0)
    assert rig.send(0) == [(Channel.LIVE, 1), (Channel.LIVE, 2), (Channel.LIVE, 3)]
    rig.outbox.confirm(Receipt(0, rig.spool.id + 1, [(1, 3)]), 1)
    rig.confirm([(None, 2)], 1)
    assert rig.send(RESEND_AFTER_S - 1) == []
    assert rig.send(RESEND_AFTER_S + 1) == [(Channel.BACKLOG, 1), (Channel.BACKLOG, 3)]


def test_urgent_goes_before_live_and_live_before_backlog(rig):
    rig.outbox.add(batch(0), 0)
    rig.outbox.add(batch(1, urgent=True), 0)
    rig.outbox.add(batch(2), 60)
    rig.outbox.add(batch(3, urgent=True), 60)
    assert rig.send(60) == [(Channel.LIVE, 4), (Channel.LIVE, 3), (Channel.BACKLOG, 2), (Channel.BACKLOG, 1)]


def test_a_crowded_socket_takes_only_what_is_urgent(rig):
    rig.server.unsent = 10
    rig.outbox.add(batch(0, live=False), 0)
    rig.outbox.add(batch(1), 0)
    rig.outbox.add(batch(2, urgent=True), 0)
    assert rig.send(0) == [(Channel.LIVE, 3)]


def test_the_window_grows_with_prompt_receipts_and_shrinks_with_slow_ones(rig):
    for number in range(600):
        rig.outbox.add(batch(number, live=False), 0)
    sizes, now_s = [], 0
    for delay_s in (0.1, 0.1, 0.1, 0.1, 3, 3, 3):
        sizes.append(len(sent := rig.send(now_s)))
        assert rig.send(now_s) == []
        rig.confirm(sent, now_s := now_s + delay_s)
    assert sizes[4] > 12 * sizes[0]
    assert sizes[6] < sizes[4] / 3


def test_a_large_tick_is_split(rig):
    rig.outbox.add(batch(0, size=5000, devices=200), 0)
    rig.send(0)
    uplinks = [uplink for _, uplink in rig.server.uplinks]
    assert max(len(encode(uplink)) for uplink in uplinks) <= MAX_MESSAGE_BYTES
    assert [each.device for uplink in uplinks for each in uplink.waveforms] == [f"d{n}" for n in range(200)]


def test_a_full_spool_gives_up_the_oldest_and_remembers_the_gap(tmp_path):
    rig = Rig(tmp_path / "spool.db", limit_bytes=1_000_000)
    rig.outbox.add(batch(0, urgent=True), 0)
    for number in range(1, 1000):
        rig.outbox.add(batch(number, size=3000, live=False), 0)
    rig.spool.close()
    assert (tmp_path / "spool.db").stat().st_size < 1_050_000
    rig = Rig(tmp_path / "spool.db", limit_bytes=1_000_000)
    urgent, oldest = rig.spool.first_in_turn(2)
    assert (urgent, rig.outbox.dropped) == (1, [(START_US + 1_000_000, START_US + (oldest - 1) * 1_000_000)])
    assert rig.outbox.used > 0.95
    rig.spool.close()


def test_a_full_disk_does_not_stop_live_data(rig):
    rig.spool._db.execute("PRAGMA max_page_count = 1")
    rig.outbox.add(batch(0, size=9000), 0)
    assert (rig.send(0), rig.outbox.used, rig.outbox.dropped) == ([(Channel.LIVE, 1)], 1.0, [])
    rig.server.connected = False
    rig.outbox.add(batch(1, size=9000), 0)
    assert rig.outbox.dropped == [(START_US + 1_000_000, START_US + 2_000_000)]


def test_the_spool_survives_kill_9(tmp_path):
    script = """
import os, pathlib, sys
from heartward.bridge.spool import Spool
spool = Spool(pathlib.Path(sys.argv[1]), 10**8)
for sequence in range(1, 51):
    spool.add(sequence, bytes([sequence]) * 999, False, 0, sequence)
os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "spool.db"]).returncode == -9
    with contextlib.closing(Spool(tmp_path / "spool.db", 10**8)) as spool:
        assert [spool.read(sequence).payload for sequence in range(1, 51)] == [bytes([n]) * 999 for n in range(1, 51)]
        assert (spool.last_sequence, spool.latest_us) == (50, 50)


def test_a_spool_that_is_in_use_or_is_another_file_is_refused_and_left_alone(rig, tmp_path):
    (tmp_path / "notes.txt").write_text("not a database" * 100)
    with contextlib.closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE precious (x)")
    for name, words in (
        ("spool.db", "another bridge"),
        ("notes.txt", "not a database"),
        ("other.db", "another program"),
    ):
        with pytest.raises(UserError, match=words):
            Spool(tmp_path / name, 10**8)
    assert (tmp_path / "notes.txt").read_text() == "not a database" * 100


def test_a_damaged_spool_is_set_aside(tmp_path):
    Spool(path := tmp_path / "spool.db", 10**8).close()
    path.write_bytes(path.read_bytes()[:100] + b"\xff" * 20_000)
    Spool(path, 10**8).close()
    assert len(list(tmp_path.glob("spool.db.damaged-*"))) == 1
