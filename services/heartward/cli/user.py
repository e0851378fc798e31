"""`heartward user`: the console's users, from the command line."""

import contextlib
import sys
from collections.abc import Iterator
from datetime import timedelta
from typing import TYPE_CHECKING

import click

from heartward.cli import settings
from heartward.cli.console import public_url
from heartward.console.settings import DEFAULT_PORT

if TYPE_CHECKING:
    from heartward.store.database import Connection
    from heartward.store.users import Role

LOCAL_URL = f"http://localhost:{DEFAULT_PORT}"


def _lower(ctx: click.Context, param: click.Parameter, name: str | None) -> str | None:
    return name and name.lower()


user_name = click.argument("name", callback=_lower)


@contextlib.contextmanager
def _recorded(database_url: str, action: str, detail: str) -> Iterator["Connection"]:
    from heartward.store.activity import record
    from heartward.store.database import connect

    with connect(database_url) as connection, connection.transaction():
        yield connection
        record(connection, "(command line)", action, detail=detail)


@click.group("user")
def command() -> None:
    """Add users, reset passwords, and make login links and API tokens."""


@command.command()
@user_name
@click.option("--role", type=click.Choice(["viewer", "clinician", "administrator"]), required=True)
@click.option("--ward", "wards", multiple=True, help="Limit the user to this ward; may be repeated.")
@click.option("--email", default="", help="Where scheduled reports are announced.")
@public_url
@settings.database
def add(name: str, role: "Role", wards: tuple[str, ...], email: str, public_url: str | None, database_url: str) -> None:
    """Add a user, and print a link that logs in once to choose a password."""
    from heartward.store import users

    with _recorded(database_url, "add_user", f"{name} as {role}") as connection:
        users.add_user(connection, users.User(name, role, list(wards) or None, email))
        click.echo(users.login_link(connection, public_url or LOCAL_URL, name))


@command.command("list")
@settings.database
def list_users(database_url: str) -> None:
    """List the users, with their roles and wards."""
    from heartward.store import users
    from heartward.store.database import connect

    with connect(database_url) as connection:
        for user in users.list_users(connection):
            click.echo(f"{user.name:24} {user.role:14} {', '.join(user.wards or ['every ward'])}")


@command.command()
@user_name
@settings.database
def password(name: str, database_url: str) -> None:
    """Set a password, typed at the prompt or piped in. It ends the user's sessions."""
    from heartward.store import users

    if sys.stdin.isatty():
        chosen = click.prompt("New password", hide_input=True, confirmation_prompt=True)
    else:
        chosen = sys.stdin.readline().rstrip("\r\n")
    with _recorded(database_url, "set_password", name) as connection:
        users.set_password(connection, name, chosen)


@command.command()
@click.argument("name", required=False, callback=_lower)
@public_url
@settings.database
def link(name: str | None, public_url: str | None, database_url: str) -> None:
    """Print a link that logs in once, within a day. Without NAME it is the first administrator's."""
    from heartward.store import users

    with _recorded(database_url, "make_login_link", name or "the first administrator") as connection:
        click.echo(users.login_link(connection, public_url or LOCAL_URL, name))


@command.command()
@user_name
@click.option("--label", default="", help="What it is for.")
@click.option("--days", type=click.IntRange(1, 3650), default=365, show_default=True, help="How long it lasts.")
@settings.database
def token(name: str, label: str, days: int, database_url: str) -> None:
    """Print a new API token, with the user's role and wards. Revoke it in the console."""
    from heartward.store import users

    with _recorded(database_url, "make_token", name) as connection:
        click.echo(users.issue(connection, "token", name, timedelta(days=days), label))


@command.command()
@user_name
@settings.database
def remove(name: str, database_url: str) -> None:
    """Remove a user, with their sessions, tokens and scheduled reports."""
    from heartward.store import users

    with _recorded(database_url, "remove_user", name) as connection:
        users.remove_user(connection, name)
