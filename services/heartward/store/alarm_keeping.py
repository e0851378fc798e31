"""The alerting service's own reads and writes."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

import msgspec

from heartward.alarms.alarm import Alarm, Message
from heartward.alarms.watchdog import Survey
from heartward.store.database import Connection
from heartward.store.rows import select

DUTY_LOCK = 0x44555459  # "DUTY"
# An instance that freezes loses its session, and with it the duty. A live one speaks several times a second.
FROZEN_S = 8.0
# Outlasts the handover of a dead instance's partitions, so that its patients are not missed meanwhile.
INSTANCE_LIFE_S = 12
# For a JSON device, until its second reading shows how often it reports.
UNKNOWN_INTERVAL_S = 1800


class News(NamedTuple):
    on_duty: bool
    revision: int
    position: int
    alarms: list[Alarm]
    messages: list[Message]


def read_alarms(connection: Connection, patients: Collection[str | None], since: datetime) -> list[Alarm]:
    """These patients' alarms that are open or lasted to `since`. None stands for the system."""
    query = """
        SELECT * FROM alarms WHERE coalesce(patient_id, '') = ANY (%(patients)s) AND resolved_at IS NULL
        UNION ALL
        SELECT * FROM alarms WHERE coalesce(patient_id, '') = ANY (%(patients)s) AND last_at >= %(since)s
                               AND resolved_at IS NOT NULL"""
    return select(connection, Alarm, query, {"patients": [name or "" for name in patients], "since": since})


def read_news(connection: Connection, revision: int | None, position: int) -> News:
    """Alarms written after `revision` (with None, the open and the recent), and pending messages after `position`.

    The one instance that is on duty delivers, runs the timers and watches; only it gets the messages.
    """
    # The session that has the lock gets it again.
    query = "SELECT pg_try_advisory_lock(%s), (SELECT coalesce(max(revision), 0) FROM alarms)"
    [(on_duty, newest)] = connection.execute(query, [DUTY_LOCK]).fetchall()
    if not on_duty:
        _relieve_frozen(connection)
    rows = []
    if on_duty:
        query = "SELECT position, to_json(o)::text FROM alarm_outbox o WHERE outcome = 'pending' AND position > %s"
        rows = connection.execute(query + " ORDER BY position", [position]).fetchall()
    messages = [msgspec.json.decode(text, type=Message) for _, text in rows]
    alarms = []
    if revision != newest or messages:
        recent = "resolved_at IS NULL OR revision > %(newest)s - 1000" if revision is None else "revision > %(after)s"
        given = {"after": revision, "newest": newest, "ids": list({message.alarm_id for message in messages})}
        alarms = select(connection, Alarm, f"SELECT * FROM alarms WHERE {recent} OR id = ANY (%(ids)s)", given)
    return News(on_duty, newest, rows[-1][0] if rows else position, alarms, messages)


def _relieve_frozen(connection: Connection) -> None:
    """Ends the session on duty if it has stopped speaking. No timeout of the server's covers every place to freeze."""
    connection.execute(
        """
        SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
        WHERE locktype = 'advisory' AND (classid, objid) = (0, %s::int::oid) AND granted
          AND datname = current_database() AND usename = current_user
          AND wait_event_type = 'Client' AND state_change < now() - %s * interval '1 s'""",
        [DUTY_LOCK, FROZEN_S],
    )


def record_attempts(connection: Connection, messages: Sequence[Message]) -> None:
    """It does not wait for the disk, since losing this costs only a repeated message."""
    connection.execute(
        """
        UPDATE alarm_outbox o SET outcome = m.outcome, attempts = m.attempts, answer = m.answer,
                                  finished_at = m.finished_at
        FROM json_populate_recordset(NULL::alarm_outbox, %s::json) m, set_config('synchronous_commit', 'off', true)
        WHERE o.id = m.id AND o.outcome = 'pending'""",
        [msgspec.json.encode(messages).decode()],
    )


def survey(connection: Connection) -> Survey:
    [(text,)] = connection.execute(
        """
        SELECT json_build_object(
            'devices', (
                SELECT coalesce(json_agg(json_build_array(
                    d.id, gateway_id, patient_id, date_part('epoch', now() - started_at),
                    date_part('epoch', now() - heard_at), date_part('epoch', now() - silent_until),
                    stopped, coalesce(interval_s, CASE sensor WHEN 'json' THEN %(unknown)s END),
                    battery, sensor)), '[]')
                FROM devices d
                LEFT JOIN assignments a ON a.device_id = d.id AND started_at <= now()
                                       AND (ended_at IS NULL OR ended_at > now())
                WHERE patient_id IS NOT NULL OR heard_at > now() - interval '5 min' AND NOT EXISTS (
                    SELECT FROM assignments WHERE device_id = d.id AND ended_at > heard_at - interval '1 min')),
            'gateways', (
                SELECT coalesce(json_agg(json_build_array(
                    id, online, date_part('epoch', now() - seen_at), clock_error_s,
                    CASE WHEN ports <> '[]' AND NOT ports @> '[{"alive": true}]'
                         THEN coalesce(ports -> 0 ->> 'problem', '') END,
                    id IN (SELECT gateway_id FROM dropped_periods
                           WHERE end_at > now() - interval '30 days' AND NOT EXISTS (
                        SELECT FROM alarms WHERE coalesce(patient_id, '') = '' AND last_at >= least(end_at, now())
                                             AND kind = 'data_dropped' AND subject = gateway_id)))), '[]')
                FROM gateways),
            'progress_s', (
                SELECT coalesce(json_object_agg(service, date_part('epoch', now() - progress_at)), '{}')
                FROM service_progress))::text""",
        {"unknown": UNKNOWN_INTERVAL_S},
    ).fetchall()
    return msgspec.json.decode(text, type=Survey)


def share_view(connection: Connection, instance: str, unseen: Collection[str], lag_s: float) -> tuple[set[str], float]:
    """Tells the other instances which devices this one has no findings from. Gives those that none has, and the lag."""
    others = connection.execute(
        """
        WITH told AS (
            INSERT INTO alerting_instances VALUES (%(id)s, now(), %(unseen)s, %(lag)s)
            ON CONFLICT (id) DO UPDATE SET seen_at = now(), unseen = excluded.unseen, lag_s = excluded.lag_s
        ), swept AS (
            DELETE FROM alerting_instances WHERE id <> %(id)s AND seen_at < now() - interval '1 hour'
        )
        SELECT unseen, lag_s FROM alerting_instances
        WHERE id <> %(id)s AND seen_at > now() - %(life)s * interval '1 s'""",
        {"id": instance, "unseen": list(unseen), "lag": lag_s, "life": INSTANCE_LIFE_S},
    ).fetchall()
    return set(unseen).intersection(*(theirs for theirs, _ in others)), max([lag_s, *(lag for _, lag in others)])
