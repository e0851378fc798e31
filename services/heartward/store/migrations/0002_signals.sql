-- What was measured and what was found. `patient_id` has no foreign key, since the readings of an unassigned device
-- are kept under `device:<id>`.

CREATE TABLE streams (
    id         integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text NOT NULL,
    signal     text NOT NULL,
    device_id  text NOT NULL,
    fs         double precision NOT NULL,
    leads      integer NOT NULL,
    scale      double precision NOT NULL,  -- value = (count - zero) * scale
    zero       integer NOT NULL,
    UNIQUE (patient_id, signal, device_id, fs, leads, scale, zero)
);

-- Unbroken runs of at most 20 s, evenly spaced from start_at; end_at is when the next sample is due.
CREATE TABLE waveform_blocks (
    start_at  timestamptz NOT NULL,
    end_at    timestamptz NOT NULL,
    stream_id integer NOT NULL,
    samples   integer NOT NULL,            -- per lead
    packed    bytea STORAGE PLAIN NOT NULL,
    PRIMARY KEY (stream_id, start_at)
);

-- Blocks around alarms, moved here when the rest pass their retention.
CREATE TABLE kept_blocks (LIKE waveform_blocks INCLUDING ALL);

CREATE VIEW all_blocks AS SELECT * FROM waveform_blocks UNION ALL SELECT * FROM kept_blocks;

-- From the first beat to the last, at most 20 s. A beat is ten bytes: microseconds after start_at (4, big-endian),
-- the label's letter, RR (2), QRS width, Q before R and S after R, those in milliseconds.
CREATE TABLE beat_blocks (
    start_at   timestamptz NOT NULL,
    end_at     timestamptz NOT NULL,
    patient_id text NOT NULL,
    packed     bytea NOT NULL,
    PRIMARY KEY (patient_id, start_at)
);

CREATE TABLE episodes (
    patient_id text NOT NULL,
    kind       text NOT NULL,
    start_at   timestamptz NOT NULL,
    raised_at  timestamptz NOT NULL,
    end_at     timestamptz NOT NULL,       -- until `ended`, the last time that it was seen to hold
    ended      boolean NOT NULL,
    late       boolean NOT NULL,
    PRIMARY KEY (patient_id, kind, start_at)
);

-- One row for ten seconds.
CREATE TABLE trends (
    start_at       timestamptz NOT NULL,
    analysed_s     real NOT NULL,
    noise_s        real NOT NULL,
    af_s           real NOT NULL,
    heart_rate     real,
    heart_rate_min real,
    heart_rate_max real,
    sdnn_ms        real,
    rmssd_ms       real,
    beats          smallint NOT NULL,
    s_beats        smallint NOT NULL,
    v_beats        smallint NOT NULL,
    patient_id     text NOT NULL,
    PRIMARY KEY (patient_id, start_at)
);

-- One row for ten minutes. A mean is its sum over its count.
CREATE TABLE trend_rollups (
    patient_id        text NOT NULL,
    start_at          timestamptz NOT NULL,
    analysed_s        real NOT NULL,
    noise_s           real NOT NULL,
    af_s              real NOT NULL,
    beats             integer NOT NULL,
    s_beats           integer NOT NULL,
    v_beats           integer NOT NULL,
    heart_rate_min    real,
    heart_rate_max    real,
    heart_rate_sum    real NOT NULL,
    heart_rate_count  integer NOT NULL,
    sdnn_sum_ms       real NOT NULL,
    rmssd_sum_ms      real NOT NULL,
    variability_count integer NOT NULL,
    PRIMARY KEY (patient_id, start_at)
) WITH (fillfactor = 80);

-- A word, such as a posture, goes in `text`. With both null the sensor was there and could not measure.
CREATE TABLE measurements (
    measured_at timestamptz NOT NULL,
    value       double precision,
    patient_id  text NOT NULL,
    signal      text NOT NULL,
    text        text,
    PRIMARY KEY (patient_id, signal, measured_at)
);

-- One row for ten minutes.
CREATE TABLE measurement_rollups (
    patient_id  text NOT NULL,
    signal      text NOT NULL,
    start_at    timestamptz NOT NULL,
    value_min   double precision NOT NULL,
    value_max   double precision NOT NULL,
    value_sum   double precision NOT NULL,
    value_count integer NOT NULL,
    PRIMARY KEY (patient_id, signal, start_at)
) WITH (fillfactor = 80);

CREATE TABLE latest_measurements (LIKE measurements, PRIMARY KEY (patient_id, signal)) WITH (fillfactor = 50);

-- The newest live report of each patient.
CREATE TABLE patient_status (
    patient_id   text PRIMARY KEY,
    device_id    text NOT NULL,
    measured_at  timestamptz NOT NULL,
    received_at  timestamptz NOT NULL,
    heart_rate   real,
    quality      real NOT NULL,
    v_per_minute real NOT NULL,
    baseline_bpm real,
    conditions   text[] NOT NULL
) WITH (fillfactor = 30);

-- The pipeline's own figures, a row every ten seconds or so for each service and name.
CREATE TABLE pipeline_metrics (
    measured_at timestamptz NOT NULL,
    service     text NOT NULL,
    name        text NOT NULL,
    value       double precision NOT NULL
);
CREATE INDEX ON pipeline_metrics (name, measured_at);

DO $$
BEGIN
    IF EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb') THEN
        PERFORM create_hypertable(name, by_range(time_column, chunk), create_default_indexes => false)
        FROM (VALUES
            ('waveform_blocks'::regclass, 'start_at'::name, interval '6 hours'),
            ('beat_blocks', 'start_at', '1 day'),
            ('trends', 'start_at', '1 day'),
            ('trend_rollups', 'start_at', '30 days'),
            ('measurements', 'measured_at', '1 day'),
            ('measurement_rollups', 'start_at', '30 days'),
            ('pipeline_metrics', 'measured_at', '7 days')
        ) AS wanted (name, time_column, chunk);
    END IF;
END $$;

-- The inverse of heartward.store.packing, which describes the format. `n` counts from 0; a missing sample is null.
CREATE FUNCTION unpack_counts(packed bytea, total integer) RETURNS TABLE (n integer, count integer)
LANGUAGE sql IMMUTABLE PARALLEL SAFE ROWS 2500 AS $$
    WITH widths AS (
        SELECT g, CASE code WHEN 15 THEN 16 ELSE code END AS width
        FROM generate_series(0, (total + 7) / 8 - 1) AS g,
             LATERAL (SELECT (get_byte(packed, 1 + g / 2) >> (g % 2 * 4)) & 15 AS code) AS nibble
    ), groups AS (
        SELECT g, width, (1 + (total + 15) / 16 + sum(width) OVER (ORDER BY g) - width)::integer AS first FROM widths
    ), zigzags AS (
        SELECT g * 8 + i AS n,
               ((get_byte(packed, at) | (get_byte(packed, at + 1) << 8) | (get_byte(packed, at + 2) << 16))
                   >> (i * width % 8)) & ((1 << width) - 1) AS zigzag
        FROM groups, generate_series(0, 7) AS i, LATERAL (SELECT first + i * width / 8 AS at) AS place
        WHERE g * 8 + i < total
    )
    SELECT n, nullif((((sum((zigzag >> 1) # -(zigzag & 1)) OVER (ORDER BY n) + 32768) & 65535) - 32768)::integer, -32768)
    FROM zigzags
$$;

-- A patient's samples in a period: ECG in millivolts, leads from 0, null where a sample is missing.
CREATE FUNCTION waveform(patient text, signal_name text, since timestamptz, until timestamptz)
RETURNS TABLE ("time" timestamptz, device_id text, lead integer, count integer, value double precision)
LANGUAGE sql STABLE PARALLEL SAFE SET jit = off AS $$
    SELECT * FROM (
        SELECT b.start_at + (b.end_at - b.start_at) * ((u.n % b.samples)::double precision / b.samples) AS "time",
               s.device_id, u.n / b.samples AS lead, u.count, (u.count - s.zero) * s.scale
        FROM streams s
        JOIN all_blocks b ON b.stream_id = s.id
        CROSS JOIN unpack_counts(b.packed, b.samples * s.leads) u
        WHERE s.patient_id = patient AND s.signal = signal_name
          AND b.start_at >= since - interval '20 s' AND b.start_at < until AND b.end_at > since
    ) AS sample
    WHERE "time" >= since AND "time" < until
    ORDER BY "time", lead
$$;

CREATE FUNCTION beats(patient text, since timestamptz, until timestamptz)
RETURNS TABLE ("time" timestamptz, label text, rr_ms integer, qrs_ms integer, q_ms integer, s_ms integer)
LANGUAGE sql STABLE PARALLEL SAFE SET jit = off AS $$
    SELECT * FROM (
        SELECT start_at + interval '1 microsecond' * ((get_byte(packed, at) << 24) + (get_byte(packed, at + 1) << 16)
                   + (get_byte(packed, at + 2) << 8) + get_byte(packed, at + 3)) AS "time",
               chr(get_byte(packed, at + 4)),
               nullif((get_byte(packed, at + 5) << 8) + get_byte(packed, at + 6), 0),
               get_byte(packed, at + 7), get_byte(packed, at + 8), get_byte(packed, at + 9)
        FROM beat_blocks, generate_series(0, length(packed) - 10, 10) AS at
        WHERE patient_id = patient AND start_at >= since - interval '20 s' AND start_at < until
    ) AS beat
    WHERE "time" >= since AND "time" < until
    ORDER BY "time"
$$;

-- Retention. It runs as its owner, since only the owner may drop chunks, and so it refuses to touch the last day.
CREATE FUNCTION expire(kind text, days integer) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = public, pg_temp SET lock_timeout = '2 s' AS $$
DECLARE
    cutoff timestamptz := now() - make_interval(days => days);
    aged record;
BEGIN
    IF days < 1 THEN
        RAISE 'data is kept for at least a day';
    END IF;
    IF kind = 'waveforms' THEN
        WITH moved AS (
            DELETE FROM waveform_blocks b USING alarms a, streams s
            WHERE s.patient_id = a.patient_id AND b.stream_id = s.id
              AND b.start_at < cutoff AND a.started_at < cutoff + interval '80 s'
              AND b.start_at BETWEEN a.started_at - interval '80 s' AND a.started_at + interval '60 s'
            RETURNING b.*
        )
        INSERT INTO kept_blocks SELECT * FROM moved ON CONFLICT DO NOTHING;
    END IF;
    FOR aged IN
        SELECT name, time_column FROM (VALUES
            ('waveforms', 'waveform_blocks', 'start_at'), ('strips', 'kept_blocks', 'start_at'),
            ('beats', 'beat_blocks', 'start_at'), ('trends', 'trends', 'start_at'),
            ('trends', 'measurements', 'measured_at'), ('summaries', 'trend_rollups', 'start_at'),
            ('summaries', 'measurement_rollups', 'start_at'), ('summaries', 'episodes', 'end_at'),
            ('metrics', 'pipeline_metrics', 'measured_at')
        ) AS tables (of_kind, name, time_column)
        WHERE of_kind = kind
    LOOP
        IF to_regclass('timescaledb_information.hypertables') IS NOT NULL AND aged.name NOT IN ('kept_blocks', 'episodes') THEN
            PERFORM drop_chunks(aged.name::regclass, older_than => cutoff);
        ELSE
            EXECUTE format('DELETE FROM %I WHERE %I < $1', aged.name, aged.time_column) USING cutoff;
        END IF;
    END LOOP;
END $$;
REVOKE ALL ON FUNCTION expire FROM PUBLIC;
