"""The simulation against cases whose answer is known without it."""

import math
import random
from statistics import fmean

import pytest

from heartward.simulation.planning.channel import BMac, Channel, Packet, PMac, Station
from heartward.simulation.planning.experiments import Network, Turns, star_stream, tree_turns, urgent_burst

FRAME_MS = (6 + 11 + 22) * 8 / 250
ACK_MS = 11 * 8 / 250
SENSE_MS, TURNAROUND_MS = 0.128, 0.192
FIRST_BACKOFF_MS = 16.5 * 0.3125


@pytest.mark.parametrize("access", [BMac(), PMac()])
def test_a_lone_sender_loses_nothing_and_waits_one_backoff(access):
    burst = urgent_burst(Network(nodes=1), access, 0, 5000, None, "seed")
    delay_ms = FIRST_BACKOFF_MS + SENSE_MS + TURNAROUND_MS + FRAME_MS
    assert burst.delivered == 1
    assert burst.delay_ms == pytest.approx(delay_ms, rel=0.02)
    assert burst.kbit_per_s == pytest.approx(160 / (delay_ms + TURNAROUND_MS + ACK_MS), rel=0.02)


@pytest.mark.parametrize("retries", [0, 1, 2])
def test_a_lone_sender_on_a_lossy_channel_fails_only_if_every_try_does(retries):
    burst = urgent_burst(Network(nodes=1, retries=retries, loss=0.4), BMac(), 0, 5000, None, "seed")
    assert burst.delivered == pytest.approx(1 - 0.4 ** (retries + 1), abs=0.02)


@pytest.mark.parametrize("offered", [0.5, 2, 8])
def test_a_saturated_channel_follows_the_formula_for_non_persistent_carrier_sense(offered):
    """Kleinrock and Tobagi's renewal argument, with the time of carrier sense added to each busy period."""
    channel, per_ms, until_ms = Channel(random.Random(1)), offered / FRAME_MS, 10_000
    intact = []

    def attempt():
        yield channel.clock.timeout(TURNAROUND_MS)
        intact.append((yield from channel.carry(FRAME_MS)))

    def arrivals():
        while True:
            yield channel.clock.timeout(channel.rng.expovariate(per_ms))
            if channel.was_clear():
                channel.clock.process(attempt())

    channel.clock.process(arrivals())
    channel.clock.run(until_ms)
    alone = math.exp(-per_ms * TURNAROUND_MS)
    cycle_ms = FRAME_MS + 2 * TURNAROUND_MS + SENSE_MS + alone / per_ms
    assert sum(intact) / until_ms == pytest.approx(alone / cycle_ms, rel=0.04)


def test_a_crowd_never_gets_more_through_than_the_channel_holds():
    burst = urgent_burst(Network(nodes=30), BMac(), 0, 30, None, "seed")
    assert 0 < burst.kbit_per_s + burst.background_kbit_per_s < 160 / (FRAME_MS + TURNAROUND_MS + ACK_MS)
    assert burst.delivered < 0.5


def test_a_repeat_after_a_lost_acknowledgement_is_delivered_once():
    channel = Channel(random.Random(1), loss=0.5)
    sender, receiver = Station(channel, BMac(), 7), Station(channel, BMac(), 7)
    received = []
    receiver.on_packet = received.append
    for _ in range(50):
        channel.clock.run(channel.clock.process(sender.send(Packet(22, channel.clock.now), receiver)))
    assert sender.sending_ms > 100 * FRAME_MS
    assert len({id(packet) for packet in received}) == len(received) >= 48


def test_the_others_keep_quiet_during_an_urgent_burst_under_pmac_only():
    def beside(access):
        return fmean(urgent_burst(Network(), access, 5, 30, None, str(run)).background_kbit_per_s for run in range(10))

    assert beside(PMac()) < beside(BMac()) / 10


def test_a_lone_streams_radio_time_is_that_of_one_exchange():
    stream = star_stream(Network(nodes=1), 100, "seed")
    assert stream.sending_ms == pytest.approx(FRAME_MS)
    assert stream.listening_ms == pytest.approx(FIRST_BACKOFF_MS + SENSE_MS + 2 * TURNAROUND_MS + ACK_MS, rel=0.03)


def test_turns_take_two_hops():
    stream = tree_turns(Network(nodes=3), Turns(idle_s=1), "seed")
    hop_ms = 3.5 * 0.32 + SENSE_MS + TURNAROUND_MS + (6 + 11 + 30) * 8 / 250
    assert stream.delivered > 0.9
    assert 2 * hop_ms < stream.delay_ms < 2 * hop_ms + 1.5
    assert Turns(routers=2, idle_s=5).watched(3) == 15 / 40
