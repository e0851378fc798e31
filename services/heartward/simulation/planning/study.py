"""The whole radio study: checks the settings, repeats each experiment, and gives means with confidence intervals."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from statistics import fmean, stdev

from scipy.special import stdtrit

from heartward.errors import UserError
from heartward.simulation.planning.channel import MAX_PAYLOAD_BYTES, Access, BMac, PMac, exchange_ms
from heartward.simulation.planning.experiments import (
    SAMPLE_BYTES,
    TREE_HEADER_BYTES,
    WARM_UP_MS,
    Burst,
    Network,
    Stream,
    Turns,
    star_stream,
    tree_turns,
    urgent_burst,
)

MACS: dict[str, Access] = {"bmac": BMac(), "pmac": PMac()}
MAX_NODES = 250
MAX_RETRIES = 7  # the standard's own limit
MAX_SAMPLES = (MAX_PAYLOAD_BYTES - TREE_HEADER_BYTES) // SAMPLE_BYTES
MAX_WAIT_S = 3600.0
# A few minutes of one core. The default study takes about a fortieth of it.
MAX_CARRIER_SENSES = 50_000_000
# The streaming experiments hold thousands of packets a run, so a few runs are enough.
STREAM_RUNS = 3
STREAM_S = 4.0
CAPACITY_STEPS = 8
CARRIED = 0.99


@dataclass(frozen=True)
class Estimate:
    """A mean over independent runs, and its 95% confidence interval by Student's t."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Iterable[float | None], most: float = math.inf) -> "Estimate | None":
        known = [value for value in values if value is not None]
        if len(known) < 2:
            return None
        mean = fmean(known)
        margin = float(stdtrit(len(known) - 1, 0.975)) * stdev(known) / math.sqrt(len(known))
        return cls(mean, max(0.0, mean - margin), min(most, mean + margin))


Figures = dict[str, Estimate | None]


@dataclass(frozen=True)
class Settings:
    network: Network = field(default_factory=Network)
    gaps_ms: tuple[float, ...] = (0.0, 5.0, 10.0, 15.0)
    retries: tuple[int, ...] = (0, 1, 2)
    burst: int = 30
    background_per_s: float | None = None
    turns: Turns = field(default_factory=Turns)
    runs: int = 40
    seed: int = 1

    @property
    def streaming(self) -> Network:
        return replace(self.network, retries=max(self.retries))


@dataclass(frozen=True)
class Case:
    mac: str
    gap_ms: float
    retries: int
    figures: Figures


@dataclass(frozen=True)
class Study:
    """`headline` pools all gaps at the fewest retries. `capacity` is a streaming star, by its number of nodes."""

    settings: Settings
    headline: dict[str, Figures]
    cases: list[Case]
    turns: Figures
    capacity: dict[int, Figures]
    carried: int


def _require(holds: bool, problem: str) -> None:
    if not holds:
        raise UserError(problem)


def check_traffic(what: str, packets_per_s: float, payload_bytes: int) -> None:
    most = 1000 / exchange_ms(payload_bytes)
    _require(
        packets_per_s <= most,
        f"{what} is more traffic than the channel carries: {packets_per_s:.0f} packets a second, and it holds at most "
        f"{most:.0f} of that size; use fewer nodes, a lower rate or more samples in a packet",
    )


def check_network(network: Network, turns: Turns) -> None:
    _require(network.nodes >= 1, f"{network.nodes} nodes leaves nobody to send; give at least 1")
    _require(network.nodes <= MAX_NODES, f"{network.nodes} nodes is over the limit of {MAX_NODES}")
    _require(1 <= network.samples <= MAX_SAMPLES, f"a frame holds 1 to {MAX_SAMPLES} samples, not {network.samples}")
    _require(1 <= network.sample_rate <= 10_000, f"the sample rate must be 1 to 10000 Hz, not {network.sample_rate:g}")
    _require(0 <= network.loss < 1, f"the loss is a share from 0 to under 1, not {network.loss:g}")
    _require(1 <= turns.routers <= network.nodes, f"{network.nodes} nodes can have 1 to {network.nodes} routers")
    _require(1 <= turns.turn_s <= MAX_WAIT_S, f"a turn must last 1 to {MAX_WAIT_S:g} s, not {turns.turn_s:g}")
    _require(0 <= turns.idle_s <= MAX_WAIT_S, f"the idle time must be 0 to {MAX_WAIT_S:g} s, not {turns.idle_s:g}")


def check(settings: Settings) -> None:
    network, rate = settings.network, settings.background_per_s
    check_network(network, settings.turns)
    for gap_ms in settings.gaps_ms:
        _require(
            not gap_ms < 0, f"a gap of {gap_ms:g} ms is negative: a packet cannot leave before the one ahead of it"
        )
        _require(gap_ms <= 1000 * MAX_WAIT_S, f"a gap must be 0 ms to an hour, not {gap_ms:g} ms")
    for retries in settings.retries:
        _require(0 <= retries <= MAX_RETRIES, f"802.15.4 allows 0 to {MAX_RETRIES} retries, not {retries}")
    _require(settings.burst >= 1, f"a burst needs at least 1 packet, not {settings.burst}")
    _require(settings.runs >= 2, f"a confidence interval needs at least 2 runs, not {settings.runs}")
    if rate is not None:
        _require(0 < rate < math.inf, f"the rate must be above 0 packets a second, not {rate:g}")
        check_traffic("the background", (network.nodes - 1) * rate, network.star_bytes)
    check_traffic(
        "each router's turn, sent twice,", 2 * settings.turns.routers * network.packets_per_s, network.tree_bytes
    )
    _require(
        max(settings.runs, settings.burst) <= MAX_CARRIER_SENSES and _carrier_senses(settings) <= MAX_CARRIER_SENSES,
        f"this study is over the size limit of {MAX_CARRIER_SENSES:,} looks at the channel; use fewer nodes, runs, "
        "gaps or retries, or a shorter burst",
    )


def _carrier_senses(settings: Settings) -> float:
    """A rough forecast of the work. A node that waits for a busy channel looks at it about every 1.5 ms."""
    network, nodes = settings.network, settings.network.nodes
    bursts = 0.0
    for gap_ms in settings.gaps_ms:
        for retries in settings.retries:
            run_ms = WARM_UP_MS + settings.burst * (gap_ms + 7 + nodes * (1 + retries * min(1, nodes / 20)))
            cycle_ms = gap_ms + 7 if settings.background_per_s is None else 1000 / settings.background_per_s
            crowded = nodes * exchange_ms(network.star_bytes) > cycle_ms
            bursts += len(MACS) * settings.runs * (100 + nodes * run_ms / (1.5 if crowded else cycle_ms / 2))
    turns = 4 * nodes * settings.turns.turn_s * network.packets_per_s
    capacity = CAPACITY_STEPS * _most_streams(network) * STREAM_S * 1000 / 3
    return bursts + STREAM_RUNS * (turns + capacity)


def _most_streams(network: Network) -> int:
    """How many streams would fit if nobody ever waited or collided."""
    return min(MAX_NODES, int(1000 / exchange_ms(network.star_bytes) / network.packets_per_s))


def _burst_figures(runs: list[Burst]) -> Figures:
    return {
        "urgent_delivered": Estimate.of((run.delivered for run in runs), most=1.0),
        "urgent_delay_ms": Estimate.of(run.delay_ms for run in runs),
        "burst_ms": Estimate.of(run.duration_ms for run in runs),
        "urgent_kbit_per_s": Estimate.of(run.kbit_per_s for run in runs),
        "background_kbit_per_s": Estimate.of(run.background_kbit_per_s for run in runs),
    }


def _stream_figures(runs: list[Stream]) -> Figures:
    return {
        "delivered": Estimate.of((run.delivered for run in runs), most=1.0),
        "delay_ms": Estimate.of(run.delay_ms for run in runs),
    }


def _capacity(settings: Settings) -> tuple[dict[int, Figures], int]:
    """Bisects for the largest star that still delivers, and keeps every size that it tried."""
    tried: dict[int, Figures] = {}

    def carries(nodes: int) -> bool:
        network = replace(settings.streaming, nodes=nodes)
        seconds = max(STREAM_S, 10 / network.packets_per_s)
        runs = [star_stream(network, seconds, f"{settings.seed} star {run}") for run in range(STREAM_RUNS)]
        tried[nodes] = _stream_figures(runs)
        return fmean(run.delivered for run in runs) >= CARRIED

    good, bad = 0, _most_streams(settings.network) + 1
    carries(1)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if carries(middle) else (good, middle)
    return dict(sorted(tried.items())), good


def run_study(settings: Settings) -> Study:
    check(settings)
    cases = []
    pooled: dict[str, list[Burst]] = {mac: [] for mac in MACS}
    for retries in settings.retries:
        network = replace(settings.network, retries=retries)
        for gap_ms in settings.gaps_ms:
            for mac, access in MACS.items():
                seeds = (f"{settings.seed} {gap_ms} {run}" for run in range(settings.runs))
                runs = [
                    urgent_burst(network, access, gap_ms, settings.burst, settings.background_per_s, seed)
                    for seed in seeds
                ]
                cases.append(Case(mac, gap_ms, retries, _burst_figures(runs)))
                if retries == min(settings.retries):
                    pooled[mac] += runs
    rounds = [tree_turns(settings.streaming, settings.turns, f"{settings.seed} tree {n}") for n in range(STREAM_RUNS)]
    headline = {mac: _burst_figures(runs) for mac, runs in pooled.items()}
    return Study(settings, headline, cases, _stream_figures(rounds), *_capacity(settings))
