"""What the `heartward alarms` commands share."""

import functools
import getpass
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import click

from heartward.cli import settings


def connected(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives the command `connection`."""

    @functools.wraps(function)
    def call(database_url: str, **given: Any) -> Any:
        from heartward.store.database import connect

        with connect(database_url) as connection:
            return function(connection, **given)

    return settings.database(call)


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "command line"


def _name(value: str) -> str:
    from heartward.alarms.checks import check_text

    check_text("by", value)
    return value or _user()


actor = click.option(
    "--by", "actor", default=_user, callback=settings.checked(_name), help="Your name, for the audit trail."
)


def show_table(headings: Sequence[str], rows: Iterable[Sequence[object]], otherwise: str) -> None:
    """Plain columns that are never cut, so that an id can be copied and a line can be searched."""
    lines = [["" if cell is None else printable(str(cell)) for cell in row] for row in rows]
    if not lines:
        click.echo(otherwise)
        return
    widths = [max(map(len, column)) for column in zip(headings, *lines, strict=True)]
    for line in (headings, *lines):
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def printable(text: str) -> str:
    """A device's or a user's text must not drive the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
