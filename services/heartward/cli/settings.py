"""Settings that several commands share. Each is a flag and a HEARTWARD_* variable of the same name."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from heartward.errors import UserError
from heartward.transport.addresses import KafkaSettings, MqttSettings

PREFIX = "HEARTWARD_"

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PORT = click.IntRange(0, 65535)
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def setting(flag: str, *names: str, **details: Any) -> Decorator:
    """A click option that can also be given as a variable: `--mqtt-url` is HEARTWARD_MQTT_URL."""
    variable = PREFIX + flag.removeprefix("--").replace("-", "_").upper()
    details.setdefault("show_default", True)
    return click.option(flag, *names, envvar=variable, show_envvar=True, **details)


def checked(parse: Callable[[str], Any]) -> Callable[[click.Context, click.Parameter, Any], Any]:
    """An option callback that runs `parse`, and turns its refusal into a line that names the setting."""

    def callback(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
        try:
            return None if value is None else parse(value)
        except (ValueError, UserError) as error:
            raise click.BadParameter(str(error), ctx, param) from error

    return callback


def secret(value: str) -> str:
    """`file:PATH` stands for that file's text, which keeps a secret out of `ps` and of compose files."""
    if not value.startswith("file:"):
        return value
    path = Path(value.removeprefix("file:"))
    try:
        return path.read_text(encoding="utf-8-sig").strip()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error


def together(*decorators: Decorator) -> Decorator:
    return lambda function: functools.reduce(lambda inner, outer: outer(inner), reversed(decorators), function)


def bundled(argument: str, build: Callable[..., Any], *options: Decorator) -> Decorator:
    """Hands the options named `<argument>_*` to the command as one object."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(**given: Any) -> Any:
            own = [name for name in given if name.startswith(f"{argument}_")]
            parts = {name.removeprefix(f"{argument}_"): given.pop(name) for name in own}
            return function(**given, **{argument: build(**parts)})

        return together(*options)(call)

    return decorate


def default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share") / "heartward"


def _database_url(value: str) -> str:
    from heartward.store.database import check_url

    return check_url(secret(value))


def _start_logging(ctx: click.Context, param: click.Parameter, level: str) -> None:
    from heartward.runtime.logs import configure_logging

    configure_logging(level)


def log_level(default: str = "info") -> Decorator:
    levels = click.Choice(["debug", "info", "warning", "error"], case_sensitive=False)
    return setting("--log-level", type=levels, default=default, expose_value=False, callback=_start_logging)


database_url = setting(
    "--database-url", required=True, callback=checked(_database_url), help="postgresql://... or file:PATH holding it."
)


def database(function: Callable[..., Any]) -> Callable[..., Any]:
    """For administrative commands: `database_url` is the given server, or else the running `heartward serve`."""

    @functools.wraps(function)
    def call(database_url: str | None, data_dir: Path | None, **given: Any) -> Any:
        from heartward.store.embedded import running_url

        return function(database_url=database_url or running_url(data_dir or default_data_dir()), **given)

    return together(
        setting("--database-url", callback=checked(_database_url), help="The cluster's database, or file:PATH."),
        setting("--data-dir", type=click.Path(path_type=Path), help="The folder of a running `heartward serve`."),
    )(call)


health = together(
    setting("--health-port", type=PORT, help="Serve /healthz and /metrics on this port."),
    setting("--health-host", default="127.0.0.1", help="The address that /healthz and /metrics listen on."),
)


def mqtt(default: str | None = "mqtt://localhost:1883") -> Decorator:
    """Gives the command `mqtt`: MqttSettings, or None where there is no default and no URL."""
    return bundled(
        "mqtt",
        lambda url, ca_file: url and MqttSettings.from_url(url, ca_file),
        setting(
            "--mqtt-url",
            default=default,
            callback=checked(lambda url: MqttSettings.from_url(secret(url)) and secret(url)),
            help="mqtt://[user:password@]host[:port], mqtts://... for TLS, or file:PATH holding it.",
        ),
        setting("--mqtt-ca-file", type=FILE, help="The certificate authority of the broker, if it is a private one."),
    )


kafka = bundled(
    "kafka",
    KafkaSettings,
    setting("--kafka-servers", default="localhost:9092", callback=checked(KafkaSettings.check_servers)),
    setting(
        "--kafka-prefix",
        default="heartward",
        callback=checked(KafkaSettings.check_prefix),
        help="Starts the name of every topic and group.",
    ),
    setting("--kafka-partitions", type=click.IntRange(1, 4096), default=8, help="Used when topics are first made."),
    setting("--kafka-replicas", type=click.IntRange(1, 9), default=1, help="Used when topics are first made."),
    setting("--kafka-tls", is_flag=True, help="Connect with TLS."),
    setting("--kafka-ca-file", type=FILE, help="The certificate authority of the brokers, if it is a private one."),
    setting("--kafka-sasl", type=click.Choice(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]), help="SASL mechanism."),
    setting("--kafka-user"),
    setting("--kafka-password", callback=checked(secret), help="The password, or file:PATH holding it."),
)
