"""`heartward device`"""

import getpass
import time
from typing import TYPE_CHECKING

import click

from heartward.cli import settings
from heartward.errors import UserError
from heartward.messages.commands import COMMANDS, Line, check_command

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from heartward.store.commands import StoredCommand

DEVICES = """
    SELECT d.id, coalesce(gateway_id, ''), sensor, coalesce(patient_id, ''),
           CASE WHEN stopped THEN 'stopped'
                WHEN silent_until > now() THEN 'between turns'
                ELSE coalesce(greatest(0, round(extract(epoch FROM now() - heard_at))) || ' s ago', 'never') END,
           coalesce(parent, ''), coalesce(round(rssi_dbm) || ' dBm', ''),
           coalesce(round(loss::numeric * 100, 1) || '%%', ''),
           concat_ws(' ', round(battery_v::numeric, 2) || ' V', nullif(nullif(battery, 'unknown'), 'ok'))
    FROM devices d LEFT JOIN assignments a ON a.device_id = d.id AND ended_at IS NULL
    WHERE %(gateway)s::text IS NULL OR gateway_id = %(gateway)s ORDER BY gateway_id, d.id
"""


@click.group()
def command() -> None:
    """List devices, and send them or their gateways commands."""


@command.command("list")
@click.option("--gateway", help="Only this gateway's.")
@settings.database
def list_devices(database_url: str, gateway: str | None) -> None:
    """Every device that has been announced, with its wearer and its radio's state."""
    from heartward.store.database import connect

    with connect(database_url) as connection:
        rows = connection.execute(DEVICES, {"gateway": gateway}).fetchall()
    _print_table(("Device", "Gateway", "Sensor", "Patient", "Heard", "Parent", "Signal", "Loss", "Battery"), rows)


def _catalogue() -> str:
    lines = []
    for name, kind in COMMANDS.items():
        arguments = [f"{field}=" if rule.required else f"[{field}=]" for field, rule in kind.arguments.items()]
        usage = " ".join(["GATEWAY" if kind.for_gateway else "DEVICE", name, *arguments])
        lines.append(f"{usage:<38}{kind.summary}")
    return "\b\n" + "\n".join(lines)


@command.command(epilog=_catalogue())
@click.argument("target")
@click.argument("name", type=click.Choice(list(COMMANDS)), metavar="NAME")
@click.argument("arguments", nargs=-1, metavar="[FIELD=VALUE]...")
@click.option("--expires", type=click.IntRange(1, 86_400), default=600, show_default=True, help="In seconds.")
@click.option("--wait", is_flag=True, help="Follow it to its end. The status is 1 unless it was confirmed.")
@settings.database
def send(database_url: str, target: str, name: str, arguments: tuple[str, ...], expires: int, wait: bool) -> None:
    """Queue a command for a device or a gateway. It waits for a node that is asleep."""
    from heartward.store.commands import find_command, queue_command
    from heartward.store.database import connect

    values = _parsed(name, arguments)
    device, gateway = (None, target) if COMMANDS[name].for_gateway else (target, None)
    with connect(database_url) as connection:
        number = queue_command(
            connection, name, values, by=getpass.getuser(), device_id=device, gateway_id=gateway, lifetime_s=expires
        )
        click.echo(shown := f"Command {number}: queued")
        give_up_s = time.monotonic() + expires + 10
        while wait and (stored := find_command(connection, number)):
            if (line := f"Command {number}: {_state(stored)}") != shown:
                click.echo(shown := line)
            if stored.state not in ("queued", "sent") or time.monotonic() > give_up_s:
                raise SystemExit(0 if stored.state == "confirmed" else 1)
            time.sleep(0.2)


@command.command("commands")
@click.argument("device", required=False)
@settings.database
def list_commands(database_url: str, device: str | None) -> None:
    """The latest commands and their states."""
    from heartward.store.commands import recent_commands
    from heartward.store.database import connect

    with connect(database_url) as connection:
        recent = recent_commands(connection, device)
    rows = [
        (
            str(each.id),
            f"{each.created_at.astimezone():%Y-%m-%d %H:%M:%S}",
            each.device_id or each.gateway_id,
            " ".join([each.name, *(f"{field}={value}" for field, value in each.arguments.items())]),
            _state(each),
        )
        for each in recent
    ]
    _print_table(("Id", "Queued", "To", "Command", "State"), rows)


def _parsed(name: str, arguments: tuple[str, ...]) -> dict[str, float | str]:
    values: dict[str, float | str] = {}
    for argument in arguments:
        field, equals, text = argument.partition("=")
        if not equals:
            raise UserError(f"expected FIELD=VALUE, but got {argument!r}; see heartward device send --help")
        is_text = isinstance(COMMANDS[name].arguments.get(field), Line)
        values[field] = int(text) if text.isdecimal() and len(text) < 20 and not is_text else text
    try:
        check_command(name, values)
    except ValueError as error:
        raise UserError(str(error)) from error
    return values


def _state(stored: "StoredCommand") -> str:
    details = [_printable(stored.detail)] if stored.detail else []
    details += [f"{stored.progress:.0%}"] if stored.progress is not None else []
    return f"{stored.state} ({', '.join(details)})" if details else stored.state


def _printable(text: str) -> str:
    """What a gateway reports must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _print_table(headings: "Sequence[str]", rows: "Iterable[Sequence[str]]") -> None:
    """Never shortens a cell, since ids are there to be copied."""
    table = [list(headings), *([_printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
