"""Episodes, trends, measurements and each patient's present state. Writing any of them twice changes nothing."""

import collections
from collections.abc import Iterable, Sequence

import msgspec

from heartward.messages.findings import TREND_US, Report
from heartward.messages.readings import Measurement
from heartward.store.beats import write_beats
from heartward.store.database import Connection
from heartward.store.gaps import SHORTEST_GAP_US, shrink_filled_gaps
from heartward.store.staging import stage, take_write_turn

# Two pauses in a row share a beat. Overlapping by less than this, episodes only touch.
TOUCHING_US = 150_000

_TREND_COLUMNS = {
    "patient_id": "text",
    "start_us": "int8",
    **dict.fromkeys(["analysed_s", "noise_s", "af_s"], "float4"),
    **dict.fromkeys(["beats", "s_beats", "v_beats"], "int4"),
    **dict.fromkeys(["heart_rate", "heart_rate_min", "heart_rate_max", "sdnn_ms", "rmssd_ms"], "float4"),
}
_MEASUREMENT_COLUMNS = {"patient_id": "text", "signal": "text", "time_us": "int8", "value": "float8", "text": "text"}


def write_reports(connection: Connection, reports: Sequence[Report], late: bool = False) -> None:
    """Stores the beats, episodes and trends that the reports hold."""
    if reports:
        with connection.transaction():
            take_write_turn(connection)
            write_beats(connection, reports)
            _write_episodes(connection, reports, late)
            _write_trends(connection, reports)
            shrink_filled_gaps(connection, _periods_of_gaps_or_fillings(reports, late))


def write_measurements(connection: Connection, measurements: Sequence[Measurement]) -> None:
    if not measurements:
        return
    with connection.transaction():
        take_write_turn(connection)
        rows = (
            (
                each.patient,
                each.signal,
                each.time_us,
                *((None, each.value) if isinstance(each.value, str) else (each.value, None)),
            )
            for each in measurements
        )
        stage(connection, "measurements", _MEASUREMENT_COLUMNS, rows)
        connection.execute("""
            WITH added AS (
                INSERT INTO measurements
                SELECT from_us(time_us), value, patient_id, signal, text FROM staged_measurements
                ON CONFLICT DO NOTHING RETURNING *
            ), latest AS (
                INSERT INTO latest_measurements AS old
                SELECT DISTINCT ON (patient_id, signal) * FROM added ORDER BY patient_id, signal, measured_at DESC
                ON CONFLICT (patient_id, signal) DO UPDATE
                SET measured_at = excluded.measured_at, value = excluded.value, text = excluded.text
                WHERE excluded.measured_at > old.measured_at
            )
            INSERT INTO measurement_rollups AS old
            SELECT patient_id, signal, date_bin('10 min', measured_at, 'epoch'),
                   min(value), max(value), sum(value), count(*)
            FROM added WHERE value IS NOT NULL GROUP BY 1, 2, 3
            ON CONFLICT (patient_id, signal, start_at) DO UPDATE SET
                value_min = least(old.value_min, excluded.value_min),
                value_max = greatest(old.value_max, excluded.value_max),
                value_sum = old.value_sum + excluded.value_sum,
                value_count = old.value_count + excluded.value_count
        """)


def write_status(connection: Connection, newest: Iterable[tuple[Report, int]]) -> None:
    """Takes one live report for each patient, with the time that its readings were received."""
    columns = {
        **dict.fromkeys(["patient_id", "device_id"], "text"),
        **dict.fromkeys(["time_us", "received_us"], "int8"),
        **dict.fromkeys(["heart_rate", "quality", "v_per_minute", "baseline_bpm"], "float4"),
        "conditions": "text",
    }
    rows = [
        (
            *(each.patient, each.device, each.time_us, received_us),
            *(each.heart_rate, each.quality, each.v_per_minute, each.baseline_bpm),
            " ".join([condition.kind for condition in each.conditions if condition.end_us is None]),
        )
        for each, received_us in newest
    ]
    if not rows:
        return
    with connection.transaction():
        take_write_turn(connection)
        stage(connection, "status", columns, rows)
        connection.execute("""
            INSERT INTO patient_status AS old
            SELECT patient_id, device_id, from_us(time_us), from_us(received_us), heart_rate, quality, v_per_minute,
                   baseline_bpm, string_to_array(conditions, ' ')
            FROM staged_status
            ON CONFLICT (patient_id) DO UPDATE SET
                device_id = excluded.device_id, measured_at = excluded.measured_at, received_at = excluded.received_at,
                heart_rate = excluded.heart_rate, quality = excluded.quality, v_per_minute = excluded.v_per_minute,
                baseline_bpm = coalesce(excluded.baseline_bpm, old.baseline_bpm), conditions = excluded.conditions
            WHERE excluded.received_at >= old.received_at
        """)


def _write_episodes(connection: Connection, reports: Sequence[Report], late: bool) -> None:
    """An episode that overlaps a stored one of its kind extends that one: a restarted worker gives it a new start."""
    episodes: dict[tuple[str, str, int], tuple[int, bool, int]] = {}
    for report in reports:
        for condition in report.conditions:
            end_us = report.time_us if condition.end_us is None else condition.end_us
            if condition.kind != "gap" or end_us - condition.start_us >= SHORTEST_GAP_US:
                key = (report.patient, condition.kind, condition.start_us)
                state = (end_us, condition.end_us is not None, condition.raised_us)
                episodes[key] = max(state, episodes.get(key, state), key=lambda each: (each[1], each[0]))
    if not episodes:
        return
    columns = {"patient_id": "text", "kind": "text", "start_us": "int8", "end_us": "int8", "ended": "bool"}
    stage(connection, "episodes", columns | {"raised_us": "int8"}, ((*key, *state) for key, state in episodes.items()))
    connection.execute(
        """
        INSERT INTO episodes AS old
        SELECT DISTINCT ON (1, 2, 3) patient_id, kind,
               CASE WHEN nearest.end_at > from_us(start_us + %(touch)s) THEN nearest.start_at
                    ELSE from_us(start_us) END,
               from_us(raised_us), from_us(greatest(start_us, end_us)), ended, %(late)s
        FROM staged_episodes s LEFT JOIN LATERAL (
            SELECT start_at, end_at FROM episodes
            WHERE patient_id = s.patient_id AND kind = s.kind AND start_at < from_us(end_us - %(touch)s)
            ORDER BY start_at DESC LIMIT 1
        ) AS nearest ON true
        ORDER BY 1, 2, 3, end_us DESC
        ON CONFLICT (patient_id, kind, start_at) DO UPDATE SET end_at = excluded.end_at, ended = excluded.ended
        WHERE CASE WHEN old.ended = excluded.ended THEN excluded.end_at > old.end_at
                   -- An end is placed back at the last sign of the episode, before reports that still stated it.
                   WHEN excluded.ended THEN excluded.end_at > old.end_at - interval '1 min'
                   ELSE excluded.end_at > old.end_at + interval '1 min' END
        """,
        {"late": late, "touch": TOUCHING_US},
    )


def _periods_of_gaps_or_fillings(reports: Sequence[Report], late: bool) -> dict[str, tuple[int, int]]:
    """A gap and what fills it are found apart, so either may come first."""
    times: dict[str, list[int]] = collections.defaultdict(list)
    for report in reports:
        if late:
            times[report.patient] += (report.time_us - TREND_US, report.time_us)
        for condition in report.conditions:
            if condition.kind == "gap" and report.time_us - condition.start_us >= SHORTEST_GAP_US:
                times[report.patient] += (condition.start_us, report.time_us)
    return {patient: (min(own), max(own)) for patient, own in times.items()}


def _write_trends(connection: Connection, reports: Sequence[Report]) -> None:
    rows = [(report.patient, *msgspec.structs.astuple(report.trend)) for report in reports if report.trend]
    if not rows:
        return
    stage(connection, "trends", _TREND_COLUMNS, rows)
    connection.execute("""
        WITH added AS (
            INSERT INTO trends
            SELECT from_us(start_us), analysed_s, noise_s, af_s, heart_rate, heart_rate_min, heart_rate_max, sdnn_ms,
                   rmssd_ms, beats, s_beats, v_beats, patient_id
            FROM staged_trends
            ON CONFLICT DO NOTHING RETURNING *
        )
        INSERT INTO trend_rollups AS old
        SELECT patient_id, date_bin('10 min', start_at, 'epoch'), sum(analysed_s), sum(noise_s), sum(af_s),
               sum(beats), sum(s_beats), sum(v_beats), min(heart_rate_min), max(heart_rate_max),
               coalesce(sum(heart_rate), 0), count(heart_rate),
               coalesce(sum(sdnn_ms) FILTER (WHERE rmssd_ms IS NOT NULL), 0),
               coalesce(sum(rmssd_ms) FILTER (WHERE sdnn_ms IS NOT NULL), 0), count(sdnn_ms + rmssd_ms)
        FROM added GROUP BY 1, 2
        ON CONFLICT (patient_id, start_at) DO UPDATE SET
            analysed_s = old.analysed_s + excluded.analysed_s,
            noise_s = old.noise_s + excluded.noise_s,
            af_s = old.af_s + excluded.af_s,
            beats = old.beats + excluded.beats,
            s_beats = old.s_beats + excluded.s_beats,
            v_beats = old.v_beats + excluded.v_beats,
            heart_rate_min = least(old.heart_rate_min, excluded.heart_rate_min),
            heart_rate_max = greatest(old.heart_rate_max, excluded.heart_rate_max),
            heart_rate_sum = old.heart_rate_sum + excluded.heart_rate_sum,
            heart_rate_count = old.heart_rate_count + excluded.heart_rate_count,
            sdnn_sum_ms = old.sdnn_sum_ms + excluded.sdnn_sum_ms,
            rmssd_sum_ms = old.rmssd_sum_ms + excluded.rmssd_sum_ms,
            variability_count = old.variability_count + excluded.variability_count
    """)
