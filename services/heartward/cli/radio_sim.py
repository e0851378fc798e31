"""`heartward radio-sim`."""

import json
from pathlib import Path

import click


@click.command()
@click.option("--nodes", default=5, show_default=True, help="Sensors on the channel; one of them sends the burst.")
@click.option(
    "--gap-ms", "gaps_ms", type=float, multiple=True, default=(0, 5, 10, 15), show_default=True,
    help="A node's pause after each packet. Repeat the flag to compare several.",
)  # fmt: skip
@click.option(
    "--retries", type=int, multiple=True, default=(0, 1, 2), show_default=True,
    help="Further tries of an unacknowledged packet. Repeat the flag to compare several.",
)  # fmt: skip
@click.option("--rate", type=float, help="Packets a second from each background node, in place of the gap.")
@click.option("--burst", default=30, show_default=True, help="Packets in the urgent burst.")
@click.option("--samples", default=10, show_default=True, help="Samples in a packet.")
@click.option("--sample-rate", default=250.0, show_default=True, help="Of a streaming node's ECG, in hertz.")
@click.option("--loss", default=0.0, show_default=True, help="The share of frames that noise and fading destroy.")
@click.option("--routers", default=1, show_default=True, help="Routers in the tree that takes turns.")
@click.option("--turn-s", default=15.0, show_default=True, help="The length of a turn.")
@click.option("--idle-s", default=0.0, show_default=True, help="A router's pause between turns.")
@click.option("--runs", default=40, show_default=True, help="Bursts simulated for each row.")
@click.option("--seed", default=1, show_default=True, help="The same seed gives the same results.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, and draw plots only if --out is given.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="The plots' folder.  [default: plots]")
def command(
    nodes: int,
    gaps_ms: tuple[float, ...],
    retries: tuple[int, ...],
    rate: float | None,
    burst: int,
    samples: int,
    sample_rate: float,
    loss: float,
    routers: int,
    turn_s: float,
    idle_s: float,
    runs: int,
    seed: int,
    as_json: bool,
    out: Path | None,
) -> None:
    """Simulate sensors that share a radio channel.

    Compares B-MAC with pMAC on an urgent burst, finds how many streaming nodes a star carries, and runs a round of
    turns in a tree. The defaults are system B's five-node experiment.
    """
    from heartward.simulation.planning import presentation
    from heartward.simulation.planning.experiments import Network, Turns
    from heartward.simulation.planning.study import Settings, run_study

    study = run_study(
        Settings(
            network=Network(nodes=nodes, samples=samples, sample_rate=sample_rate, loss=loss),
            gaps_ms=tuple(sorted(set(gaps_ms))),
            retries=tuple(sorted(set(retries))),
            burst=burst,
            background_per_s=rate,
            turns=Turns(routers, turn_s, idle_s),
            runs=runs,
            seed=seed,
        )
    )
    click.echo(json.dumps(presentation.as_json(study), indent=2) if as_json else presentation.as_text(study))
    if out or not as_json:
        from heartward.simulation.planning.plots import draw_capacity, draw_priority

        for draw in (draw_priority, draw_capacity):
            click.echo(f"Drew {draw(study, out or Path('plots'))}", err=True)
