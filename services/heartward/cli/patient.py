from dataclasses import replace
from typing import Any

import click

from heartward.cli import settings


@click.group()
def command() -> None:
    """Admit and discharge patients, and give them devices."""


@command.command("list")
@settings.database
def list_patients(database_url: str) -> None:
    """The admitted patients and their devices."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from heartward.store.database import connect

    table = Table("Patient", "Name", "Ward", "Bed", "Devices", box=None)
    with connect(database_url) as connection:
        for row in connection.execute("""
            SELECT p.id, name, ward, bed, coalesce(string_agg(device_id, ' ' ORDER BY device_id), '')
            FROM patients p LEFT JOIN assignments a ON a.patient_id = p.id AND ended_at IS NULL
            WHERE discharged_at IS NULL GROUP BY p.id ORDER BY ward, bed, p.id
        """):
            table.add_row(*map(Text, row))
    Console().print(table)


@command.command()
@click.argument("patient")
@click.option("--name")
@click.option("--ward")
@click.option("--bed")
@click.option("--address")
@click.option("--latitude", type=float)
@click.option("--longitude", type=float)
@click.option("--device", "devices", multiple=True, help="Assign this device too. May be repeated.")
@settings.database
def admit(database_url: str, patient: str, devices: tuple[str, ...], **details: Any) -> None:
    """Admit a patient, or change the details that are given, as for a transfer."""
    from heartward.store import registry
    from heartward.store.database import connect

    given = {name: value for name, value in details.items() if value is not None}
    with connect(database_url) as connection, connection.transaction():
        registry.check_id("id", patient)
        known = registry.find_patient(connection, patient) or registry.Patient(patient)
        registry.admit(connection, replace(known, **given))
        for device in devices:
            registry.assign(connection, device, patient)
    click.echo(f"{patient} is admitted.")


def _change(database_url: str, action: str, *arguments: str) -> None:
    from heartward.store import registry
    from heartward.store.database import connect

    with connect(database_url) as connection:
        getattr(registry, action)(connection, *arguments)


@command.command()
@click.argument("patient")
@settings.database
def discharge(database_url: str, patient: str) -> None:
    """End a patient's monitoring, and free the devices. The data stays."""
    _change(database_url, "discharge", patient)
    click.echo(f"{patient} is discharged.")


@command.command()
@click.argument("patient")
@click.argument("device")
@settings.database
def assign(database_url: str, patient: str, device: str) -> None:
    """From now on, the device's readings are this patient's."""
    _change(database_url, "assign", device, patient)
    click.echo(f"{patient} wears {device}.")


@command.command()
@click.argument("device")
@settings.database
def unassign(database_url: str, device: str) -> None:
    """Take a device from whoever wears it."""
    _change(database_url, "unassign", device)
    click.echo(f"Nobody wears {device}.")


@command.command("move-device")
@click.argument("device")
@click.argument("gateway")
@settings.database
def move_device(database_url: str, device: str, gateway: str) -> None:
    """Let another gateway speak for a device, as when its patient moves."""
    _change(database_url, "move_device", device, gateway)
    click.echo(f"{device} now belongs to {gateway}.")


@command.command()
@click.argument("patient")
@click.confirmation_option(prompt="Erase all of this patient's data, for good?")
@settings.database
def erase(database_url: str, patient: str) -> None:
    """Delete a discharged patient and all their data from the database."""
    _change(database_url, "erase", patient)
    click.echo(f"{patient} is erased. Kafka forgets within about a day; backups and gateways keep their own copies.")
