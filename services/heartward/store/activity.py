"""The append-only record of who viewed or changed what."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta

from psycopg.rows import class_row

from heartward.store.database import Connection

# Pages ask again every second, and scrolling through a recording is one look, not hundreds.
SAME_VIEW_WITHIN = timedelta(minutes=15)


@dataclass(frozen=True)
class Activity:
    id: int
    at: datetime
    user_name: str
    action: str
    patient_id: str | None
    detail: str


def record(connection: Connection, user: str, action: str, patient_id: str | None = None, detail: str = "") -> None:
    insertion = "INSERT INTO activity (user_name, action, patient_id, detail) VALUES (%s, %s, %s, %s)"
    connection.execute(insertion, [user, action, patient_id, detail])


def record_view(connection: Connection, user: str, action: str, patient_ids: Collection[str]) -> None:
    connection.execute(
        """
        INSERT INTO activity (user_name, action, patient_id)
        SELECT %(user)s, %(action)s, viewed FROM unnest(%(patients)s::text[]) AS viewed
        WHERE NOT EXISTS (
            SELECT FROM activity
            WHERE patient_id = viewed AND at > now() - %(within)s AND user_name = %(user)s AND action = %(action)s
        )
        """,
        {"user": user, "action": action, "patients": list(patient_ids), "within": SAME_VIEW_WITHIN},
    )


def list_activity(
    connection: Connection, user: str | None, patient_id: str | None, before: int | None, limit: int
) -> list[Activity]:
    """Newest first."""
    query = """
        SELECT * FROM activity
        WHERE (%(user)s::text IS NULL OR user_name = %(user)s)
          AND (%(patient)s::text IS NULL OR patient_id = %(patient)s)
          AND (%(before)s::bigint IS NULL OR id < %(before)s)
        ORDER BY id DESC LIMIT %(limit)s
    """
    values = {"user": user, "patient": patient_id, "before": before, "limit": limit}
    return connection.cursor(row_factory=class_row(Activity)).execute(query, values, prepare=False).fetchall()
