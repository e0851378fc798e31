"""`heartward energy`."""

import contextlib
import json
import math
from pathlib import Path

import click

from heartward.errors import UserError

SYNTHETIC_S, SYNTHETIC_FS = 600, 250.0


@click.command()
@click.argument("record", required=False, type=click.Path(path_type=Path))
@click.option("--battery-mah", default=2500.0, show_default=True, help="Usable charge at 3 V; two AA cells by default.")
@click.option("--nodes", default=5, show_default=True, help="Sensors that share the channel, or take turns on it.")
@click.option("--samples", default=10, show_default=True, help="Samples in a streamed packet.")
@click.option("--retries", type=click.IntRange(0, 7), default=2, show_default=True)
@click.option("--turn-s", default=15.0, show_default=True, help="The length of a turn.")
@click.option("--idle-s", default=0.0, show_default=True, help="The router's pause between turns.")
@click.option("--cpu-active", type=float, help="The share of time that the processor works.  [default: 0.34]")
@click.option("--fs", type=float, help="The sampling rate, for a file that does not give it.")
@click.option("--units", type=click.Choice(["mV", "uV"]), help="The ECG's unit, for a file that does not give it.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Draw a plot in this folder.")
def command(
    record: Path | None,
    battery_mah: float,
    nodes: int,
    samples: int,
    retries: int,
    turn_s: float,
    idle_s: float,
    cpu_active: float | None,
    fs: float | None,
    units: str | None,
    as_json: bool,
    out: Path | None,
) -> None:
    """Estimate a node's battery life when it streams, takes turns or triages.

    The node has system B's currents, and measures the first lead of RECORD, or else a healthy synthetic patient.
    """
    if not 0 < battery_mah < math.inf:
        raise UserError(f"a battery must hold more than 0 mAh, not {battery_mah:g}")

    from heartward.recordings import open_recording
    from heartward.simulation.patients import Body, RecordedBody, SyntheticBody
    from heartward.simulation.planning import presentation
    from heartward.simulation.planning.battery import compare_modes
    from heartward.simulation.planning.energy import CPU_ACTIVE
    from heartward.simulation.planning.experiments import Network, Turns

    with contextlib.ExitStack() as stack:
        recorded = record and RecordedBody(stack.enter_context(open_recording(record, fs=fs, units=units)))
        body: Body = recorded or SyntheticBody()
        network = Network(nodes, samples, recorded.fs if recorded else SYNTHETIC_FS, retries)
        duration_s = recorded.duration_s if recorded else SYNTHETIC_S
        active = CPU_ACTIVE if cpu_active is None else cpu_active
        modes = compare_modes(body, duration_s, network, Turns(1, turn_s, idle_s), active)
    title = f"{record.stem if record else 'a healthy patient'} at {network.sample_rate:g} Hz, on {battery_mah:g} mAh"
    if as_json:
        click.echo(json.dumps(presentation.energy_as_json(modes, battery_mah), indent=2))
    else:
        click.echo(f"Simulated: {title}.\n\n{presentation.modes_table(modes, battery_mah)}\n")
        click.echo(f"The model against system B's own figures:\n\n{presentation.published_energy_table()}")
    if out:
        from heartward.simulation.planning.plots import draw_battery

        click.echo(
            f"Drew {draw_battery({mode.title: mode.duty.days(battery_mah) for mode in modes}, title, out)}", err=True
        )
