"""`heartward alarms`: all that the console does with alarms, for those who have none."""

import time
from datetime import datetime
from typing import TYPE_CHECKING

import click
import msgspec

from heartward.alarms.alarm import Alarm, Message
from heartward.alarms.content import describe
from heartward.alarms.kinds import RANK
from heartward.alarms.lifecycle import PAUSE_S
from heartward.cli import alarm_limits, alarm_routing
from heartward.cli.alarm_support import actor, connected, printable, show_table
from heartward.errors import UserError
from heartward.messages.webhooks import Priority

if TYPE_CHECKING:
    from heartward.store.database import Connection


@click.group(commands=[alarm_limits.limits, *alarm_routing.GROUPS])
def command() -> None:
    """See and answer alarms; set limits, receivers, routes, rotas and facilities."""


def _local(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _status(alarm: Alarm) -> str:
    flags = {"late": alarm.late, "covered": alarm.covered_by, "over": alarm.is_open and not alarm.ongoing}
    return ", ".join([alarm.state, *(flag for flag, holds in flags.items() if holds)])


def _show_deliveries(messages: list[Message]) -> None:
    rows = ((each.receiver_id, each.type, each.outcome, each.attempts, each.answer) for each in messages)
    show_table(["Receiver", "Message", "Outcome", "Attempts", "Answer"], rows, "Nobody was called.")


@command.command("list")
@click.option("--all", "everything", is_flag=True, help="Resolved alarms too.")
@click.option("--patient")
@click.option("--ward", "wards", multiple=True)
@click.option("--limit", type=click.IntRange(1, 5000), default=100, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="One JSON object a line.")
@connected
def list_(
    connection: "Connection", everything: bool, patient: str | None, wards: tuple[str, ...], limit: int, as_json: bool
) -> None:
    """The open alarms, the gravest first."""
    from heartward.store.alarms import list_alarms

    found = list_alarms(connection, open_only=not everything, patient_id=patient, wards=wards or None, limit=limit + 1)
    if as_json:
        click.echo(msgspec.json.Encoder().encode_lines(found[:limit]), nl=False)
    else:
        rows = (
            (each.id, each.priority, _status(each), _local(each.started_at), _whom(each), describe(each))
            for each in found[:limit]
        )
        empty = "No alarms." if everything else "No open alarms."
        show_table(["Id", "Priority", "State", "Began", "Patient", "Alarm"], rows, empty)
    if len(found) > limit:
        click.echo(f"There are more than these {limit}; raise --limit.", err=True)


def _whom(alarm: Alarm) -> str:
    return f"{len(alarm.patients)} patients" if len(alarm.patients) > 1 else "".join(alarm.concerned)


@command.command()
@click.argument("alarm_id", metavar="ID")
@connected
def show(connection: "Connection", alarm_id: str) -> None:
    """One alarm, with its audit trail and its deliveries."""
    from heartward.store.alarms import deliveries, find_alarm, trail

    if (alarm := find_alarm(connection, alarm_id)) is None:
        raise UserError(f"there is no alarm {alarm_id!r}")
    lines = {
        "Alarm": describe(alarm),
        "State": f"{alarm.priority} priority, {_status(alarm)}",
        "Patients": ", ".join(alarm.concerned),
        "Held": f"{_local(alarm.started_at)} to {_local(alarm.last_at)}",
        "Values": ", ".join(f"{signal} {value}" for signal, value in alarm.vitals.items()),
        "Detail": alarm.detail,
        "Note": alarm.note,
    }
    click.echo("".join(f"{label + ':':10}{printable(text)}\n" for label, text in lines.items() if text))
    events = ((_local(each.at), each.event, each.actor, each.detail) for each in trail(connection, alarm_id))
    show_table(["When", "Event", "By", "Detail"], events, "")
    click.echo()
    _show_deliveries(deliveries(connection, alarm_id))


@command.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@actor
@connected
def acknowledge(connection: "Connection", ids: tuple[str, ...], actor: str) -> None:
    """Take an alarm on. Reminders and escalation stop, and it resolves once its condition is over."""
    from heartward.store import alarms

    for alarm_id in ids:
        alarm = alarms.acknowledge(connection, alarm_id, actor)
        click.echo(f"{describe(alarm)}: {f'acknowledged by {alarm.acknowledged_by}' if alarm.is_open else 'resolved'}.")


@command.command()
@click.argument("alarm_id", metavar="ID")
@click.option("--seconds", type=float, default=PAUSE_S, show_default=True)
@actor
@connected
def pause(connection: "Connection", alarm_id: str, seconds: float, actor: str) -> None:
    """Silence an alarm for a while. It calls again afterwards."""
    from heartward.store import alarms

    click.echo(f"{describe(alarms.pause(connection, alarm_id, actor, seconds))}: paused for {seconds:g} s.")


@command.command()
@click.argument("alarm_id", metavar="ID")
@click.argument("text")
@actor
@connected
def note(connection: "Connection", alarm_id: str, text: str, actor: str) -> None:
    """Write a note on an alarm."""
    from heartward.store import alarms

    click.echo(f"{describe(alarms.set_note(connection, alarm_id, actor, text))}: noted.")


@command.command()
@click.argument("alarm_id", metavar="ID")
@click.argument("verdict", type=click.Choice(["true", "false"]))
@actor
@connected
def mark(connection: "Connection", alarm_id: str, verdict: str, actor: str) -> None:
    """Say whether an alarm was true or false."""
    from heartward.store import alarms

    click.echo(f"{describe(alarms.set_verdict(connection, alarm_id, actor, verdict == 'true'))}: marked {verdict}.")


@command.command()
@click.argument("target", default="default")
@click.option("--priority", type=click.Choice(list(RANK)), default="low", show_default=True)
@click.option("--wait", "wait_s", type=click.FloatRange(0, 600), default=20, help="Seconds to wait for the answers.")
@actor
@connected
def test(connection: "Connection", target: str, priority: Priority, wait_s: float, actor: str) -> None:
    """Send a test alarm to a receiver, rota:ID or every step of route:ID, and report the answers.

    The running alerting service delivers it, as it would a real one. The status is 1 if anyone was not reached.
    """
    from heartward.store import alarms

    alarm, deadline = alarms.send_test(connection, target, actor, priority), time.monotonic() + wait_s
    while True:
        messages = [each for each in alarms.deliveries(connection, alarm.id) if each.type == "alarm.raised"]
        if not (waiting := any(each.outcome == "pending" for each in messages)) or time.monotonic() > deadline:
            break
        time.sleep(0.2)
    _show_deliveries(messages)
    if waiting:
        click.echo("A message is still waiting. Is `heartward alerting` or `heartward serve` running?", err=True)
    if any(each.outcome != "delivered" for each in messages):
        raise SystemExit(1)
