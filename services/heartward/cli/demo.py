import contextlib
import functools
import math
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import click

from heartward.cli import settings
from heartward.cli.alerting import alerting_settings
from heartward.cli.console import web
from heartward.console.settings import Listener

if TYPE_CHECKING:
    from heartward.alerting.settings import AlertingSettings


class _TakesManyRecords(click.Command):
    """Click gives an option a fixed number of values, so `--records a b` is read as `--records a --records b`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelt: list[str] = []
        in_records = False
        for word in args:
            if word.startswith("-"):
                in_records = word.partition("=")[0] == "--records"
            elif in_records and spelt[-1] != "--records":
                spelt.append("--records")
            spelt.append(word)
        return super().parse_args(ctx, spelt)


def _seconds(value: str) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError("expected a number of seconds above 0")
    return float(value)


@click.command(cls=_TakesManyRecords)
@click.option(
    "--records",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="FILE...",
    help="WFDB, EDF or CSV recordings, each one patient. [default: synthetic patients]",
)
@click.option("--seconds", callback=settings.checked(_seconds), metavar="N", help="Stop after this much play.")
@click.option("--data-dir", type=click.Path(path_type=Path), help="Keep the database here. [default: not kept]")
@web
@alerting_settings
@settings.log_level("warning")
def command(
    records: tuple[Path, ...],
    seconds: float | None,
    data_dir: Path | None,
    listener: Listener,
    alerting: "AlertingSettings",
) -> None:
    """Watch simulated patients through the whole standalone system, in real time."""
    from heartward.cli.demo_play import GATEWAY, play
    from heartward.runtime.lifecycle import run_service
    from heartward.simulation.ward import SimulatedWard
    from heartward.standalone import Standalone, prepared
    from heartward.store.retention import Retention

    with contextlib.ExitStack() as stack:
        ward = stack.enter_context(SimulatedWard(records, gateway=GATEWAY))
        click.echo("Starting. The first start compiles the analysis, which can take a minute.")
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="heartward-demo-")))
        postgres = stack.enter_context(prepared(data_dir or scratch))
        system = Standalone(
            postgres, listener, alerting, Retention(), ward.bridge_config(GATEWAY, scratch / "spool.db")
        )
        run_service(functools.partial(system.run, functools.partial(play, ward, postgres.url, listener.url, seconds)))
