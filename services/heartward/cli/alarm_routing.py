"""`heartward alarms receiver`, `route`, `rota` and `facility`."""

from collections.abc import Mapping
from datetime import UTC, datetime, time
from typing import TYPE_CHECKING, Any, get_args

import click
import msgspec

from heartward.alarms.kinds import RANK
from heartward.alarms.rota import DAYS, Override, Rota, Shift
from heartward.alarms.routing import Audience, Channel, Facility, Receiver, Route
from heartward.cli.alarm_support import actor, connected, show_table
from heartward.cli.settings import checked, secret
from heartward.errors import UserError
from heartward.messages.webhooks import Category

if TYPE_CHECKING:
    from heartward.store.database import Connection

SHIFT_FORM = "RECEIVER=HH:MM-HH:MM, with @DAYS after it if not daily, as in ana=19:00-07:00@mon-fri,sun"


def _group(kind: Any, text: str) -> click.Group:
    group = click.Group(kind.__name__.lower(), help=text)

    @group.command(help=f"Remove a {group.name}.")
    @click.argument("name", metavar="ID")
    @actor
    @connected
    def remove(connection: "Connection", name: str, actor: str) -> None:
        from heartward.store.alarm_settings import remove_setting

        remove_setting(connection, kind, name, actor)
        click.echo(f"The {group.name} {name} is removed.")

    return group


def _save(connection: "Connection", kind: Any, name: str, parts: Mapping[str, Any], actor: str, *needed: str) -> None:
    """Changes only what is given, so that a secret need not be typed again. An empty ward or patient is none."""
    from heartward.store.alarm_settings import find_setting, save_setting

    given = {field: value for field, value in parts.items() if value is not None and value != ()}
    given |= {field: None for field in ("ward", "patient_id") if given.get(field) == ""}
    known = find_setting(connection, kind, name)
    if not known and (lacking := [field for field in needed if field not in given]):
        flags = {option.name: option.opts[0] for option in click.get_current_context().command.params}
        raise UserError(f"a new {kind.__name__.lower()} needs {' and '.join(flags[field] for field in lacking)}")
    save_setting(connection, msgspec.structs.replace(known, **given) if known else kind(name, **given), actor)
    click.echo(f"The {kind.__name__.lower()} {name} is {'changed' if known else 'added'}.")


GROUPS = receiver, route, rota, facility = (
    _group(Receiver, "People and systems that alarms go to."),
    _group(Route, "Which alarms go to whom, and to whom next."),
    _group(Rota, "Who is on call when."),
    _group(Facility, "Hospitals and clinics, of which an alarm names the nearest."),
)


@receiver.command("set")
@click.argument("receiver_id", metavar="ID")
@click.option("--channel", type=click.Choice(get_args(Channel)))
@click.option("--address", callback=checked(secret), help="A URL, a mailbox, or file:PATH holding one.")
@click.option("--secret", callback=checked(secret), help="whsec_..., PagerDuty's routing key, or file:PATH.")
@click.option("--name", help="Shown as who is on call.")
@click.option("--phone")
@click.option("--audience", type=click.Choice(get_args(Audience)), help="A relative gets plain words.")
@click.option("--patient", "patient_id", help="It is this patient's contact, and hears of nobody else.")
@click.option("--with-names/--without-names", default=None, help="Whether it is told patients' names.")
@click.option("--fallback/--no-fallback", default=None, help="It gets the alarms that reach no staff.")
@actor
@connected
def set_receiver(connection: "Connection", receiver_id: str, actor: str, **parts: Any) -> None:
    """Add a receiver, or change what is given."""
    _save(connection, Receiver, receiver_id, parts, actor, "channel")


@receiver.command("list")
@connected
def list_receivers(connection: "Connection") -> None:
    """The receivers, without their secrets."""
    from heartward.store.alarm_settings import list_settings, without_secrets

    rows = (
        (*(each.id, each.name, each.channel, each.address, each.audience, each.patient_id), *map(_yes, flags))
        for each in map(without_secrets, list_settings(connection, Receiver))
        for flags in [(each.with_names, each.fallback)]
    )
    headings = ["Id", "Name", "Channel", "Address", "Audience", "Patient", "Names", "Fallback"]
    show_table(headings, rows, "No receivers, but for the one that --webhook may give.")


def _yes(flag: bool) -> str:
    return "yes" if flag else "no"


@route.command("set")
@click.argument("route_id", metavar="ID")
@click.option("--step", "steps", multiple=True, help="Receivers and rota:ID, with commas. Repeat it to escalate.")
@click.option("--ward")
@click.option("--patient", "patient_id")
@click.option("--priority", "priorities", type=click.Choice(list(RANK)), multiple=True, help="By default, all.")
@click.option("--category", "categories", type=click.Choice(get_args(Category)), multiple=True, help="By default, all.")
@click.option("--escalate-after", "escalate_after_s", type=float, help="Seconds between steps; 120 by default.")
@actor
@connected
def set_route(connection: "Connection", route_id: str, steps: tuple[str, ...], actor: str, **parts: Any) -> None:
    """Add a route, or change what is given. Every route that matches an alarm applies."""
    parts["steps"] = tuple(tuple(step.replace(",", " ").split()) for step in steps)
    _save(connection, Route, route_id, parts, actor, "steps")


@route.command("list")
@connected
def list_routes(connection: "Connection") -> None:
    """The routes."""
    from heartward.store.alarm_settings import list_settings

    rows = (
        (
            *(each.id, each.ward, each.patient_id, ",".join(each.priorities), ",".join(each.categories)),
            *(f"{each.escalate_after_s:g} s", " > ".join(",".join(step) for step in each.steps)),
        )
        for each in list_settings(connection, Route)
    )
    headings = ["Id", "Ward", "Patient", "Priorities", "Categories", "Each step", "Steps"]
    show_table(headings, rows, "No routes: every alarm goes to the default receiver.")


def _days(text: str) -> tuple[str, ...]:
    days: list[str] = []
    for span in text.lower().split(","):
        first, _, last = span.strip().partition("-")
        start = DAYS.index(first)
        days += (DAYS * 2)[start : start + (DAYS.index(last or first) - start) % 7 + 1]
    return tuple(dict.fromkeys(days))


def _shift(text: str) -> Shift:
    try:
        name, hours = text.split("=")
        hours, _, days = hours.partition("@")
        start, end = (time.fromisoformat(part.strip().zfill(5).replace("24:00", "00:00")) for part in hours.split("-"))
        return Shift(name.strip(), start, end, _days(days) if days else DAYS)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not {SHIFT_FORM}", param_hint="--shift") from None


@rota.command("set")
@click.argument("rota_id", metavar="ID")
@click.option("--time-zone", help="As in Europe/Berlin.")
@click.option("--shift", "shifts", multiple=True, help=f"{SHIFT_FORM}. Together they replace the former shifts.")
@actor
@connected
def set_rota(
    connection: "Connection", rota_id: str, time_zone: str | None, shifts: tuple[str, ...], actor: str
) -> None:
    """Add a rota, or change what is given."""
    _save(connection, Rota, rota_id, {"time_zone": time_zone, "shifts": tuple(map(_shift, shifts))}, actor, "time_zone")


@rota.command()
@click.argument("rota_id", metavar="ID")
@click.argument("receiver_id", metavar="RECEIVER")
@click.option("--from", "start", callback=checked(datetime.fromisoformat), help="By default, now.")
@click.option("--until", "end", callback=checked(datetime.fromisoformat), required=True, help="As in 2027-01-31T07:00.")
@actor
@connected
def override(
    connection: "Connection", rota_id: str, receiver_id: str, start: datetime | None, end: datetime, actor: str
) -> None:
    """Put someone on call in place of the shifts. Times are in the rota's zone, and the newest override wins."""
    from heartward.store.alarm_settings import find_setting

    if (known := find_setting(connection, Rota, rota_id)) is None:
        raise UserError(f"there is no rota {rota_id!r}")
    now = datetime.now(UTC).replace(microsecond=0)
    coming = [each for each in known.overrides if known.instant(each.end) > now]
    _save(connection, Rota, rota_id, {"overrides": (*coming, Override(receiver_id, start or now, end))}, actor)


@rota.command("list")
@connected
def list_rotas(connection: "Connection") -> None:
    """The rotas, and who is on call now."""
    from heartward.store.alarm_settings import list_settings

    rows, now = [], datetime.now(UTC)
    for each in list_settings(connection, Rota):
        rows.append([each.id, each.time_zone, ", ".join(each.on_call(now)) or "nobody", "now"])
        for shift in each.shifts:
            rows.append(["", "", shift.receiver_id, f"{shift.start:%H:%M}-{shift.end:%H:%M} {','.join(shift.days)}"])
        for stand_in in each.overrides:
            start, end = (each.instant(moment).isoformat(" ", "minutes") for moment in (stand_in.start, stand_in.end))
            rows.append(["", "", stand_in.receiver_id, f"{start} to {end}"])
    show_table(["Id", "Time zone", "On call", "When"], rows, "No rotas.")


@facility.command("set")
@click.argument("facility_id", metavar="ID")
@click.option("--name")
@click.option("--latitude", type=float)
@click.option("--longitude", type=float)
@click.option("--address")
@click.option("--phone")
@actor
@connected
def set_facility(connection: "Connection", facility_id: str, actor: str, **parts: Any) -> None:
    """Add a facility, or change what is given."""
    _save(connection, Facility, facility_id, parts, actor, "name", "latitude", "longitude")


@facility.command("list")
@connected
def list_facilities(connection: "Connection") -> None:
    """The facilities."""
    from heartward.store.alarm_settings import list_settings

    rows = map(msgspec.structs.astuple, list_settings(connection, Facility))
    show_table(["Id", "Name", "Latitude", "Longitude", "Address", "Phone"], rows, "No facilities.")
