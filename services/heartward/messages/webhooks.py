"""The body of a Standard Webhooks delivery. It is JSON, and its times are RFC 3339 in UTC."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

Priority = Literal["high", "medium", "low"]
Category = Literal["clinical", "technical", "system"]
State = Literal["raised", "escalated", "acknowledged", "paused", "resolved"]
WebhookType = Literal["alarm.raised", "alarm.escalated", "alarm.acknowledged", "alarm.resolved"]

# Keeps a body under the 20 kB that Standard Webhooks suggests.
MAX_LISTED_PATIENTS = 200


class Location(Struct):
    """Where the patient is. The position is the last that a device gave, or else that of the address."""

    ward: str
    bed: str
    address: str
    latitude: float | None
    longitude: float | None


class NearestFacility(Struct):
    name: str
    address: str
    phone: str
    distance_km: Annotated[float, Meta(description="in a straight line")]


class OnCall(Struct):
    name: str
    phone: str


class Weather(Struct):
    temperature_c: float
    wind_kmh: float
    precipitation_mm: float


class AlarmData(Struct):
    id: Annotated[str, Meta(description="the same in every message about this alarm")]
    patient_id: Annotated[str | None, Meta(description="null for an alarm of a gateway or of the system")]
    kind: str
    priority: Priority
    started_at: Annotated[datetime, Meta(description="when the event began")]
    last_at: Annotated[datetime, Meta(description="when it was last seen to hold")]
    raised_at: datetime
    category: Category
    state: State
    reason: Annotated[
        str,
        Meta(
            description="why it escalated (reminder, unacknowledged, undelivered, worse, ongoing, pause_ended) "
            "or was resolved (ended, unmeasured, discharged); otherwise empty"
        ),
    ]
    summary: Annotated[str, Meta(description="one line for a person")]
    detail: str
    late: Annotated[bool, Meta(description="found in a backlog, and so not the patient's present state")]
    ongoing: bool
    occurrences: int
    worst_value: float | None
    threshold: float | None
    unit: str
    vitals: Annotated[dict[str, float | str], Meta(description="the patient's latest values when it was raised")]
    subject: Annotated[str, Meta(description="the device, gateway or receiver that it is about, if any")]
    patients: Annotated[list[str], Meta(description="the first 200 of those whom an outage leaves unwatched")]
    patient_count: int
    patient_name: Annotated[str | None, Meta(description="only for a receiver that is set to get names")]
    location: Location | None
    nearest_facility: NearestFacility | None
    on_call: list[OnCall]
    weather: Weather | None
    acknowledged_by: str | None
    link: Annotated[str | None, Meta(description="a page with the ECG strip and an Acknowledge button")]


class Webhook(Struct):
    type: WebhookType
    timestamp: Annotated[datetime, Meta(description="when the alarm changed")]
    data: AlarmData
