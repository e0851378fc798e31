"""Admitting patients, and assigning devices to them."""

from dataclasses import asdict, dataclass
from datetime import datetime

from psycopg import errors, sql
from psycopg.rows import class_row

from heartward.errors import UserError
from heartward.messages.names import ID_RULE, is_id
from heartward.store.database import Connection

MAX_TEXT = 200


class Refused(UserError):
    """`field` names what was wrong, for a form to point at."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(f"{field}: {problem}")
        self.field, self.problem = field, problem


@dataclass(frozen=True)
class Patient:
    id: str
    name: str = ""
    ward: str = ""
    bed: str = ""
    address: str = ""
    latitude: float | None = None
    longitude: float | None = None

    def check(self) -> None:
        check_id("id", self.id)
        for field, value in asdict(self).items():
            if isinstance(value, str) and len(value) > MAX_TEXT:
                raise Refused(field, f"at most {MAX_TEXT} characters")
            if isinstance(value, str) and any(letter < " " or "\ud800" <= letter <= "\udfff" for letter in value):
                raise Refused(field, "no line breaks, control characters or broken text")
        for field, value, limit in (("latitude", self.latitude, 90), ("longitude", self.longitude, 180)):
            if value is not None and not -limit <= value <= limit:
                raise Refused(field, f"must be from -{limit} to {limit}")
        if (self.latitude is None) != (self.longitude is None):
            raise Refused("latitude" if self.latitude is None else "longitude", "give both parts of a position")


def check_id(field: str, value: str) -> None:
    if not is_id(value):
        raise Refused(field, f"must be {ID_RULE}")


def admit(connection: Connection, patient: Patient) -> None:
    """Admits a new or discharged patient. For one who is already admitted, it replaces the details."""
    patient.check()
    connection.execute(
        """
        INSERT INTO patients (id, name, ward, bed, address, latitude, longitude)
        VALUES (%(id)s, %(name)s, %(ward)s, %(bed)s, %(address)s, %(latitude)s, %(longitude)s)
        ON CONFLICT (id) DO UPDATE SET
            name = excluded.name, ward = excluded.ward, bed = excluded.bed, address = excluded.address,
            latitude = excluded.latitude, longitude = excluded.longitude, discharged_at = NULL,
            admitted_at = CASE WHEN patients.discharged_at IS NULL THEN patients.admitted_at ELSE now() END
        """,
        asdict(patient),
    )


def find_patient(connection: Connection, patient_id: str) -> Patient | None:
    query = "SELECT id, name, ward, bed, address, latitude, longitude FROM patients WHERE id = %s"
    return connection.cursor(row_factory=class_row(Patient)).execute(query, [patient_id]).fetchone()


def discharge(connection: Connection, patient_id: str) -> None:
    """Also ends the patient's assignments."""
    with connection.transaction():
        _lock_admitted(connection, patient_id)
        connection.execute("UPDATE patients SET discharged_at = now() WHERE id = %s", [patient_id])
        connection.execute(
            "UPDATE assignments SET ended_at = greatest(started_at, now()) WHERE patient_id = %s AND ended_at IS NULL",
            [patient_id],
        )


def assign(connection: Connection, device_id: str, patient_id: str, since: datetime | None = None) -> None:
    """The device need not have been heard yet. One that somebody else wears is refused, never taken over."""
    check_id("device", device_id)
    with connection.transaction():
        _lock_admitted(connection, patient_id)
        connection.execute("INSERT INTO devices (id) VALUES (%s) ON CONFLICT DO NOTHING", [device_id])
        wearer = connection.execute(
            "SELECT patient_id FROM assignments WHERE device_id = %s AND ended_at IS NULL", [device_id]
        ).fetchone()
        if wearer == (patient_id,):
            return
        try:
            connection.execute(
                "INSERT INTO assignments (device_id, patient_id, started_at) VALUES (%s, %s, coalesce(%s, now()))",
                [device_id, patient_id, since],
            )
        except errors.ExclusionViolation:
            raise Refused("device", f"{device_id} is assigned to another patient then; unassign it first") from None


def unassign(connection: Connection, device_id: str) -> None:
    ended = connection.execute(
        "UPDATE assignments SET ended_at = greatest(started_at, now()) WHERE device_id = %s AND ended_at IS NULL",
        [device_id],
    )
    if not ended.rowcount:
        raise Refused("device", f"{device_id} is not assigned")


def move_device(connection: Connection, device_id: str, gateway_id: str) -> None:
    """Lets another gateway speak for the device, and its present one no longer."""
    check_id("gateway", gateway_id)
    if not connection.execute("UPDATE devices SET gateway_id = %s WHERE id = %s", [gateway_id, device_id]).rowcount:
        raise Refused("device", f"there is no device {device_id}")


def erase(connection: Connection, patient_id: str) -> None:
    """Deletes a discharged patient from every table that has a `patient_id`, and whatever cascades from those."""
    with connection.transaction():
        admitted = "SELECT discharged_at IS NULL FROM patients WHERE id = %s FOR UPDATE"
        found = connection.execute(admitted, [patient_id]).fetchone()
        if found == (True,):
            raise Refused("patient", f"{patient_id} is still admitted; discharge the patient first")
        connection.execute("SET LOCAL heartward.erasing = on")  # append-only tables make this one exception
        streams = "stream_id IN (SELECT id FROM streams WHERE patient_id = %s)"
        for blocks in ("waveform_blocks", "kept_blocks"):
            connection.execute(f"DELETE FROM {blocks} WHERE {streams}", [patient_id])
        connection.execute(
            "DELETE FROM commands c USING assignments a WHERE a.patient_id = %s AND c.device_id = a.device_id"
            " AND tstzrange(a.started_at, a.ended_at) @> c.created_at",
            [patient_id],
        )
        tables = connection.execute(
            "SELECT relname FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid"
            " WHERE relkind = 'r' AND relnamespace = current_schema()::regnamespace AND attname = 'patient_id'"
        ).fetchall()
        deletion = sql.SQL("DELETE FROM {} WHERE patient_id = %s")
        rows = sum(
            connection.execute(deletion.format(sql.Identifier(name)), [patient_id]).rowcount for (name,) in tables
        )
        if not found and not rows:
            raise Refused("patient", f"there is no patient {patient_id}")
        connection.execute("DELETE FROM patients WHERE id = %s", [patient_id])


def _lock_admitted(connection: Connection, patient_id: str) -> None:
    query = "SELECT FROM patients WHERE id = %s AND discharged_at IS NULL FOR UPDATE"
    if not connection.execute(query, [patient_id]).rowcount:
        raise Refused("patient", f"no admitted patient has the id {patient_id}")
