"""A node, its radio and the bridge's decoding of it, in simulated time."""

import itertools
import random

import numpy as np

from heartward.bridge.device import Device, Memory
from heartward.bridge.selection import Batch
from heartward.messages.checks import waveform_problem
from heartward.radio.link import Packet
from heartward.radio.links import RADIOS
from heartward.radio.sensors.sensor import SensorSettings

START_US = 1_800_000_000_000_000
TICK_S = 0.25


def transmit(radio, seconds, rate=1.0, jitter_s=0.004, stalls=(), read_every_s=0.0, settings=None):
    """The node's clock runs at `rate`. Nothing is read during a stall, and then everything at once."""
    node, pick = radio.nodes[0], random.Random(1)
    node.sent = []
    configured = (settings or node.settings).over(SensorSettings(sensor=node.sensor_name))
    link, device = RADIOS[radio.name](radio.settings), Device("d", Memory("p", "", configured), 0)
    batch, now_s, tick_s = Batch(), 0.0, TICK_S
    while (due_s := radio.due_s) <= seconds:
        radio.advance(due_s)
        arrival_s = due_s / rate + pick.expovariate(1 / jitter_s)
        arrival_s += -arrival_s % read_every_s if read_every_s else 0
        now_s = max([now_s, arrival_s, *(end_s for start_s, end_s in stalls if start_s <= arrival_s < end_s)])
        while tick_s < now_s:
            device.take(batch, START_US + round(tick_s * 1e6))
            tick_s += TICK_S
        for event in link.receive(bytes(radio.output)):
            if isinstance(event, Packet):
                device.receive(event.payload, START_US + round(now_s * 1e6))
        radio.output.clear()
    device.take(batch, START_US + round(now_s * 1e6), final=True)
    assert not any(map(waveform_problem, batch.waveforms))
    return batch.waveforms, device


def joined(waveforms):
    return np.concatenate([waveform.as_counts() for waveform in waveforms])


def is_unbroken(waveforms):
    return all(earlier.end_us == later.start_us for earlier, later in itertools.pairwise(waveforms))
