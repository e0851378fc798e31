"""What a node with system B's currents spends, given the time for which each of its parts is on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from heartward.simulation.planning.channel import airtime_ms
from heartward.simulation.planning.experiments import SAMPLE_BYTES, Network, Stream, Turns, star_stream, tree_turns

VOLTS = 3.0
CPU_ACTIVE_MA, CPU_IDLE_MA = 8.0, 3.2
LEDS_MA, SENSOR_MA = 2.2, 0.69
RECEIVE_MA, TRANSMIT_MA = 7.03, 8.47
READ_MA, WRITE_MA = 6.24, 18.4
JOULES_PER_MAH = VOLTS * 3.6
# B gives no times for its memory. These are of the AT45DB041 flash in the motes that its currents describe.
PAGE_BYTES, WRITE_PAGE_S, READ_PAGE_S = 264, 0.0129, 0.000565
# B's streaming node spends a stated 11.9 J an hour on its LEDs, which is half of the time.
PUBLISHED_LEDS = 11.9 / (LEDS_MA * JOULES_PER_MAH)
# Nor does B say how busy its processor is. This one share is solved from its figure for triage with nothing to send.
CPU_ACTIVE = 0.34
SIMULATED_PACKETS = 1000


@dataclass(frozen=True)
class Duty:
    """The share of the time for which each part is on."""

    cpu_active: float = CPU_ACTIVE
    sensor: float = 1.0
    leds: float = 0.0
    receive: float = 0.0
    transmit: float = 0.0
    read: float = 0.0
    write: float = 0.0

    @property
    def milliamps(self) -> float:
        return (
            CPU_IDLE_MA + (CPU_ACTIVE_MA - CPU_IDLE_MA) * self.cpu_active
            + SENSOR_MA * self.sensor + LEDS_MA * self.leds
            + RECEIVE_MA * self.receive + TRANSMIT_MA * self.transmit
            + READ_MA * self.read + WRITE_MA * self.write
        )  # fmt: skip

    @property
    def joules_per_hour(self) -> float:
        return self.milliamps * JOULES_PER_MAH

    def days(self, battery_mah: float) -> float:
        return battery_mah / self.milliamps / 24


class Traffic(NamedTuple):
    packets_per_s: float
    bytes_per_s: float  # of payload


class Mode(NamedTuple):
    name: str
    title: str
    duty: Duty
    ecg_sent: float  # the share of the ECG that goes up


class EnergyModel:
    """Takes the radio's time for each packet from a simulation of `network`, with its backoffs and retries."""

    def __init__(self, network: Network, cpu_active: float = CPU_ACTIVE) -> None:
        self._network, self._base = network, Duty(cpu_active=cpu_active)
        self._star = star_stream(network, SIMULATED_PACKETS / network.packets_per_s / network.nodes + 10, "energy")
        self.streamed = Traffic(network.packets_per_s, network.packets_per_s * network.star_bytes)

    def streaming(self) -> Duty:
        """The radio is on only to send."""
        return self._sending(self._base, self._star, self.streamed, self._network.star_bytes)

    def always_listening(self) -> Duty:
        sending = self.streaming()
        return replace(sending, receive=1 - sending.transmit)

    def turns(self, turns: Turns) -> Duty:
        """Between its turns the node's sensor and radio are off, and its processor is idle."""
        network, share = self._network, turns.watched(self._network.nodes)
        awake = replace(self._base, cpu_active=share * self._base.cpu_active, sensor=share)
        packets_per_s = share * network.packets_per_s
        traffic = Traffic(packets_per_s, packets_per_s * network.tree_bytes)
        return self._sending(awake, tree_turns(network, turns, "energy"), traffic, network.tree_bytes)

    def triage(self, traffic: Traffic) -> Duty:
        """All is written to memory, and what is sent is read back. The channel is taken to be as busy as ever."""
        written = SAMPLE_BYTES * self._network.sample_rate / PAGE_BYTES * WRITE_PAGE_S
        storing = replace(self._base, write=written, read=traffic.bytes_per_s / PAGE_BYTES * READ_PAGE_S)
        return self._sending(storing, self._star, traffic, self._network.star_bytes)

    def part_of_stream(self, share: float) -> Traffic:
        return Traffic(share * self.streamed.packets_per_s, share * self.streamed.bytes_per_s)

    @staticmethod
    def _sending(duty: Duty, simulated: Stream, traffic: Traffic, simulated_bytes: int) -> Duty:
        if not traffic.packets_per_s:
            return duty
        tries = simulated.sending_ms / airtime_ms(simulated_bytes)
        sending_ms = tries * airtime_ms(round(traffic.bytes_per_s / traffic.packets_per_s))
        per_ms = traffic.packets_per_s / 1000
        return replace(duty, receive=per_ms * simulated.listening_ms, transmit=per_ms * sending_ms)


def published_figures() -> list[tuple[str, float, float]]:
    """System B's four cases of one node on a free channel: the name, its joules an hour, and this model's."""
    model = EnergyModel(Network(nodes=1))
    cases = [
        ("Streaming, radio always on", 148.7, replace(model.always_listening(), leds=PUBLISHED_LEDS)),
        ("Streaming, radio on only to send", 130.8, replace(model.streaming(), leds=PUBLISHED_LEDS)),
        ("Triage, every cycle abnormal", 77.6, model.triage(model.streamed)),
        ("Triage, no cycle abnormal", 64.6, model.triage(Traffic(0, 0))),
    ]
    return [(title, published, duty.joules_per_hour) for title, published, duty in cases]
