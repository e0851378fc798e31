"""`heartward alerting`, and the options that it shares with `serve` and `demo`."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from heartward.alarms.checks import check_mailbox, check_url, signing_key
from heartward.alarms.rota import check_time_zone
from heartward.cli import settings
from heartward.cli.console import public_url
from heartward.cli.settings import Decorator, checked, secret, setting
from heartward.transport.addresses import KafkaSettings

if TYPE_CHECKING:
    from heartward.alerting.settings import AlertingSettings


def _url(flag: str, text: str, schemes: tuple[str, ...] = ("https", "http")) -> Decorator:
    def parse(value: str) -> str | None:
        return check_url(flag, url, schemes) if (url := secret(value).strip()) else None

    return setting(flag, callback=checked(parse), metavar="URL", help=text)


def _signing_secret(value: str) -> str | None:
    if text := secret(value):
        signing_key("secret", text)
    return text or None


def _mailbox(value: str) -> str:
    check_mailbox("mail_from", value)
    return value


_OPTIONS = {
    "webhook": _url("--webhook", "The default receiver: it gets every alarm that no route takes. Or file:PATH."),
    "webhook_secret": setting(
        "--webhook-secret", callback=checked(_signing_secret), help="Signs its messages: whsec_<base64>, or file:PATH."
    ),
    "heartbeat_url": _url("--heartbeat-url", "Gets a GET every 30 s, only while the whole pipeline makes progress."),
    "smtp_url": _url("--smtp-url", "smtp://[user:password@]host[:port], smtps://..., or file:PATH.", ("smtp", "smtps")),
    "mail_from": setting("--mail-from", default="heartward@localhost", callback=checked(_mailbox), help="The sender."),
    "weather_url": _url("--weather-url", "An Open-Meteo-compatible forecast URL, to add local weather to alarms."),
    "time_zone": setting(
        "--time-zone",
        default="UTC",
        callback=checked(functools.partial(check_time_zone, "time_zone")),
        help="For the times in messages that people read, as in Europe/Berlin.",
    ),
}


def alerting_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives the command `alerting`: AlertingSettings that still lack `database_url` and `public_url`."""

    @functools.wraps(function)
    def call(**given: Any) -> Any:
        from heartward.alerting.settings import AlertingSettings

        own = {name: given.pop(name) for name in _OPTIONS}
        return function(**given, alerting=AlertingSettings(**own))

    return settings.together(*_OPTIONS.values())(call)


@click.command("alerting")
@settings.database_url
@settings.kafka
@alerting_settings
@public_url
@settings.health
@settings.log_level()
def command(
    database_url: str,
    kafka: KafkaSettings,
    alerting: "AlertingSettings",
    public_url: str | None,
    health_host: str,
    health_port: int | None,
) -> None:
    """Turn findings into alarms, deliver them, and watch the pipeline."""
    from dataclasses import replace

    from heartward.alerting.service import run_alerting
    from heartward.runtime.lifecycle import run_service
    from heartward.transport.kafka import KafkaLog

    alerting = replace(alerting, database_url=database_url, public_url=public_url)
    run_service(lambda stop, health: run_alerting(alerting, KafkaLog(kafka), stop, health), health_host, health_port)
