import asyncio
import functools
from pathlib import Path
from typing import TYPE_CHECKING

import click

from heartward.cli import settings
from heartward.cli.alerting import alerting_settings
from heartward.cli.console import web
from heartward.cli.writer import retention
from heartward.console.settings import Listener
from heartward.transport.addresses import MqttSettings

if TYPE_CHECKING:
    from heartward.alerting.settings import AlertingSettings
    from heartward.store.retention import Retention


@click.command()
@settings.setting(
    "--data-dir", type=click.Path(path_type=Path), help="Holds the database. [default: ~/.local/share/heartward]"
)
@settings.setting("--bridge-config", type=settings.FILE, help="A bridge's TOML file, for radios on this machine.")
@settings.mqtt(default=None)
@web
@alerting_settings
@retention
@settings.health
@settings.log_level()
def command(
    data_dir: Path | None,
    bridge_config: Path | None,
    mqtt: MqttSettings | None,
    listener: Listener,
    alerting: "AlertingSettings",
    keep: "Retention",
    health_host: str,
    health_port: int | None,
) -> None:
    """Run the whole system in one process, for a home or a small clinic.

    Readings come from radios on this machine (--bridge-config), from an MQTT broker (--mqtt-url), or both.
    """
    from heartward.bridge.config import load_config
    from heartward.runtime.lifecycle import run_service
    from heartward.standalone import Standalone, prepared
    from heartward.store import users
    from heartward.store.database import connect

    bridge = load_config(bridge_config) if bridge_config else None
    with prepared(data_dir or settings.default_data_dir()) as postgres:
        with connect(postgres.url) as connection:
            first_start = not users.ensure_administrator(connection).has_password
            link = users.login_link(connection, listener.url) if first_start else listener.url

        async def greet(stop: asyncio.Event) -> None:
            click.echo(
                f"Heartward is running. {'Log in once, and choose a password' if first_start else 'Console'}: {link}"
            )
            if not bridge and not mqtt:
                click.echo("No readings can arrive yet: give --bridge-config or --mqtt-url.")

        system = Standalone(postgres, listener, alerting, keep, bridge, mqtt)
        run_service(functools.partial(system.run, greet), health_host, health_port)
