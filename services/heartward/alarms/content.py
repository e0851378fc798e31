"""What a message says, whatever its channel."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo

from heartward.alarms import links
from heartward.alarms.alarm import Alarm, Message
from heartward.alarms.kinds import BELOW, VITALS, kind_of
from heartward.alarms.routing import Directory, Facility, Receiver
from heartward.messages.names import UNASSIGNED_PREFIX
from heartward.messages.webhooks import (
    MAX_LISTED_PATIENTS,
    AlarmData,
    Location,
    NearestFacility,
    OnCall,
    Weather,
    Webhook,
)

EARTH_RADIUS_KM = 6371.0
NAMED_PATIENTS = 20
DELAYED = timedelta(minutes=1)  # as when the findings waited in Kafka for alerting to return
QUOTED = {"heart_rate": ("heart rate", "bpm"), "pulse": ("pulse", "bpm"), "spo2": ("SpO2", "%"), **VITALS}
REASONS = {
    "reminder": "Still not acknowledged",
    "unacknowledged": "Nobody has acknowledged",
    "undelivered": "The first contact could not be reached",
    "worse": "Getting worse",
    "ongoing": "Happening now",
    "pause_ended": "The pause has ended",
    "ended": "Over",
    "unmeasured": "Closed, since it is no longer measured",
    "discharged": "Closed on discharge",
}


def describe(alarm: Alarm) -> str:
    """What happened, as in `Bradycardia, lowest 42 bpm (limit 50)`."""
    kind = kind_of(alarm.kind)
    text = f"{kind.title} ({alarm.subject})" if alarm.subject and alarm.kind != "test" else kind.title
    if alarm.worst_value is not None and kind.direction:
        worst = round(alarm.worst_value) if kind.unit == "bpm" else alarm.worst_value
        word = "off by" if kind.signal == "departure" else "lowest" if kind.direction == BELOW else "highest"
        text += f", {word} {worst:g} {kind.unit}".rstrip()
        text += "" if alarm.threshold is None else f" (limit {alarm.threshold:g})"
    return text


def position(alarm: Alarm, directory: Directory) -> tuple[float, float] | None:
    person = directory.person(alarm.patient_id)
    last = (alarm.vitals.get("latitude"), alarm.vitals.get("longitude"))
    for latitude, longitude in (last, (person.latitude, person.longitude)):
        if not isinstance(latitude, float | int) or not isinstance(longitude, float | int):
            continue
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            return latitude, longitude
    return None


def nearest(facilities: Sequence[Facility], latitude: float, longitude: float) -> NearestFacility | None:
    def distance_km(facility: Facility) -> float:
        north, east = math.radians(facility.latitude - latitude), math.radians(facility.longitude - longitude)
        narrowing = math.cos(math.radians(latitude)) * math.cos(math.radians(facility.latitude))
        haversine = math.sin(north / 2) ** 2 + narrowing * math.sin(east / 2) ** 2
        return 2 * EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))

    best = min(facilities, key=distance_km, default=None)
    return NearestFacility(best.name, best.address, best.phone, round(distance_km(best), 1)) if best else None


def compose(
    message: Message,
    alarm: Alarm,
    receiver: Receiver,
    directory: Directory,
    now: datetime,
    public_url: str | None = None,
    zone: tzinfo = UTC,
    weather: Weather | None = None,
) -> Webhook:
    person, place = directory.person(alarm.patient_id), position(alarm, directory)
    # A relative or a contact neither learns of others from an outage, nor answers it for them.
    outsider = receiver.patient_id is not None or receiver.audience == "relative"
    patients = [patient for patient in alarm.patients if not outsider or patient == receiver.patient_id]
    link = None
    if public_url and directory.link_key and not (outsider and alarm.patients):
        link = f"{public_url.rstrip('/')}/ack/{links.sign(directory.link_key, links.Link(alarm.id, receiver.id), now)}"
    data = AlarmData(
        id=alarm.id,
        patient_id=alarm.patient_id,
        kind=alarm.kind,
        priority=message.priority,
        started_at=alarm.started_at.astimezone(UTC),
        last_at=alarm.last_at.astimezone(UTC),
        raised_at=alarm.raised_at.astimezone(UTC),
        category=alarm.category,
        state=message.state,
        reason=message.reason,
        summary="",
        detail=alarm.detail,
        late=alarm.late,
        ongoing=alarm.ongoing and message.state != "resolved",
        occurrences=alarm.occurrences,
        worst_value=alarm.worst_value,
        threshold=alarm.threshold,
        unit=kind_of(alarm.kind).unit,
        vitals={signal: value for signal, value in alarm.vitals.items() if signal not in ("latitude", "longitude")},
        subject=alarm.subject,
        patients=patients[:MAX_LISTED_PATIENTS],
        patient_count=len(patients),
        patient_name=(person.name or None) if receiver.with_names else None,
        location=Location(person.ward, person.bed, person.address, *(place or (None, None)))
        if alarm.patient_id
        else None,
        nearest_facility=nearest(directory.facilities, *place) if place else None,
        on_call=[OnCall(who.name or who.id, who.phone) for who in directory.on_call(alarm, now)],
        weather=weather,
        acknowledged_by=alarm.acknowledged_by if message.state in ("acknowledged", "resolved") else None,
        link=link,
    )
    data.summary = _summary(data, alarm, receiver.audience == "relative", zone)
    return Webhook(message.type, message.created_at.astimezone(UTC), data)


def _summary(data: AlarmData, alarm: Alarm, plain: bool, zone: tzinfo) -> str:
    who = data.patient_name or data.patient_id or ""
    if who.startswith(UNASSIGNED_PREFIX):
        who = "" if alarm.kind == "unassigned_device" else f"unassigned device {who.removeprefix(UNASSIGNED_PREFIX)}"
    elif data.patients:
        who = data.patients[0] if data.patient_count == 1 else f"{data.patient_count} patients"
    elif who and not data.patient_name:
        who = f"patient {who}"
    if plain:
        # The advice in the second sentence is wrong once the matter is in hand.
        words = kind_of(alarm.kind).plain
        words = words if data.state in ("raised", "escalated") else f'"{words.split(". ")[0].rstrip(".")}"'
        text = f"{who[:1].upper()}{who[1:]}: {words}" if who else words
    else:
        text = ": ".join(filter(None, [describe(alarm), ", ".join(filter(None, [who, _bed(data.location)]))]))
    if data.late or data.raised_at - data.last_at > DELAYED:
        text = f"Found late, happened {clock(data.started_at, zone)}. {text}"
    if data.state == "acknowledged":
        return f"Acknowledged by {data.acknowledged_by or 'someone'}. {text}"
    return f"{REASONS[data.reason]}. {text}" if data.reason in REASONS else text


def _bed(location: Location | None) -> str:
    parts = (("ward", location.ward), ("bed", location.bed)) if location else ()
    return ", ".join(f"{word} {value}" for word, value in parts if value)


def clock(time: datetime, zone: tzinfo) -> str:
    return time.astimezone(zone).strftime("%Y-%m-%d %H:%M:%S %Z")


def facts(data: AlarmData, plain: bool, zone: tzinfo) -> dict[str, str]:
    """The lines under the summary, for channels that people read."""
    location, facility, weather = data.location, data.nearest_facility, data.weather
    values = [
        f"{'oxygen' if plain and signal == 'spo2' else noun} {value:g} {unit}"
        for signal, (noun, unit) in QUOTED.items()
        if isinstance(value := data.vitals.get(signal), float | int)
    ]
    more = data.patient_count - NAMED_PATIENTS
    lines = {
        "Began": clock(data.started_at, zone),
        "Last seen": "" if data.ongoing else clock(data.last_at, zone),
        "Occurrences": str(data.occurrences) if data.occurrences > 1 else "",
        "Values": ", ".join(values),
        "Posture": str(data.vitals.get("posture", "")),
        "Detail": "" if plain else data.detail,
        "Patients": ", ".join(data.patients[:NAMED_PATIENTS]) + (f" and {more} more" if more > 0 else ""),
        "Where": ", ".join(filter(None, [_bed(location), location.address])) if location else "",
        "Position": f"{location.latitude:.5f}, {location.longitude:.5f}"
        if location and location.latitude is not None
        else "",
        "Nearest facility": ", ".join(
            filter(None, [facility.name, facility.address, facility.phone, f"{facility.distance_km:g} km"])
        )
        if facility
        else "",
        "On call": ", ".join(f"{who.name} {who.phone}".strip() for who in data.on_call),
        "Weather": f"{weather.temperature_c:g} °C, wind {weather.wind_kmh:g} km/h, rain {weather.precipitation_mm:g} mm"
        if weather
        else "",
    }
    return {label: text for label, text in lines.items() if text}
