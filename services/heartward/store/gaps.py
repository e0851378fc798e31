"""The live analysis calls an outage a gap. Reports leave gaps out, so one must shrink when a backlog fills it."""

from collections.abc import Mapping

from heartward.store.beats import MAX_BLOCK_US
from heartward.store.database import Connection, from_us
from heartward.store.staging import stage

# A lossy radio makes several shorter gaps a second. The waveform still shows each of them.
SHORTEST_GAP_US = 1_000_000


def shrink_filled_gaps(connection: Connection, periods: Mapping[str, tuple[int, int]]) -> None:
    """Takes each patient's period of new gaps or late beats. Call it within the write turn, once those are written."""
    if not periods:
        return
    columns = {"patient_id": "text", "start_us": "int8", "end_us": "int8"}
    stage(connection, "periods", columns, ((patient, *period) for patient, period in periods.items()))
    connection.execute(
        """
        WITH filled AS (
            SELECT gap.*, (
                -- The second on either side reaches to the next block's first beat.
                SELECT range_agg(tstzrange(start_at - interval '1 s', end_at + interval '1 s')) FROM beat_blocks
                WHERE patient_id = gap.patient_id AND start_at >= %(earliest)s
                  AND start_at >= from_us(greatest(to_us(gap.start_at), start_us) - %(block)s)
                  AND start_at < least(gap.end_at - interval '0.2 s', from_us(end_us))
                  AND end_at > gap.start_at + interval '0.2 s'
            ) AS beating, (
                SELECT range_agg(tstzrange(start_at, end_at)) FROM episodes
                WHERE patient_id = gap.patient_id AND kind IN ('asystole', 'vf', 'pause') AND late
                  AND start_at < gap.end_at AND end_at > gap.start_at
            ) AS arrested
            FROM staged_periods s, LATERAL (
                SELECT * FROM episodes WHERE patient_id = s.patient_id AND kind = 'gap'
                  AND start_at < from_us(end_us) AND end_at > from_us(start_us) AND start_at >= (
                    SELECT coalesce(max(start_at), '-infinity') FROM episodes
                    WHERE patient_id = s.patient_id AND kind = 'gap' AND start_at <= from_us(start_us))
            ) AS gap
        ), removed AS (
            DELETE FROM episodes e USING filled f
            WHERE (e.patient_id, e.kind, e.start_at) = (f.patient_id, f.kind, f.start_at) AND beating IS NOT NULL
            RETURNING f.*
        )
        INSERT INTO episodes
        SELECT patient_id, kind, lower(rest), greatest(lower(rest), raised_at), upper(rest), true, late
        FROM removed, unnest(tstzmultirange(tstzrange(start_at, end_at)) - beating - coalesce(arrested, '{}')) AS rest
        WHERE to_us(upper(rest)) - to_us(lower(rest)) >= %(shortest)s
        ON CONFLICT DO NOTHING
        """,
        {
            "earliest": from_us(min(periods.values())[0] - MAX_BLOCK_US),
            "block": MAX_BLOCK_US,
            "shortest": SHORTEST_GAP_US,
        },
        prepare=False,  # chunks are ruled out at planning, which needs the value
    )
