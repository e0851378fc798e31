"""The `heartward` command.

Each subcommand is a module with a `command` in it. Those modules import little at the top, so that `--help` works
on a gateway that has no extras installed.
"""

import difflib
import importlib
import os
import sys
from collections.abc import Iterator

import click

from heartward.cli.settings import PREFIX
from heartward.errors import UserError

COMMANDS = (
    "demo", "serve", "analyze", "evaluate", "import", "export", "decode", "radio-sim", "energy",
    "bridge", "simulate", "ingest", "worker", "writer", "alerting", "console",
    "migrate", "patient", "device", "gateway", "user", "alarms", "dashboards", "doctor", "backup", "restore",
)  # fmt: skip
NOT_SETTINGS = {"HEARTWARD_DATA"}  # read by the tests and benchmarks


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _load(cmd_name) if cmd_name in COMMANDS else None


def _load(name: str) -> click.Command:
    module = {"import": "import_recording"}.get(name, name.replace("-", "_"))
    command: click.Command = importlib.import_module(f"heartward.cli.{module}").command
    return command


def _variables(command: click.Command) -> Iterator[str]:
    yield from (param.envvar for param in command.params if isinstance(param.envvar, str))
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            yield from _variables(subcommand)


def _refuse_misspelt_variables(command: click.Command) -> None:
    """A typing slip in HEARTWARD_WEBHOOK must not start a system that calls nobody."""
    own = set(_variables(command))
    for name in sorted(name for name in os.environ if name.startswith(PREFIX) and name not in own | NOT_SETTINGS):
        meant = difflib.get_close_matches(name.removeprefix(PREFIX), [v.removeprefix(PREFIX) for v in own], 1, 0.8)
        if meant and not any(name in _variables(_load(other)) for other in COMMANDS):
            raise UserError(f"{name} is not a setting; did you mean {PREFIX}{meant[0]}?")


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(package_name="heartward")
@click.pass_context
def heartward(ctx: click.Context) -> None:
    """Many-patient heart monitoring from cheap wireless sensors. Not a certified medical device."""
    if ctx.invoked_subcommand:
        _refuse_misspelt_variables(_load(ctx.invoked_subcommand))


def main() -> None:
    try:
        sys.exit(heartward.main(prog_name="heartward", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        problem = error.format_message()
    except UserError as error:
        problem = str(error)
    except ModuleNotFoundError as error:
        problem = f"this command needs {error.name}; install Heartward with its extras, as in pip install '.[all]'"
    except click.Abort:
        sys.exit(130)
    click.echo(f"heartward: {' '.join(problem.split(chr(10)))}", err=True)
    sys.exit(2)
