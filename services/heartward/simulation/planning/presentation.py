"""The radio study and the energy model as JSON and as text."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from heartward.simulation.planning.energy import Mode, published_figures
from heartward.simulation.planning.study import CARRIED, Estimate, Figures, Study

MAC_NAMES = {"bmac": "B-MAC", "pmac": "pMAC"}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Markdown that also reads well in a terminal."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(len(row[column]) for row in cells) for column in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def _flat(figures: Figures) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, estimate in figures.items():
        flat[name] = estimate and round(estimate.mean, 5)
        flat[f"{name}_ci95"] = estimate and [round(estimate.low, 5), round(estimate.high, 5)]
    return flat


def as_json(study: Study) -> dict[str, Any]:
    turns, nodes = study.settings.turns, study.settings.network.nodes
    return {
        **{mac: _flat(figures) for mac, figures in study.headline.items()},
        "cases": [
            {"mac": case.mac, "gap_ms": case.gap_ms, "retries": case.retries, **_flat(case.figures)}
            for case in study.cases
        ],
        "turns": {
            **_flat(study.turns),
            "watched": turns.watched(nodes),
            "longest_unwatched_s": turns.round_s(nodes) - turns.turn_s,
        },
        "streaming": {
            "nodes_carried": study.carried,
            "cases": [{"nodes": count, **_flat(figures)} for count, figures in study.capacity.items()],
        },
        "settings": asdict(study.settings) | {"network": asdict(study.settings.streaming)},
    }


def _shown(estimate: Estimate | None, scale: float = 1.0) -> str:
    if estimate is None:
        return "none"
    return f"{scale * estimate.mean:.1f} ({scale * estimate.low:.1f}-{scale * estimate.high:.1f})"


def _burst_row(retries: int, gap: str, mac: str, figures: Figures) -> list[object]:
    rest = (_shown(figures[name]) for name in ("urgent_delay_ms", "urgent_kbit_per_s", "background_kbit_per_s"))
    return [retries, gap, MAC_NAMES[mac], _shown(figures["urgent_delivered"], 100), *rest]


def as_text(study: Study) -> str:
    settings, network, turns = study.settings, study.settings.streaming, study.settings.turns
    bursts = [_burst_row(case.retries, f"{case.gap_ms:g}", case.mac, case.figures) for case in study.cases]
    if len(settings.gaps_ms) > 1:
        bursts += [_burst_row(min(settings.retries), "all", mac, figures) for mac, figures in study.headline.items()]
    streams = [
        ["star", nodes, _shown(figures["delivered"], 100), _shown(figures["delay_ms"]), "100", "0"]
        for nodes, figures in study.capacity.items()
    ]
    streams.append(
        [
            "turns in a tree",
            network.nodes,
            _shown(study.turns["delivered"], 100),
            _shown(study.turns["delay_ms"]),
            f"{100 * turns.watched(network.nodes):.0f}",
            f"{turns.round_s(network.nodes) - turns.turn_s:g}",
        ]
    )
    return "\n\n".join(
        [
            "Simulated 802.15.4 channel. Means, with 95% confidence intervals in brackets.",
            f"An urgent burst of {settings.burst} packets in a star of {network.nodes}, {settings.runs} runs a row:",
            table(["Retries", "Gap ms", "MAC", "Delivered %", "Delay ms", "Urgent kbit/s", "Others' kbit/s"], bursts),
            f"ECG at {network.sample_rate:g} Hz, {network.samples} samples a packet, up to {network.retries} retries:",
            table(["Network", "Nodes", "Delivered %", "Delay ms", "Time watched %", "Longest unwatched s"], streams),
            f"Streaming nodes that one star carries with {CARRIED:.0%} delivered: {study.carried}.",
        ]
    )


def energy_as_json(modes: list[Mode], battery_mah: float) -> dict[str, Any]:
    return {
        "battery_mah": battery_mah,
        **{
            name: {
                "joules_per_hour": round(duty.joules_per_hour, 2),
                "days": round(duty.days(battery_mah), 2),
                "radio_on": round(duty.receive + duty.transmit, 4),
                "ecg_sent": round(ecg_sent, 4),
            }
            for name, _, duty, ecg_sent in modes
        },
        "published": [
            {"case": title, "published_joules_per_hour": published, "joules_per_hour": round(modelled, 2)}
            for title, published, modelled in published_figures()
        ],
    }


def modes_table(modes: list[Mode], battery_mah: float) -> str:
    rows = (
        [
            title,
            *(
                f"{value:.1f}"
                for value in (
                    100 * sent,
                    100 * (duty.receive + duty.transmit),
                    duty.joules_per_hour,
                    duty.days(battery_mah),
                )
            ),
        ]
        for _, title, duty, sent in modes
    )
    return table(["Mode", "ECG sent %", "Radio on %", "J an hour", "Days"], rows)


def published_energy_table() -> str:
    rows = (
        [title, published, f"{modelled:.1f}", f"{modelled / published - 1:+.1%}"]
        for title, published, modelled in published_figures()
    )
    return table(["Case", "Published J an hour", "Model", "Difference"], rows)
