"""Alarms as people use them: list, acknowledge, pause, annotate, and test a route."""

import contextlib
import secrets
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from heartward.alarms import links
from heartward.alarms.alarm import Alarm, AlarmEvent, Message, stable_id
from heartward.alarms.board import Board
from heartward.alarms.checks import check_range, check_text
from heartward.alarms.kinds import RANK
from heartward.alarms.lifecycle import MAX_PAUSE_S, PAUSE_S, NotAllowed, Timing
from heartward.alarms.routing import DEFAULT_RECEIVER, Directory, Receiver
from heartward.messages.webhooks import Priority
from heartward.store.alarm_settings import read_directory, refusing
from heartward.store.database import Connection
from heartward.store.registry import Refused
from heartward.store.rows import insert, select

LOCK = 0x414C41524D  # "ALARM"
MAX_NOTE = 2000
MAX_LISTED = 5000


def list_alarms(
    connection: Connection,
    *,
    open_only: bool = False,
    patient_id: str | None = None,
    wards: Sequence[str] | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    limit: int = 500,
) -> list[Alarm]:
    """Open alarms first, the gravest on top, then the newest. An outage counts for each patient that it lists.

    With `wards`, these are the alarms of those wards' patients, and those that concern no patient at all.
    """
    filters = {
        "resolved_at IS NULL": open_only,
        "(patient_id = %(patient)s OR patient_id IS NULL AND %(patient)s = ANY (patients))": patient_id is not None,
        """(patient_id IN (SELECT id FROM patients WHERE ward = ANY (%(wards)s)) OR patient_id IS NULL
            AND (patients = '{}' OR patients && ARRAY(SELECT id FROM patients WHERE ward = ANY (%(wards)s))))""": wards
        is not None,
        "last_at >= %(since)s": since is not None,
        "started_at < %(until)s": until is not None,
    }
    query = f"""
        SELECT * FROM alarms WHERE {" AND ".join(["true", *(text for text, used in filters.items() if used)])}
        ORDER BY CASE WHEN resolved_at IS NULL THEN array_position(ARRAY['high', 'medium', 'low'], priority) END,
                 started_at DESC
        LIMIT %(limit)s"""
    given = {"patient": patient_id, "wards": list(wards or ()), "since": since, "until": until}
    return select(connection, Alarm, query, given | {"limit": max(0, min(limit, MAX_LISTED))})


def find_alarm(connection: Connection, alarm_id: str) -> Alarm | None:
    if not (alarm_id.isascii() and alarm_id.isalnum()):
        return None
    return next(iter(select(connection, Alarm, "SELECT * FROM alarms WHERE id = %s", [alarm_id])), None)


def trail(connection: Connection, alarm_id: str) -> list[AlarmEvent]:
    return select(connection, AlarmEvent, "SELECT * FROM alarm_events WHERE alarm_id = %s ORDER BY number", [alarm_id])


def deliveries(connection: Connection, alarm_id: str) -> list[Message]:
    return select(connection, Message, "SELECT * FROM alarm_outbox WHERE alarm_id = %s ORDER BY position", [alarm_id])


def follow_link(connection: Connection, token: str) -> tuple[Alarm, str]:
    """The alarm of a signed link, and the actor that its holder stands for. It changes nothing."""
    [(key,)] = connection.execute("SELECT key FROM alarm_link_key").fetchall()
    try:
        link = links.verify(key, token, datetime.now(UTC))
    except links.BadLink as error:
        raise Refused("link", str(error)) from None
    if (alarm := find_alarm(connection, link.alarm_id)) is None:
        raise Refused("link", "This alarm is not in the records. If it is new, try again in a moment.")
    return alarm, f"{link.receiver_id} (by link)"


def acknowledge(connection: Connection, alarm_id: str, actor: str) -> Alarm:
    """Acknowledging twice, or too late, changes nothing and is no error."""
    with _changing(connection, alarm_id) as (board, alarm, now):
        if alarm.is_open:
            board.acknowledge(alarm, actor, now)
    return alarm


def pause(connection: Connection, alarm_id: str, actor: str, seconds: float = PAUSE_S) -> Alarm:
    with _changing(connection, alarm_id) as (board, alarm, now):
        check_range("seconds", seconds, 1, MAX_PAUSE_S)
        board.pause(alarm, seconds, actor, now)
    return alarm


def set_note(connection: Connection, alarm_id: str, actor: str, note: str) -> Alarm:
    """Earlier notes stay in the trail."""
    with _changing(connection, alarm_id) as (board, alarm, now):
        check_text("note", note, MAX_NOTE, allowed="\r\n\t")
        alarm.note = note
        board.record(alarm, "noted", now, note, actor)
    return alarm


def set_verdict(connection: Connection, alarm_id: str, actor: str, verdict: bool | None) -> Alarm:
    with _changing(connection, alarm_id) as (board, alarm, now):
        alarm.verdict = verdict
        board.record(alarm, "judged", now, {True: "true", False: "false", None: "undecided"}[verdict], actor)
    return alarm


def send_test(connection: Connection, target: str, actor: str, priority: Priority = "low") -> Alarm:
    """Queues a test alarm for a receiver, `rota:<id>`, or every step of `route:<id>`. See `deliveries` for answers."""
    # Only the service knows where the default receiver is, so here it has a name and no more.
    directory, now = read_directory(connection, Receiver(DEFAULT_RECEIVER, "webhook")), datetime.now(UTC)
    if priority not in RANK:
        raise Refused("priority", "must be high, medium or low")
    routes = {f"route:{route.id}": [name for step in route.steps for name in step] for route in directory.routes}
    told = tuple(receiver.id for receiver in directory.expand(routes.get(target, [target]), now))
    if not told:
        raise Refused("target", f"{target[:80]!r} is no receiver, route:<id> or rota:<id>, or has nobody on call now")
    subject = secrets.token_hex(4)
    alarm = Alarm(
        id=stable_id("test", subject, now), patient_id=None, subject=subject, kind="test", category="system",
        priority=priority, started_at=now, last_at=now, raised_at=now, stated_at=now, cleared_at=now,
        detail=f"sent to {target} by {actor}", announced=True, told=told,
    )  # fmt: skip
    board = Board([], directory, Timing())
    board.test(alarm, actor, now)
    with locked(connection):
        write(connection, board)
    return alarm


@contextlib.contextmanager
def locked(connection: Connection) -> Iterator[None]:
    """One writer of alarms at a time. That also numbers revisions and messages in the order of their commits."""
    with connection.transaction():
        # A process that freezes with the lock must not hold up every alarm.
        connection.execute(
            "SELECT set_config('idle_in_transaction_session_timeout', '10s', true), pg_advisory_xact_lock(%s)", [LOCK]
        )
        yield


def write(connection: Connection, board: Board) -> None:
    """Writes the board's changes with their trail and messages. Call it while `locked`."""
    if not board.changed:
        return
    [(revision,)] = connection.execute("SELECT nextval('alarm_revisions')").fetchall()
    for alarm in board.changed.values():
        alarm.revision = revision
    # Resolved ones first, to make room for a successor.
    insert(connection, "alarms", sorted(board.changed.values(), key=lambda alarm: alarm.is_open), ["id"])
    insert(connection, "alarm_events", board.events)
    insert(connection, "alarm_outbox", board.messages)


@contextlib.contextmanager
def _changing(connection: Connection, alarm_id: str) -> Iterator[tuple[Board, Alarm, datetime]]:
    with locked(connection), refusing():
        if (alarm := find_alarm(connection, alarm_id)) is None:
            raise Refused("alarm", f"there is no alarm {alarm_id[:80]!r}")
        covered = select(
            connection, Alarm, "SELECT * FROM alarms WHERE resolved_at IS NULL AND covered_by = %s", [alarm_id]
        )
        board = Board([alarm, *covered], Directory(), Timing())
        try:
            yield board, alarm, datetime.now(UTC)
        except NotAllowed as error:
            raise Refused("alarm", str(error)) from None
        write(connection, board)
