"""`heartward simulate`"""

import asyncio
import contextlib
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import click

from heartward.cli import settings
from heartward.cli.settings import setting
from heartward.errors import UserError
from heartward.messages.names import ID_RULE, is_id
from heartward.radio.sensors import SENSORS
from heartward.transport.addresses import MqttSettings

if TYPE_CHECKING:
    from heartward.runtime.health import Health
    from heartward.simulation.ward import SimulatedWard

CHANCE = click.FloatRange(0, 1)
PATH = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("records", nargs=-1, type=click.Path(path_type=Path))
@click.option("--system", type=click.Choice(list(SENSORS)), help="Healthy patients on this one sensor, not the mix.")
@click.option("--patients", type=click.IntRange(1, 250), default=1, show_default=True, help="How many, with --system.")
@click.option("--lose", type=CHANCE, default=0.0, help="The chance that a packet is lost.")
@click.option("--repeat", type=CHANCE, default=0.0, help="The chance that it comes twice.")
@click.option("--reorder", type=CHANCE, default=0.0, help="The chance that the next one overtakes it.")
@click.option("--corrupt", type=CHANCE, default=0.0, help="The chance that one of its bits flips.")
@click.option("--seconds", type=click.FloatRange(0, min_open=True), help="Stop after this much play.")
@click.option("--write-config", type=PATH, help="Where to write the bridge's TOML. [default: a temporary file]")
@click.option("--bridge", "with_bridge", is_flag=True, help="Also run the bridge.")
@setting("--gateway", default="demo", help="The gateway's id.")
@setting("--spool", type=PATH, help="The bridge's spool. [default: a temporary file]")
@settings.mqtt()
@setting("--database-url", callback=settings.checked(settings.secret), help="Admit the patients in this database.")
@settings.health
@settings.log_level()
def command(
    records: tuple[Path, ...],
    system: str | None,
    patients: int,
    seconds: float | None,
    write_config: Path | None,
    with_bridge: bool,
    gateway: str,
    spool: Path | None,
    mqtt: MqttSettings,
    database_url: str | None,
    health_host: str,
    health_port: int | None,
    **chances: float,
) -> None:
    """Play RECORDS, or synthetic patients, as real radio bytes on pseudo-terminals."""
    from heartward.bridge.config import as_toml
    from heartward.bridge.service import run_bridge
    from heartward.runtime.lifecycle import run_service, run_together
    from heartward.simulation.cast import serial_of, system_cast
    from heartward.simulation.radios import Faults
    from heartward.simulation.ward import SimulatedWard
    from heartward.transport.mqtt import MqttLink

    if not is_id(gateway):
        raise UserError(f"--gateway must be {ID_RULE}")
    if system and records:
        raise UserError("--system makes synthetic patients, and does not go with records")
    cast = system_cast(system, patients, serial_of(gateway)) if system else None
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="heartward-")))
        ward = stack.enter_context(SimulatedWard(records, gateway=gateway, cast=cast, faults=Faults(**chances)))
        config = ward.bridge_config(gateway, (spool or folder / "spool.db").absolute())
        config_file = write_config or folder / "bridge.toml"
        try:
            config_file.write_text(as_toml(config), encoding="utf-8")
        except OSError as error:
            raise UserError(f"cannot write {config_file}: {error.strerror}") from error
        for port in config.ports:
            click.echo(f"port {port.name}: {port.path}")
        for patient in ward.patients:
            click.echo(f"patient {patient.id}: {' '.join(patient.devices)}")
        if not with_bridge:
            click.echo(f"Play begins when the ports are opened: heartward bridge --config {config_file}")

        async def simulate(stop: asyncio.Event, health: "Health") -> None:
            loops = [_play(ward, database_url, seconds, stop)]
            if with_bridge:
                loops.append(run_bridge(config, MqttLink(mqtt, f"heartward-bridge-{gateway}"), stop, health))
            await run_together(*loops)

        run_service(simulate, health_host, health_port)


async def _play(ward: "SimulatedWard", database_url: str | None, seconds: float | None, stop: asyncio.Event) -> None:
    from heartward.runtime.lifecycle import sleep_unless

    if database_url:
        await _admit(ward, database_url, stop)
    ward.start()
    while not await sleep_unless(stop, 0.1):
        if seconds and ward.played_s >= seconds:
            stop.set()


async def _admit(ward: "SimulatedWard", database_url: str, stop: asyncio.Event) -> None:
    """Waits for the database, and for its tables."""
    import psycopg

    from heartward.runtime.lifecycle import sleep_unless
    from heartward.runtime.logs import Outage, get_logger
    from heartward.simulation.admission import admit_ward
    from heartward.store import registry
    from heartward.store.database import check_url, connect

    def admit() -> None:
        with connect(database_url) as connection:
            admit_ward(connection, ward)

    try:
        check_url(database_url)
    except ValueError as error:
        raise UserError(f"--database-url: {error}") from error
    outage = Outage(get_logger(__name__), "the database", "check that it runs and has been migrated")
    while not stop.is_set():
        try:
            return await asyncio.to_thread(admit)
        except registry.Refused:
            raise
        except (UserError, psycopg.OperationalError, psycopg.errors.UndefinedTable) as error:
            outage.failed(error)
            await sleep_unless(stop, 1.0)
    return None
