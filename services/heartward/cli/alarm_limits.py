"""`heartward alarms limits`."""

from typing import TYPE_CHECKING, Any

import click
import msgspec

from heartward.alarms.kinds import ABOVE, RANK
from heartward.alarms.limits import PRESETS, Limit
from heartward.cli.alarm_support import actor, connected, show_table
from heartward.cli.settings import together

if TYPE_CHECKING:
    from heartward.store.database import Connection

scope = together(
    click.option("--ward", help="For this ward, rather than for everyone."),
    click.option("--patient", help="For this patient."),
)


@click.group()
def limits() -> None:
    """When to alarm: for everyone, a ward or a patient. A change takes effect within a second."""


def _show(connection: "Connection", ward: str | None, patient: str | None, kinds: set[str] | None = None) -> None:
    from heartward.store.alarm_settings import effective_limits

    rows = [
        (
            rule.kind.name,
            rule.priority if rule.enabled else "off",
            None
            if rule.threshold is None
            else f"{'>' if rule.kind.direction == ABOVE else '<'} {rule.threshold:g} {rule.kind.unit}",
            f"{rule.delay_s:g} s",
            f"{rule.hysteresis:g} {'s' if rule.threshold is None else rule.kind.unit}" if rule.hysteresis else None,
        )
        for rule in effective_limits(connection, ward, patient)
        if kinds is None or rule.kind.name in kinds
    ]
    show_table(["Kind", "Priority", "Threshold", "Delay", "Hysteresis"], rows, "It has no limit now.")


@limits.command("list")
@scope
@click.option("--changed", is_flag=True, help="Instead, all that has been set, for anyone.")
@connected
def list_(connection: "Connection", ward: str | None, patient: str | None, changed: bool) -> None:
    """The limits in force."""
    from heartward.store.alarm_settings import list_limits

    if changed:
        headings = ["Kind", "Ward", "Patient", "Enabled", "Priority", "Threshold", "Delay", "Hysteresis"]
        show_table(headings, map(msgspec.structs.astuple, list_limits(connection)), "Only the built-in limits apply.")
    else:
        _show(connection, ward, patient)


@limits.command("set")
@click.argument("kind")
@click.option("--threshold", type=float)
@click.option("--delay", "delay_s", type=float, help="Seconds that it must last.")
@click.option("--hysteresis", type=float, help="How far back the value must come; seconds, for a rhythm.")
@click.option("--priority", type=click.Choice(list(RANK)))
@click.option("--on/--off", "enabled", default=None)
@scope
@actor
@connected
def set_(connection: "Connection", kind: str, ward: str | None, patient: str | None, actor: str, **parts: Any) -> None:
    """Change the parts that are given. Any measured signal has the kinds low_SIGNAL and high_SIGNAL."""
    from heartward.store.alarm_settings import list_limits, set_limits

    if not (given := {name: value for name, value in parts.items() if value is not None}):
        raise click.UsageError("give at least one of --threshold, --delay, --hysteresis, --priority, --on and --off")
    own = {(limit.kind, limit.ward, limit.patient_id): limit for limit in list_limits(connection)}
    limit = own.get((kind, ward, patient)) or Limit(kind, ward, patient)
    set_limits(connection, [msgspec.structs.replace(limit, **given)], actor)
    _show(connection, ward, patient, {kind})


@limits.command()
@click.argument("kind")
@scope
@actor
@connected
def reset(connection: "Connection", kind: str, ward: str | None, patient: str | None, actor: str) -> None:
    """Inherit this kind's limit again."""
    from heartward.store.alarm_settings import set_limits

    set_limits(connection, [Limit(kind, ward, patient)], actor)
    _show(connection, ward, patient, {kind})


@limits.command()
@click.argument("name", type=click.Choice(list(PRESETS)))
@scope
@actor
@connected
def preset(connection: "Connection", name: str, ward: str | None, patient: str | None, actor: str) -> None:
    """Replace all the limits that were set for everyone, the ward or the patient."""
    from heartward.store.alarm_settings import apply_preset

    apply_preset(connection, name, actor, ward, patient)
    _show(connection, ward, patient, {limit.kind for limit in PRESETS[name]} or None)
