"""Reports that are made again and again for a provider. Several consoles share the work by taking it for a while."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from psycopg.rows import class_row

from heartward.store.database import Connection

# The last of the period's signal must have been stored.
SETTLED_AFTER = timedelta(minutes=1)
# Longer than the slowest report. It is also the wait after a failure.
TAKEN_FOR = timedelta(minutes=10)
MAIL_FOR = timedelta(days=3)

_STILL_SEEN = "(u.wards IS NULL OR p.ward = ANY(u.wards))"


@dataclass(frozen=True)
class Due:
    id: int
    patient_id: str
    every_days: int
    time_zone: str
    due_at: datetime
    allowed: bool  # the patient is still in the provider's wards

    def shifted(self, periods: int) -> datetime:
        """By the wall clock, so that the hour stays the same across daylight saving."""
        return self.due_at.astimezone(ZoneInfo(self.time_zone)) + timedelta(days=periods * self.every_days)


@dataclass(frozen=True)
class Letter:
    id: int
    patient_id: str
    email: str
    start_at: datetime
    end_at: datetime
    pdf: bytes | None


def take_due(connection: Connection) -> Due | None:
    query = f"""
        UPDATE report_schedules s SET try_at = now() + %s FROM patients p, users u
        WHERE p.id = patient_id AND u.name = provider AND s.id = (
            SELECT id FROM report_schedules WHERE due_at < now() - %s AND try_at <= now()
            ORDER BY due_at LIMIT 1 FOR UPDATE SKIP LOCKED)
        RETURNING s.id, patient_id, every_days, time_zone, due_at, {_STILL_SEEN} AS allowed
    """
    return connection.cursor(row_factory=class_row(Due)).execute(query, [TAKEN_FOR, SETTLED_AFTER]).fetchone()


def finish(connection: Connection, due: Due, pdf: bytes | None, problem: str = "") -> None:
    """Moves on to the next period. A schedule ends with the report that covers the discharge."""
    with connection.transaction():
        if pdf:
            connection.execute(
                "INSERT INTO scheduled_reports (patient_id, provider, start_at, end_at, pdf, attach, mail_at)"
                " SELECT patient_id, provider, %s, %s, %s, attach, CASE WHEN email <> '' THEN now() END"
                " FROM report_schedules JOIN users ON name = provider WHERE id = %s ON CONFLICT DO NOTHING",
                [due.shifted(-1), due.due_at, pdf, due.id],
            )
        connection.execute(
            "DELETE FROM report_schedules s USING patients p"
            " WHERE s.id = %s AND p.id = patient_id AND discharged_at <= due_at",
            [due.id],
        )
        connection.execute(
            "UPDATE report_schedules SET due_at = %s, try_at = now(), problem = %s WHERE id = %s",
            [due.shifted(1), problem, due.id],
        )


def postpone(connection: Connection, due: Due, problem: str) -> None:
    connection.execute("UPDATE report_schedules SET problem = %s WHERE id = %s", [problem, due.id])


def take_letter(connection: Connection) -> Letter | None:
    query = f"""
        UPDATE scheduled_reports r SET mail_at = CASE WHEN end_at > now() - %s THEN now() + %s END
        FROM patients p, users u
        WHERE p.id = patient_id AND u.name = provider AND r.id = (
            SELECT r.id FROM scheduled_reports r JOIN patients p ON p.id = patient_id JOIN users u ON u.name = provider
            WHERE mail_at <= now() AND email <> '' AND {_STILL_SEEN} LIMIT 1 FOR UPDATE OF r SKIP LOCKED)
        RETURNING r.id, patient_id, email, start_at, end_at, CASE WHEN attach THEN pdf END AS pdf
    """
    return connection.cursor(row_factory=class_row(Letter)).execute(query, [MAIL_FOR, TAKEN_FOR]).fetchone()


def record_mailing(connection: Connection, letter: Letter, problem: str) -> None:
    done = "" if problem else ", mailed_at = now(), mail_at = NULL"
    connection.execute(f"UPDATE scheduled_reports SET problem = %s{done} WHERE id = %s", [problem, letter.id])
