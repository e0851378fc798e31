"""The steps that docker-compose.yml runs before the services, at every start. Repeating one does no harm."""

from datetime import UTC, datetime
from pathlib import Path

import click

from heartward.cli import settings
from heartward.cli.console import public_url
from heartward.errors import UserError
from heartward.operations import broker
from heartward.operations.grafana import record_console_url
from heartward.operations.roles import ROLES, grant_roles
from heartward.operations.secret_files import DEMO_GATEWAY, Originals, write_secrets
from heartward.store.database import connect
from heartward.store.migrate import apply_migrations
from heartward.transport.addresses import MqttSettings

FOLDER = click.Path(file_okay=False, path_type=Path)


@click.group()
def steps() -> None:
    """Prepare a deployment."""


@steps.command()
@click.argument("root", type=FOLDER)
@click.argument("hosts")
def secrets(root: Path, hosts: str) -> None:
    """Make the passwords and certificates that are missing under ROOT. HOSTS has commas between its names."""
    write_secrets(root, hosts.replace(",", " ").split(), datetime.now(UTC))
    click.echo("Passwords and certificates are in place.")


@steps.command()
@click.argument("originals", type=FOLDER)
@settings.database_url
@public_url
def database(originals: Path, database_url: str, public_url: str | None) -> None:
    """Migrate the database, and give each service its role with the password kept in ORIGINALS."""
    with connect(database_url) as connection:
        applied = apply_migrations(connection)
        grant_roles(connection, {role: Originals(originals).database_password(role) for role in ROLES})
        if public_url:
            record_console_url(connection, public_url)
    click.echo(f"The database is ready ({len(applied)} migrations applied).")


@steps.command("broker")
@click.argument("originals", type=FOLDER)
@click.option("--demo", is_flag=True, help="Let in the demo's gateway instead.")
@settings.mqtt()
def broker_account(originals: Path, demo: bool, mqtt: MqttSettings) -> None:
    """Give ingest its account on the broker, with the password kept in ORIGINALS."""
    account = broker.gateway_account(DEMO_GATEWAY) if demo else broker.INGEST_ACCOUNT
    with broker.accounts(mqtt) as accounts:
        accounts.put(account, Originals(originals).broker_password(account.name))
    click.echo(f"The broker lets in {account.name}.")


if __name__ == "__main__":
    try:
        steps()
    except UserError as error:
        click.echo(f"heartward: {error}", err=True)
        raise SystemExit(2) from None
