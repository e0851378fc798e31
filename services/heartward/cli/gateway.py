"""heartward gateway"""

import secrets

import click

from heartward.cli import settings
from heartward.errors import UserError
from heartward.transport.addresses import MqttSettings


@click.group()
def command() -> None:
    """Make and revoke the credentials of gateways. A change holds at once, without a restart."""


@command.command()
@click.argument("gateway")
@click.option("--replace", is_flag=True, help="Give an existing gateway a new password, and end the old one.")
@settings.setting("--gateway-broker", help="The broker as gateways reach it, if not as in --mqtt-url: mqtts://host.")
@settings.mqtt()
def add(gateway: str, replace: bool, gateway_broker: str | None, mqtt: MqttSettings) -> None:
    """Let GATEWAY use its own topics and no others. Prints its --mqtt-url, which cannot be shown again."""
    from heartward.operations.broker import accounts, gateway_account

    account, password = gateway_account(gateway), secrets.token_hex(24)
    try:
        public = MqttSettings.from_url(gateway_broker) if gateway_broker else mqtt
    except ValueError as error:
        raise UserError(f"--gateway-broker: {error}") from error
    with accounts(mqtt) as broker:
        if not replace and broker.exists(gateway):
            raise UserError(f"the gateway {gateway} exists; --replace gives it a new password")
        broker.put(account, password)
    host = f"[{public.host}]" if ":" in public.host else public.host
    click.echo(f"{'mqtts' if public.tls else 'mqtt'}://{gateway}:{password}@{host}:{public.port}")


@command.command()
@click.argument("gateway")
@settings.mqtt()
def revoke(gateway: str, mqtt: MqttSettings) -> None:
    """Disconnect GATEWAY and end its credentials. Its patients alarm as unwatched until another serves them."""
    from heartward.operations.broker import accounts, gateway_account

    name = gateway_account(gateway).name
    with accounts(mqtt) as broker:
        if not broker.exists(name):
            raise UserError(f"there is no gateway {name}; `heartward gateway list` shows them")
        broker.remove(name)
    click.echo(f"Revoked {name}.")


@command.command("list")
@settings.mqtt()
def list_gateways(mqtt: MqttSettings) -> None:
    """Print the gateways that have credentials."""
    from heartward.operations.broker import accounts

    with accounts(mqtt) as broker:
        for gateway in broker.gateways():
            click.echo(gateway)
