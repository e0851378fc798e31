"""`python -m loadtest.planning [PART...]` rewrites the parts of docs/planning.md that lie between its marks."""

import re
from collections.abc import Callable
from pathlib import Path

import click

from heartward.errors import UserError
from heartward.recordings import open_recording
from heartward.simulation.patients import RecordedBody
from heartward.simulation.planning import plots, presentation
from heartward.simulation.planning.battery import compare_modes
from heartward.simulation.planning.energy import CPU_ACTIVE
from heartward.simulation.planning.experiments import Network, Turns
from heartward.simulation.planning.study import Settings, run_study
from loadtest.planning import cycles, detectors, triage
from loadtest.planning.records import headers

DOCS = Path(__file__).parents[2] / "docs"
PICTURES = DOCS / "images"
BATTERY_MAH = 2500
BATTERY_RECORD = "100"


def _radio() -> str:
    study = run_study(Settings(retries=(0, 2)))
    plots.draw_priority(study, PICTURES)
    plots.draw_capacity(study, PICTURES)
    return presentation.as_text(study)


def _battery() -> str:
    with open_recording(headers("mitdb")[0].with_stem(BATTERY_RECORD)) as recording:
        body = RecordedBody(recording)
        modes = compare_modes(body, body.duration_s, Network(sample_rate=body.fs, retries=2), Turns(), CPU_ACTIVE)
    days = {mode.title: mode.duty.days(BATTERY_MAH) for mode in modes}
    plots.draw_battery(days, f"MIT-BIH record {BATTERY_RECORD}, on {BATTERY_MAH} mAh", PICTURES)
    return presentation.modes_table(modes, BATTERY_MAH)


PARTS: dict[str, Callable[[], str]] = {
    "triage": triage.triage_table,
    "radio": _radio,
    "battery": _battery,
    "energy": presentation.published_energy_table,
    "minute": detectors.minute_table,
    "cycles": lambda: cycles.cycles_table(cycles.gather()),
    "records": detectors.records_table,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--fit", is_flag=True, help="Only fit system B's tree, and print the weights for system_b.TREE.")
def main(parts: tuple[str, ...], fit: bool) -> None:
    """Rebuild the figures of docs/planning.md: those of PARTS, or else all."""
    page = DOCS / "planning.md"
    try:
        if fit:
            click.echo(cycles.fitted_tree(cycles.gather()).round(4).tolist())
            return
        for part in parts or PARTS:
            click.echo(text := f"\n{PARTS[part]()}\n")
            before, _, after = re.split(f"(?s)(?<=<!-- {part} -->)(.*?)(?=<!-- end -->)", page.read_text("utf-8"))
            page.write_text(before + text + after, "utf-8")
    except UserError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
