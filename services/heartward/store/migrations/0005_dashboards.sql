-- All that Grafana may read; docs/dashboards.md describes it. Views and SECURITY DEFINER functions read the tables
-- with their owner's privileges, so a role needs this schema and nothing else.

CREATE SCHEMA dashboards;

CREATE TABLE dashboards.console (url text NOT NULL);
INSERT INTO dashboards.console VALUES ('http://localhost:8080');

-- Words and ages

CREATE FUNCTION dashboards.title(kind text) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE kind
    WHEN 'vf' THEN 'Ventricular fibrillation' WHEN 'vt' THEN 'Ventricular tachycardia'
    WHEN 'af' THEN 'Atrial fibrillation' WHEN 'svt' THEN 'Supraventricular tachycardia'
    WHEN 'brady' THEN 'Bradycardia' WHEN 'extreme_brady' THEN 'Extreme bradycardia'
    WHEN 'tachy' THEN 'Tachycardia' WHEN 'extreme_tachy' THEN 'Extreme tachycardia'
    WHEN 'spo2' THEN 'SpO2' WHEN 'low_spo2' THEN 'Low SpO2' WHEN 'extreme_low_spo2' THEN 'Very low SpO2'
    WHEN 'frequent_v' THEN 'Frequent ventricular beats'
    ELSE upper(left(kind, 1)) || replace(substr(kind, 2), '_', ' ')
END;

-- Which of the ECG's findings speaks when several hold. Null, which sorts last, for one of a later release.
CREATE FUNCTION dashboards.gravity(kind text) RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN array_position(
    '{asystole,vf,vt,extreme_brady,extreme_tachy,pause,svt,af,brady,tachy,lead_off,noise,bigeminy,trigeminy,couplet,gap}',
    kind);

CREATE FUNCTION dashboards.age_s(at timestamptz) RETURNS double precision LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN at > now() THEN 0 ELSE date_part('epoch', now() - at) END;

CREATE FUNCTION dashboards.duration(seconds double precision) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN seconds < 120 THEN floor(seconds)::text || ' s'
    WHEN seconds < 7200 THEN floor(seconds / 60)::text || ' min'
    WHEN seconds < 172800 THEN floor(seconds / 3600)::text || ' h'
    ELSE floor(seconds / 86400)::text || ' d'
END;

-- Grafana colours a cell by its own text only, so the value, its age and the word "stale" share one.
CREATE FUNCTION dashboards.aged(value text, age_s double precision, stale boolean) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(value, '?') || CASE WHEN stale THEN ' (stale, ' ELSE ' (' END || dashboards.duration(age_s) || ')';

-- Stands for a ward's name in Grafana's variables, which alter double quotes and expand whatever looks like a macro.
CREATE FUNCTION dashboards.ward_key(ward text) RETURNS text LANGUAGE sql STABLE PARALLEL SAFE
RETURN encode(convert_to(ward, 'UTF8'), 'hex') || 'w';

-- The present

CREATE VIEW dashboards.patients AS
SELECT id AS patient_id, name, coalesce(nullif(name, ''), id) AS label, ward, dashboards.ward_key(ward) AS ward_key, bed,
       discharged_at IS NULL AS admitted
FROM patients
UNION ALL
SELECT 'device:' || id, '', 'Unassigned device ' || id, NULL, NULL, NULL, false FROM devices;

CREATE VIEW dashboards.vitals AS
SELECT patient_id, signal, value, text, measured_at, age_s,
       age_s > CASE WHEN signal IN ('heart_rate', 'pulse', 'spo2') THEN 20 WHEN signal = 'respiration' THEN 120
                    ELSE 3600 END AS stale
FROM latest_measurements, dashboards.age_s(measured_at) AS age_s;

CREATE VIEW dashboards.alarms AS
SELECT a.id AS alarm_id, a.patient_id, a.patients, a.subject,
       coalesce(nullif(p.name, ''), a.patient_id, nullif(a.subject, ''), 'System') AS label,
       p.ward, dashboards.ward_key(p.ward) AS ward_key, p.bed,
       a.kind, dashboards.title(a.kind) AS title, a.category, a.priority, a.state, a.late,
       a.covered_by IS NOT NULL AS covered,
       a.state IN ('raised', 'escalated') AND a.covered_by IS NULL AS sounding,
       a.announced AND a.priority <> 'low' AND a.kind <> 'test' AS audible,
       upper(a.priority) || CASE WHEN a.state IN ('raised', 'escalated') THEN '' ELSE ', ' || a.state END AS status,
       CASE a.priority WHEN 'high' THEN 10 WHEN 'medium' THEN 30 ELSE 50 END
           + CASE WHEN a.state IN ('raised', 'escalated') THEN 0 ELSE 4 END
           + CASE a.category WHEN 'clinical' THEN 0 ELSE 2 END
           + CASE WHEN a.cleared_at IS NULL THEN 0 ELSE 1 END AS urgency,
       a.started_at, a.raised_at, CASE WHEN a.cleared_at IS NOT NULL THEN a.last_at END AS ended_at, a.resolved_at,
       date_part('epoch', a.acknowledged_at - a.raised_at) AS acknowledge_s,
       a.occurrences, a.worst_value, a.threshold, a.verdict,
       -- A receiver's answer may quote its secret address.
       CASE WHEN a.kind = 'delivery_failing' THEN '' ELSE a.detail END AS detail
FROM alarms a LEFT JOIN patients p ON p.id = a.patient_id;

CREATE VIEW dashboards.devices AS
SELECT d.id AS device_id, d.gateway_id, d.sensor, d.parent, a.patient_id, coalesce(nullif(p.name, ''), p.id) AS label,
       dashboards.ward_key(p.ward) AS ward_key,
       CASE WHEN d.stopped THEN 'Stopped' WHEN d.silent_until > now() THEN 'Resting'
            WHEN d.heard_at IS NULL THEN 'Never heard'
            WHEN dashboards.age_s(greatest(d.heard_at, d.silent_until)) > patience_s THEN 'Silent'
            WHEN d.battery IN ('low', 'flat') THEN 'Low battery' WHEN d.loss > 0.05 THEN 'Losing packets'
            ELSE 'OK' END AS state,
       dashboards.age_s(d.heard_at) AS age_s, patience_s, dashboards.age_s(d.heard_at) > patience_s AS stale,
       d.battery, d.battery_v, d.rssi_dbm, d.loss,
       coalesce(gps.latitude, p.latitude) AS latitude, coalesce(gps.longitude, p.longitude) AS longitude
FROM devices d
-- As long as the watchdog waits.
CROSS JOIN LATERAL (SELECT 24 + 2 * coalesce(d.interval_s, CASE d.sensor WHEN 'json' THEN 1800 ELSE 0 END)) AS w (patience_s)
LEFT JOIN assignments a ON a.device_id = d.id AND a.started_at <= now() AND (a.ended_at IS NULL OR a.ended_at > now())
LEFT JOIN patients p ON p.id = a.patient_id
LEFT JOIN (
    SELECT patient_id, north.value AS latitude, east.value AS longitude
    FROM latest_measurements north JOIN latest_measurements east USING (patient_id)
    WHERE north.signal = 'latitude' AND abs(north.value) <= 90 AND east.signal = 'longitude' AND abs(east.value) <= 180
) AS gps ON gps.patient_id = p.id;

CREATE VIEW dashboards.gateways AS
SELECT id AS gateway_id,
       CASE WHEN stale OR NOT online THEN 'Offline' WHEN ports @> '[{"alive": false}]' THEN 'Radio dead'
            WHEN abs(clock_error_s) > 10 THEN 'Wrong clock' WHEN backlog_s > 10 THEN 'Catching up' ELSE 'OK' END AS state,
       age_s, stale OR online IS FALSE AS stale, backlog_s, spool_used, clock_error_s,
       jsonb_path_query_first(ports, '$[*] ? (@.problem != "").problem') #>> '{}' AS problem
FROM gateways, dashboards.age_s(seen_at) AS age_s,
     LATERAL (SELECT age_s > CASE WHEN online IS NULL THEN 3624 ELSE 18 END) AS s (stale);

CREATE VIEW dashboards.ward AS
WITH open_alarms AS (
    SELECT concerned AS patient_id, min(urgency) AS urgency,
           (array_agg(status ORDER BY urgency, raised_at))[1] AS status,
           (array_agg(started_at ORDER BY urgency, raised_at))[1] AS started_at,
           string_agg(title || CASE WHEN late THEN ' (found late)' WHEN ended_at IS NOT NULL THEN ' (over)' ELSE '' END,
                      ', ' ORDER BY urgency, raised_at) AS titles
    FROM dashboards.alarms, unnest(CASE WHEN patient_id IS NULL THEN patients ELSE ARRAY[patient_id] END) AS concerned
    WHERE resolved_at IS NULL AND NOT covered
    GROUP BY 1
), worn AS (
    SELECT patient_id, min(patience_s) AS patience_s, bool_and(state = 'Resting') AS resting
    FROM dashboards.devices WHERE patient_id IS NOT NULL GROUP BY 1
), ecg AS (
    SELECT patient_id, heart_rate, age_s, age_s > 20 AS stale, conditions && '{asystole,vf,vt}' AS lethal,
           coalesce((SELECT string_agg(dashboards.title(kind), ', ' ORDER BY dashboards.gravity(kind))
                     FROM unnest(conditions) AS kind), 'No finding') AS rhythm
    FROM patient_status, dashboards.age_s(least(measured_at, received_at)) AS age_s
), rates AS (
    -- In an arrest the ECG speaks even though it has no rate: another sensor's would look reassuring.
    SELECT DISTINCT ON (patient_id) * FROM (
        SELECT patient_id, 'ecg' AS source, heart_rate AS value, age_s, stale, lethal FROM ecg
        UNION ALL
        SELECT patient_id, signal, value, age_s, stale, false FROM dashboards.vitals WHERE signal IN ('heart_rate', 'pulse')
    ) AS rate
    ORDER BY patient_id, stale, CASE WHEN stale THEN age_s END, value IS NULL AND NOT lethal, source
), newest AS (
    SELECT patient_id, min(age_s) AS age_s FROM dashboards.vitals
    WHERE signal NOT IN ('battery', 'latitude', 'longitude') GROUP BY 1
)
SELECT p.patient_id, p.label, p.ward, p.ward_key, p.bed,
       least(a.urgency, own.urgency) AS urgency,
       CASE WHEN a.urgency < own.urgency THEN a.status ELSE own.status END AS status,
       a.titles AS alarms, a.started_at AS alarm_started_at,
       rates.value AS rate, rates.source AS rate_source, rates.age_s AS rate_age_s, rates.stale AS rate_stale,
       spo2.value AS spo2, spo2.age_s AS spo2_age_s, spo2.stale AS spo2_stale,
       ecg.rhythm, ecg.age_s AS rhythm_age_s, ecg.stale AS rhythm_stale,
       data.age_s, data.watched
FROM dashboards.patients p
LEFT JOIN open_alarms a USING (patient_id)
LEFT JOIN worn USING (patient_id)
LEFT JOIN ecg USING (patient_id)
LEFT JOIN rates USING (patient_id)
LEFT JOIN newest USING (patient_id)
LEFT JOIN dashboards.vitals spo2 ON spo2.patient_id = p.patient_id AND spo2.signal = 'spo2'
CROSS JOIN LATERAL (
    SELECT least(ecg.age_s, newest.age_s),
           (worn.resting OR least(ecg.age_s, newest.age_s) <= worn.patience_s) IS TRUE
) AS data (age_s, watched)
-- What shows even if alerting is down.
CROSS JOIN LATERAL (
    SELECT CASE WHEN ecg.lethal AND NOT ecg.stale THEN 20 WHEN NOT data.watched THEN 33.5 ELSE 90 END AS urgency,
           CASE WHEN ecg.lethal AND NOT ecg.stale THEN 'CHECK RHYTHM' WHEN NOT data.watched THEN 'NOT WATCHED'
                ELSE 'No alarm' END AS status
) AS own
WHERE p.admitted;

CREATE VIEW dashboards.services AS
SELECT service, age_s, (age_s <= patience_s) IS TRUE AS running
FROM (VALUES ('ingest', 15), ('writer', 30), ('alerting', 15)) AS expected (service, patience_s)
LEFT JOIN service_progress USING (service), dashboards.age_s(progress_at) AS age_s;

CREATE VIEW dashboards.deliveries AS
SELECT alarm_id, receiver_id, type, priority, created_at, outcome, attempts,
       date_part('epoch', finished_at - created_at) AS delay_s
FROM alarm_outbox;

-- Periods. Each function gives a bounded number of rows, and a null where nothing was measured.

-- Ten seconds up to three hours. Beyond, whole rollups, and at most about a thousand steps.
CREATE FUNCTION dashboards.step(since timestamptz, until timestamptz) RETURNS interval
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN until - since <= interval '3 h' THEN interval '10 s'
            ELSE interval '10 min' * ceil(date_part('epoch', until - since) / 600 / 1008) END;

CREATE FUNCTION dashboards.trend(patient text, since timestamptz, until timestamptz) RETURNS TABLE (
    "time" timestamptz, heart_rate real, heart_rate_min real, heart_rate_max real, s_per_minute real, v_per_minute real,
    af_share real, analysed_share real, sdnn_ms real, rmssd_ms real
) LANGUAGE sql STABLE SECURITY DEFINER SET search_path FROM CURRENT SET jit = off AS $$
    WITH parts AS (
        SELECT start_at, analysed_s, af_s, s_beats, v_beats, heart_rate_min, heart_rate_max, heart_rate_sum,
               heart_rate_count, sdnn_sum_ms, rmssd_sum_ms, variability_count
        FROM trend_rollups
        WHERE dashboards.step(since, until) >= '10 min' AND patient_id = patient
          AND start_at >= date_bin(dashboards.step(since, until), since, 'epoch') AND start_at <= until
        UNION ALL
        SELECT start_at, analysed_s, af_s, s_beats, v_beats, heart_rate_min, heart_rate_max, heart_rate,
               num_nonnulls(heart_rate), sdnn_ms, rmssd_ms, num_nonnulls(sdnn_ms + rmssd_ms)
        FROM trends
        WHERE dashboards.step(since, until) < '10 min' AND patient_id = patient
          AND start_at > since - interval '10 s' AND start_at <= until
    )
    SELECT at, sum(heart_rate_sum) / nullif(sum(heart_rate_count), 0), min(heart_rate_min), max(heart_rate_max),
           60 * sum(s_beats) / nullif(sum(analysed_s), 0), 60 * sum(v_beats) / nullif(sum(analysed_s), 0),
           sum(af_s) / nullif(sum(analysed_s), 0),
           sum(analysed_s) / greatest(sum(analysed_s), 1, least(date_part('epoch', step), dashboards.age_s(at))),
           sum(sdnn_sum_ms) / nullif(sum(variability_count), 0), sum(rmssd_sum_ms) / nullif(sum(variability_count), 0)
    FROM dashboards.step(since, until) AS step
    CROSS JOIN generate_series(date_bin(step, since, 'epoch'), until, step) AS at
    LEFT JOIN parts ON date_bin(dashboards.step(since, until), start_at, 'epoch') = at
    GROUP BY at, step ORDER BY at
$$;

CREATE FUNCTION dashboards.measurement(patient text, signal_name text, since timestamptz, until timestamptz)
RETURNS TABLE ("time" timestamptz, mean double precision, lowest double precision, highest double precision)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path FROM CURRENT SET jit = off AS $$
    WITH parts AS (
        SELECT start_at, value_min, value_max, value_sum, value_count FROM measurement_rollups
        WHERE dashboards.step(since, until) >= '10 min' AND patient_id = patient AND signal = signal_name
          AND start_at >= date_bin(dashboards.step(since, until), since, 'epoch') AND start_at <= until
        UNION ALL
        SELECT measured_at, value, value, value, num_nonnulls(value) FROM measurements
        WHERE dashboards.step(since, until) < '10 min' AND patient_id = patient AND signal = signal_name
          AND measured_at >= date_bin('10 s', since, 'epoch') AND measured_at <= until
    )
    SELECT at, sum(value_sum) / nullif(sum(value_count), 0), min(value_min), max(value_max)
    FROM dashboards.step(since, until) AS step
    CROSS JOIN generate_series(date_bin(step, since, 'epoch'), until, step) AS at
    LEFT JOIN parts ON date_bin(dashboards.step(since, until), start_at, 'epoch') = at
    GROUP BY at ORDER BY at
$$;

-- One lead, from 1. No rows for more than a minute. Where two devices recorded at once, the one that was first speaks.
CREATE FUNCTION dashboards.strip(patient text, signal_name text, lead integer, since timestamptz, until timestamptz)
RETURNS TABLE ("time" timestamptz, value double precision)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path FROM CURRENT SET jit = off AS $$
    WITH blocks AS MATERIALIZED (
        SELECT b.*, s.leads, s.zero, s.scale, (b.end_at - b.start_at) / b.samples AS spacing
        FROM streams s CROSS JOIN LATERAL (
            SELECT * FROM all_blocks
            WHERE stream_id = s.id AND start_at >= since - interval '20 s' AND start_at < until AND end_at > since
            OFFSET 0
        ) AS b
        WHERE until - since <= '1 min' AND s.patient_id = patient AND s.signal = signal_name AND lead BETWEEN 1 AND s.leads
    ), shown AS MATERIALIZED (
        SELECT *, tstzmultirange(tstzrange(start_at, end_at) * tstzrange(since, until)) - (
            SELECT coalesce(range_agg(tstzrange(start_at, end_at)), '{}') FROM blocks WHERE stream_id < own.stream_id
        ) AS part
        FROM blocks own
    )
    SELECT at, (u.count - zero) * scale
    FROM shown, unpack_counts(packed, samples * leads) u,
         LATERAL (SELECT start_at + (end_at - start_at) * ((u.n % samples)::double precision / samples)) AS sample (at)
    WHERE NOT isempty(part) AND u.n / samples = lead - 1 AND at <@ part
    UNION ALL
    SELECT end_at, NULL FROM shown own
    WHERE end_at < until AND NOT EXISTS (SELECT FROM blocks WHERE start_at < own.end_at + spacing / 2 AND end_at > own.end_at)
    ORDER BY 1
$$;

-- No rows for more than a minute.
CREATE FUNCTION dashboards.beats(patient text, since timestamptz, until timestamptz)
RETURNS TABLE ("time" timestamptz, label text, rr_ms integer)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path FROM CURRENT AS $$
    SELECT "time", label, rr_ms FROM beats(patient, since, until) WHERE until - since <= '1 min'
$$;

-- Five hundred steps, each with the gravest episode that touches it, so that a few seconds of VT show in a week.
CREATE FUNCTION dashboards.rhythm(patient text, since timestamptz, until timestamptz)
RETURNS TABLE ("time" timestamptz, rhythm text, ectopy text, signal text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path FROM CURRENT SET jit = off AS $$
    WITH grid AS (
        SELECT greatest(date_part('epoch', until - since), 1) / 500 AS step_s
    ), touched AS (
        SELECT DISTINCT n, kind
        FROM grid, episodes, generate_series(
            greatest(0, floor(date_part('epoch', start_at - since) / step_s))::integer,
            least(499, floor(date_part('epoch', end_at - since) / step_s))::integer) AS n
        WHERE patient_id = patient AND start_at < until AND end_at >= since
    ), found AS (
        SELECT n, array_agg(dashboards.title(kind) ORDER BY dashboards.gravity(kind)) AS titles, lane
        FROM touched, LATERAL (SELECT CASE WHEN kind IN ('lead_off', 'noise', 'gap') THEN 'signal'
                                           WHEN kind IN ('bigeminy', 'trigeminy', 'couplet') THEN 'ectopy'
                                           ELSE 'rhythm' END) AS l (lane)
        GROUP BY n, lane
    ), steps AS (
        SELECT n, since + make_interval(secs => n * step_s) AS at,
               min(titles[1]) FILTER (WHERE lane = 'rhythm') AS rhythm,
               min(titles[1]) FILTER (WHERE lane = 'ectopy') AS ectopy,
               min(titles[1]) FILTER (WHERE lane = 'signal') AS signal
        FROM grid CROSS JOIN generate_series(0, 499) AS n LEFT JOIN found USING (n) GROUP BY 1, 2
    )
    SELECT at, coalesce(rhythm, CASE WHEN signal IS NULL AND analysed_share > 0 THEN 'No finding' END), ectopy,
           -- The last half minute may not be stored yet.
           coalesce(signal, CASE WHEN analysed_share >= 0.8 THEN 'Analysed' WHEN analysed_share > 0 THEN 'Partly analysed'
                                 WHEN at < now() - interval '30 s' THEN 'Not analysed' END)
    FROM steps LEFT JOIN dashboards.trend(patient, since, until) t
        ON t."time" = date_bin(dashboards.step(since, until), at, 'epoch')
    ORDER BY at
$$;

-- The time for which each patient wore at least one device.
CREATE FUNCTION dashboards.patient_days(since timestamptz, until timestamptz)
RETURNS TABLE (patient_id text, ward_key text, days double precision)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path FROM CURRENT SET jit = off AS $$
    SELECT p.id, dashboards.ward_key(p.ward), sum(date_part('epoch', upper(period) - lower(period))) / 86400
    FROM (
        SELECT patient_id, unnest(range_agg(tstzrange(greatest(started_at, since), least(ended_at, until, now()))))
        FROM assignments WHERE greatest(started_at, since) < least(ended_at, until, now()) GROUP BY 1
    ) AS worn (id, period) JOIN patients p USING (id)
    GROUP BY p.id
$$;

-- Each instance of a service writes a row every ten seconds, so the rows in a step tell how many instances there are.
CREATE FUNCTION dashboards.metric(metric_name text, since timestamptz, until timestamptz)
RETURNS TABLE ("time" timestamptz, rate double precision, highest double precision, total double precision)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path FROM CURRENT SET jit = off AS $$
    WITH grid AS MATERIALIZED (SELECT interval '30 s' * greatest(1, ceil(date_part('epoch', until - since) / 30 / 500)) AS step)
    SELECT at, mean * greatest(1, round(written * 10 / greatest(10, least(date_part('epoch', step), dashboards.age_s(at))))),
           highest, total
    FROM grid CROSS JOIN generate_series(date_bin(step, since, 'epoch'), until, step) AS at
    LEFT JOIN (
        SELECT date_bin((TABLE grid), measured_at, 'epoch'), avg(value), count(*), max(value), sum(value)
        FROM pipeline_metrics
        WHERE name = metric_name AND measured_at >= date_bin((TABLE grid), since, 'epoch') AND measured_at < until + (TABLE grid)
        GROUP BY 1
    ) AS steps (at, mean, written, highest, total) USING (at)
    ORDER BY at
$$;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA dashboards FROM PUBLIC;
