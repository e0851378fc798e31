"""Plays a patient through each way of running a node, to find the radio time that it really needs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heartward.ecg.published import PublishedAnalyzer, system_b
from heartward.ecg.results import VENTRICULAR
from heartward.errors import UserError
from heartward.messages.readings import COUNT, MISSING, Waveform
from heartward.radio.sensors.system_b_triage import Assembler
from heartward.simulation.patients import Body, Series
from heartward.simulation.planning.energy import EnergyModel, Mode, Traffic
from heartward.simulation.planning.experiments import Network, Turns
from heartward.simulation.planning.study import check_network, check_traffic
from heartward.simulation.triaging_node import MAX_WAITING_PACKETS, OWN_NAME, TriagingNode

MV_PER_COUNT = 0.005
SHORTEST_S, LONGEST_S = 10, 48 * 3600
CYCLE_S = (system_b.BEFORE + system_b.AFTER) / system_b.FS


class _Needs(NamedTuple):
    own: Traffic
    own_share: float
    b_share: float


def _seconds(body: Body, fs: float, duration_s: int) -> Iterator[tuple[Series, int, int]]:
    """Each second's millivolts, with its start and end in microseconds."""
    for second in range(duration_s):
        first, last = round(second * fs), round((second + 1) * fs)
        yield body.ecg(np.arange(first, last) / fs), round(1e6 * first / fs), round(1e6 * last / fs)


def _needs(body: Body, fs: float, duration_s: int) -> _Needs:
    node, assembler = TriagingNode(memory_bytes=100_000), Assembler()
    rule = PublishedAnalyzer("b-distance", fs)
    beats = []
    packets = size = samples = 0
    for millivolts, start_us, end_us in _seconds(body, fs, duration_s):
        if len(found := rule.push(millivolts).beats):
            beats.append(found)
        counts = np.nan_to_num(np.clip(np.rint(millivolts / MV_PER_COUNT), -32767, 32767), nan=MISSING).astype(COUNT)
        node.measure([Waveform(OWN_NAME, "ecg", start_us, end_us, fs, 1, MV_PER_COUNT, 0, counts.tobytes())], end_us)
        for payload in node.packets(MAX_WAITING_PACKETS):
            packets, size = packets + 1, size + len(payload)
            if whole := assembler.add(payload):
                samples += sum(map(len, whole[1].waveforms))
    cycles = np.concatenate([*beats, rule.finish().beats])
    abnormal_s = cycles["t"][cycles["label"] == VENTRICULAR]
    # Cycles overlap at any rate over 50 a minute, and no sample is sent twice.
    covered_s = np.minimum(np.diff(abnormal_s, prepend=-np.inf), CYCLE_S).sum()
    return _Needs(Traffic(packets / duration_s, size / duration_s), samples / fs / duration_s, covered_s / duration_s)


def compare_modes(body: Body, duration_s: float, network: Network, turns: Turns, cpu_active: float) -> list[Mode]:
    """The node has one lead, which it samples at the network's rate."""
    check_network(network, turns)
    check_traffic("streaming from every node", network.nodes * network.packets_per_s, network.star_bytes)
    if not 0 <= cpu_active <= 1:
        raise UserError(f"the processor's active time is a share from 0 to 1, not {cpu_active:g}")
    if not SHORTEST_S <= duration_s <= LONGEST_S:
        raise UserError(
            f"the recording must last from {SHORTEST_S} s to {LONGEST_S // 3600} hours, not {duration_s:.0f} s"
        )
    model, needs = EnergyModel(network, cpu_active), _needs(body, network.sample_rate, int(duration_s))
    b_share = min(1.0, needs.b_share)
    return [
        Mode("streaming_always_on", "Streaming, radio always on", model.always_listening(), 1.0),
        Mode("streaming", "Streaming, radio on only to send", model.streaming(), 1.0),
        Mode("turns", f"Turns, one node of {network.nodes}", model.turns(turns), turns.watched(network.nodes)),
        Mode("triage", "Triage, our analyser", model.triage(needs.own), needs.own_share),
        Mode("triage_b", "Triage, B's distance rule", model.triage(model.part_of_stream(b_share)), b_share),
    ]
