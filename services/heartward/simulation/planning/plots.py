"""The planning plots. Each says on its face that it is simulated."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from heartward.errors import UserError
from heartward.simulation.planning.presentation import MAC_NAMES
from heartward.simulation.planning.study import Estimate, Study

# Told apart with any kind of colour vision.
ORANGE, BLUE = "#d55e00", "#0072b2"
COLOURS = {"bmac": ORANGE, "pmac": BLUE}
LINES = ("-", "--", ":", "-.")


def _panels(title: str, count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9.0, 3.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = [figure.add_subplot(1, count, number + 1) for number in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, panels


def _line(
    axes: Axes,
    points: Sequence[tuple[float, Estimate | None]],
    scale: float,
    colour: str,
    style: str = "-",
    label: str = "",
) -> None:
    known = [(x, estimate) for x, estimate in points if estimate]
    axes.errorbar(
        [x for x, _ in known],
        [scale * e.mean for _, e in known],
        [[scale * max(0, e.mean - e.low) for _, e in known], [scale * max(0, e.high - e.mean) for _, e in known]],
        color=colour, linestyle=style, marker="o", markersize=3, capsize=2, label=label,
    )  # fmt: skip


def _save(figure: Figure, path: Path) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100, metadata={"Software": None})
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from error
    return path


def draw_priority(study: Study, folder: Path) -> Path:
    nodes = study.settings.network.nodes
    figure, (delivered, delay) = _panels(f"Simulated: an urgent burst in a star of {nodes} (95% intervals)", 2)
    for mac, colour in COLOURS.items():
        for index, retries in enumerate(study.settings.retries):
            cases = [case for case in study.cases if (case.mac, case.retries) == (mac, retries)]
            style, label = LINES[index % len(LINES)], f"{MAC_NAMES[mac]}, retries: {retries}"
            _line(delivered, [(c.gap_ms, c.figures["urgent_delivered"]) for c in cases], 100, colour, style, label)
            _line(delay, [(c.gap_ms, c.figures["urgent_delay_ms"]) for c in cases], 1, colour, style)
    delivered.set(xlabel="Gap between packets, ms", ylabel="Urgent packets delivered, %")
    delay.set(xlabel="Gap between packets, ms", ylabel="Delay of an urgent packet, ms", ylim=(0, None))
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    return _save(figure, folder / "radio-priority.png")


def draw_capacity(study: Study, folder: Path) -> Path:
    rate = study.settings.network.sample_rate
    figure, (delivered, delay) = _panels(f"Simulated: nodes that stream ECG at {rate:g} Hz on one channel", 2)
    _line(delivered, [(nodes, figures["delivered"]) for nodes, figures in study.capacity.items()], 100, BLUE)
    _line(delay, [(nodes, figures["delay_ms"]) for nodes, figures in study.capacity.items()], 1, BLUE)
    delivered.set(xlabel="Nodes", ylabel="Packets delivered, %")
    delay.set(xlabel="Nodes", ylabel="Delay of a packet, ms", ylim=(0, None))
    for axes in (delivered, delay):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _save(figure, folder / "radio-capacity.png")


def draw_battery(days: dict[str, float], title: str, folder: Path) -> Path:
    figure, (axes,) = _panels(f"Simulated: {title}", 1)
    axes.bar_label(axes.barh(list(days), list(days.values()), color=BLUE), fmt="%.1f", padding=3)
    axes.invert_yaxis()
    axes.set(xlabel="Days on one battery")
    return _save(figure, folder / "battery.png")
