"""What the commands that read and write files share."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import IO
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import click

from heartward.cli.settings import checked, together
from heartward.errors import UserError


def positive(text: str) -> float:
    if not (math.isfinite(value := float(text)) and value > 0):
        raise ValueError(f"must be a number above 0, not {text}")
    return value


def _units(text: str) -> str:
    from heartward.recordings.signals import millivolts_in

    if not millivolts_in(text):
        raise ValueError(f"must be mV, uV, V or counts in a millivolt such as 200/mV, not {text!r}")
    return text


def _zone(name: str) -> tzinfo:
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is no time zone; give one such as Europe/Berlin") from None


def moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError(f"{text!r} is no time; write it as 2026-03-01T14:30, or 2026-03-01T14:30+01:00") from None


reading = together(
    click.option("--lead", type=click.IntRange(0), metavar="N", help="Use signal N alone, counting from 0."),
    click.option("--fs", metavar="HZ", callback=checked(positive), help="The sampling rate, if a CSV file lacks it."),
    click.option(
        "--units",
        metavar="mV|uV",
        callback=checked(_units),
        help="The ECG's unit, if the file lacks it; also V, or raw counts as in 200/mV.",
    ),
)
zone = click.option(
    "--time-zone", "zone", default="UTC", show_default=True, callback=checked(_zone), help="Of times that name none."
)


@contextmanager
def progress_bar(title: str, seconds: float) -> Iterator[Callable[[float], object]]:
    """Shown on a terminal only. Call it with the seconds of signal that are done."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(title, total=seconds)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all."""
    in_place = path.exists() and not path.is_file()  # such as /dev/stdout
    partial = path if in_place else path.with_name(f".heartward-{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        if not in_place:
            partial.replace(path)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from error
    finally:
        if not in_place and partial.exists():
            partial.unlink()


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"
