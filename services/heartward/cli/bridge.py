"""`heartward bridge`"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from heartward.cli import settings
from heartward.cli.settings import setting
from heartward.cli.triage_options import triage
from heartward.errors import UserError
from heartward.radio.links import RADIOS
from heartward.radio.sensors import SENSORS
from heartward.transport.addresses import MqttSettings

if TYPE_CHECKING:
    from heartward.bridge.config import BridgeConfig
    from heartward.bridge.selection import Selector

PATH = click.Path(dir_okay=False, path_type=Path)


@click.command()
@setting("--config", "config_file", type=PATH, help="A TOML file. With one port, the flags below will do instead.")
@setting("--gateway", help="This gateway's id.")
@setting("--serial-port", help="The radio's device, or the file that a sniffer or the CyFi console writes.")
@setting("--radio", type=click.Choice(list(RADIOS)), help="[default: xbee]")
@setting("--sensor", type=click.Choice(list(SENSORS)), help="[default: the one that is usual on the radio]")
@setting("--baud", type=click.IntRange(300, 4_000_000), help="[default: the radio's usual rate]")
@setting("--escaped", is_flag=True, help="The XBee is in API mode 2.")
@setting("--capture", type=PATH, help="Also append the port's raw bytes to this file, for `heartward decode`.")
@setting("--spool", type=PATH, help="Where data waits for the server. [default: in ~/.local/share/heartward]")
@triage
@settings.mqtt(default=None)
@click.option("--check", is_flag=True, help="Say whether the radios, the signal and the broker work, and stop.")
@settings.health
@settings.log_level()
def command(
    config_file: Path | None,
    gateway: str | None,
    spool: Path | None,
    mqtt: MqttSettings | None,
    make_selector: Callable[["BridgeConfig"], "Selector | None"],
    check: bool,
    health_host: str,
    health_port: int | None,
    **port: Any,
) -> None:
    """Read sensors' radios, and send what they measure to the server."""
    from heartward.bridge.service import run_bridge
    from heartward.runtime.lifecycle import run_service
    from heartward.transport.mqtt import MqttLink

    config = _configuration(config_file, gateway, spool, port)
    broker = _broker(config, mqtt)
    if check:
        from heartward.bridge.check import check_gateway

        findings = check_gateway(config, MqttLink(broker, f"heartward-check-{config.gateway}"))
        for good, text in findings:
            click.echo(f"{'ok     ' if good else 'PROBLEM'} {text}")
        raise SystemExit(0 if all(good for good, _ in findings) else 1)
    link = MqttLink(broker, f"heartward-bridge-{config.gateway}")
    selector = make_selector(config)
    run_service(lambda stop, health: run_bridge(config, link, stop, health, selector), health_host, health_port)


def default_spool(gateway: str) -> Path:
    return settings.default_data_dir() / f"spool-{gateway}.db"


def _configuration(file: Path | None, gateway: str | None, spool: Path | None, port: dict[str, Any]) -> "BridgeConfig":
    import msgspec

    from heartward.bridge.config import BridgeConfig, PortConfig, load_config
    from heartward.radio.link import LinkSettings

    try:
        if file:
            if given := [name for name, value in port.items() if value]:
                raise UserError(f"--{given[0].replace('_', '-')} does not go with --config; set it in {file}")
            config = load_config(file)
            return msgspec.structs.replace(config, gateway=gateway or config.gateway, spool=str(spool or config.spool))
        if not gateway or not port["serial_port"]:
            raise UserError("give --config FILE, or --gateway and --serial-port")
        only = PortConfig(
            port["serial_port"],
            port["radio"] or "xbee",
            sensor=port["sensor"] or "",
            baud=port["baud"],
            capture=port["capture"] and str(port["capture"]),
            link=LinkSettings(escaped=port["escaped"]),
        )
        return BridgeConfig(gateway, str(spool or default_spool(gateway)), [only])
    except ValueError as error:
        raise UserError(f"--{error}") from error


def _broker(config: "BridgeConfig", given: MqttSettings | None) -> MqttSettings:
    """A flag outranks the file."""
    import dataclasses

    ca_file = Path(config.mqtt.ca_file) if config.mqtt.ca_file else None
    if given:
        return dataclasses.replace(given, ca_file=given.ca_file or ca_file)
    try:
        return MqttSettings.from_url(settings.secret(config.mqtt.url), ca_file)
    except ValueError as error:
        raise UserError(f"mqtt.url: {error}") from error
