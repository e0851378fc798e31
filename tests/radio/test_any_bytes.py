import pickle
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.radio.link import LinkSettings
from heartward.radio.links import RADIOS
from tests.radio import fuzz
from tests.radio.feeding import feed, pcap

EDITS = st.lists(st.tuples(st.integers(0, 400), st.integers(0, 4), st.binary(max_size=6)), max_size=6)


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_damaged_input(target):
    seeds = fuzz.seeds(target)

    @given(st.sampled_from(seeds), EDITS)
    def check(data, edits):
        for at, removed, inserted in edits:
            data = data[:at] + inserted + data[at + removed :]
        fuzz.run(target, data)

    check()


@pytest.mark.parametrize("name", sorted(RADIOS.keys() - {"cyfi"}))
@pytest.mark.parametrize("pattern", [b"\x7e\x01\x00", b"\xfe\xfa\x44", b"\xff\x0f\xff", b"\x01", b"0 ", None])
def test_a_flood_is_forgotten_and_the_next_good_frame_is_found(name, pattern):
    radio = RADIOS[name](LinkSettings())
    flood = pattern * (30_000 // len(pattern)) if pattern else random.Random(1).randbytes(30_000)
    radio.receive(pcap([]) if name == "ieee802154" else b"")
    for at in range(0, len(flood), 1000):
        radio.receive(flood[at : at + 1000])
    assert len(pickle.dumps({key: value for key, value in vars(radio).items() if key != "_words"})) < 4000
    assert radio.tally.skipped_bytes > (9000 if name == "cyfi-log" else 25_000)  # a log counts only its ASCII
    before = radio.tally.frames
    feed(radio, [b"\n", fuzz.seeds(f"link-{name}")[0][1:]])
    assert radio.tally.frames >= before + 2
