"""`heartward console`, and the options that `serve` and `demo` share with it."""

import asyncio
import functools
from collections.abc import Callable
from typing import Any

import click

from heartward.alarms.checks import check_url
from heartward.cli import settings
from heartward.console.settings import DEFAULT_PORT, ConsoleSettings, Listener, check_public_url
from heartward.runtime.health import Health
from heartward.transport.addresses import KafkaSettings

public_url = settings.setting(
    "--public-url",
    callback=settings.checked(check_public_url),
    help="The console's address as users reach it, for links.",
)


def web(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives the command `listener`, with the console's port already bound."""

    @functools.wraps(function)
    def call(**given: Any) -> Any:
        listener = Listener.open(*(given.pop(name) for name in ("host", "port", "tls_cert", "tls_key", "public_url")))
        with listener.socket:
            return function(listener=listener, **given)

    return settings.together(
        settings.setting("--host", default="127.0.0.1", help="The address that the console listens on."),
        settings.setting("--port", type=settings.PORT, default=DEFAULT_PORT, help="Its port; 0 takes a free one."),
        settings.setting("--tls-cert", type=settings.FILE, help="A PEM certificate chain, to serve HTTPS."),
        settings.setting("--tls-key", type=settings.FILE, help="Its PEM key."),
        public_url,
    )(call)


def _smtp_url(value: str) -> str | None:
    return check_url("smtp_url", url, ("smtp", "smtps")) if (url := settings.secret(value).strip()) else None


@click.command("console")
@settings.database_url
@settings.kafka
@web
@settings.setting(
    "--smtp-url",
    callback=settings.checked(_smtp_url),
    help="Mails scheduled reports: smtp://[user:password@]host[:port], smtps://..., or file:PATH.",
)
@settings.setting("--mail-from", default=ConsoleSettings.mail_from, help="Their sender.")
@settings.health
@settings.log_level()
def command(
    database_url: str,
    kafka: KafkaSettings,
    listener: Listener,
    smtp_url: str | None,
    mail_from: str,
    health_host: str,
    health_port: int | None,
) -> None:
    """Serve the web console and the REST API.

    Until the first administrator has chosen a password, each start prints a link that logs in once.
    """
    from heartward.console.service import run_console
    from heartward.runtime.lifecycle import run_service, run_together, unless_stopped
    from heartward.store import users
    from heartward.store.database import Database
    from heartward.transport.kafka import KafkaLog

    async def offer_way_in() -> None:
        database = Database(database_url)
        if not (await database.insist(users.ensure_administrator)).has_password:
            link = await database.insist(users.login_link, listener.url)
            click.echo(f"Log in once with this link, and choose a password: {link}")
        database.close()

    async def service(stop: asyncio.Event, health: Health) -> None:
        async def first_start() -> None:
            await unless_stopped(stop, offer_way_in())

        console = run_console(
            ConsoleSettings(database_url, listener, smtp_url, mail_from), KafkaLog(kafka), stop, health
        )
        await run_together(console, first_start())

    run_service(service, health_host, health_port)
