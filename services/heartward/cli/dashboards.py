from pathlib import Path
from urllib.parse import urlsplit

import click

from heartward.cli import settings


def _grafana_url(value: str) -> str:
    url = settings.secret(value).strip()
    try:
        address = urlsplit(url)
        sound = address.scheme in ("http", "https") and address.hostname and address.port != 0
    except ValueError:  # its message could repeat a password
        sound = False
    if not sound:
        raise ValueError("expected http://HOST:PORT or https://HOST, with any path that Grafana is served under")
    return url


def _token(value: str) -> str:
    token = settings.secret(value).strip()
    if not (token.isascii() and token.isprintable()):
        raise ValueError("a token is one line of ASCII")
    return token


def _console_url(value: str) -> str | None:
    from heartward.console.settings import check_public_url

    return check_public_url(value)


def _data_source_url(value: str) -> str:
    from heartward.store.database import check_url

    return check_url(settings.secret(value))


@click.group()
def command() -> None:
    """Grafana dashboards."""


@command.command()
@settings.setting(
    "--grafana-url",
    required=True,
    callback=settings.checked(_grafana_url),
    help="https://[user:password@]host[:port][/path], or file:PATH holding it.",
)
@settings.setting(
    "--grafana-token", callback=settings.checked(_token), help="A service account's token, or file:PATH holding it."
)
@settings.setting("--grafana-ca-file", type=settings.FILE, help="Its certificate authority, if it is a private one.")
@settings.setting(
    "--public-url",
    required=True,
    callback=settings.checked(_console_url),
    help="The console's address as users reach it, for links.",
)
@settings.setting(
    "--data-source-url",
    callback=settings.checked(_data_source_url),
    help="The database as Grafana reaches it, under a read-only role, or file:PATH. Needed the first time.",
)
def push(
    grafana_url: str,
    grafana_token: str | None,
    grafana_ca_file: Path | None,
    public_url: str,
    data_source_url: str | None,
) -> None:
    """Install the five dashboards in an existing Grafana, replacing earlier ones."""
    from heartward.operations import grafana

    source = grafana.data_source(data_source_url) if data_source_url else None
    for line in grafana.push(grafana_url, grafana_token, grafana_ca_file, public_url, source):
        click.echo(line)
