"""How long each dashboard query takes with 1,000 patients and a day of trends. Filling takes minutes."""

import argparse
import json
import statistics
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import psycopg

from dashboards.expand import Asked, expand, queries
from dashboards.generate import FOLDER
from deploy.servers import TimescaleDB
from heartward.messages.findings import BEAT, Report
from heartward.messages.readings import COUNT, Waveform
from heartward.operations.roles import ROLES, grant_roles, role_name
from heartward.store.database import Connection, connect, to_us
from heartward.store.findings import write_reports
from heartward.store.migrate import apply_migrations
from heartward.store.waveforms import write_waveforms

TARGET_MS = 300
RUNS = 5
VIEWED = "p1"
FS, LEADS = 360, 3
# The longest that draws a waveform, the longest that reads ten-second rows, and the whole day.
PERIODS = {"1 min": timedelta(minutes=1), "3 h": timedelta(hours=3), "24 h": timedelta(hours=24)}
# Only to fill faster, and the memory that compose gives it.
SERVER = {"fsync": "off", "wal_level": "minimal", "max_wal_senders": "0", "shared_buffers": "512MB", "work_mem": "8MB"}

# Rows go in by time, as the writer's do, so that one patient's are spread over the whole table.
HISTORY = """
    INSERT INTO patients (id, name, ward, bed, latitude, longitude)
    SELECT 'p' || n, 'Demo patient ' || n, 'Ward ' || n / 25, n % 25, 50 + random(), random()
        FROM generate_series(1, {n}) n;
    INSERT INTO gateways (id, online, ports) SELECT id, true, '[{{"alive": true}}]' FROM patients;
    INSERT INTO devices (id, gateway_id, sensor, battery, battery_v, rssi_dbm, loss)
    SELECT sensor || id, id, sensor, 'ok', 3, -60, 0.01 FROM patients, unnest('{{ecg,oximeter}}'::text[]) sensor;
    INSERT INTO assignments (device_id, patient_id, started_at) SELECT id, gateway_id, now() - interval '2 days'
        FROM devices;
    CREATE TEMP VIEW ticks AS
        SELECT generate_series(date_bin('10 min', now() - interval '1 day', 'epoch'), now(), '10 s') AS at;

    INSERT INTO trends SELECT at, 10, 0, 0, 70, 60, 80, 40, 30, 12, 0, 1,
        unnest((SELECT array_agg(id) FROM patients)) FROM ticks;
    INSERT INTO trend_rollups SELECT id, at, 600, 0, 0, 720, 0, 60, 60, 80, 4200, 60, 2400, 1800, 60
    FROM ticks, patients WHERE at = date_bin('10 min', at, 'epoch') ORDER BY at;
    INSERT INTO measurements SELECT at + n * interval '1 s', 95, id, signal, NULL
    FROM ticks, generate_series(0, 9) n, (SELECT id FROM patients ORDER BY id LIMIT 3) few,
        unnest('{{spo2,pulse}}'::text[]) signal;
    INSERT INTO measurement_rollups SELECT patient_id,
        unnest('{{spo2,pulse}}'::text[]), start_at, 94, 98, 57600, 600 FROM trend_rollups;
    INSERT INTO episodes
    SELECT id, ('{{noise,gap,couplet,af,tachy}}'::text[])[1 + n % 5], at, at, at + interval '40 s', true, false
    FROM generate_series(1, 100) n, patients, LATERAL (SELECT now() - n * interval '14 min') AS t (at);
    INSERT INTO pipeline_metrics SELECT at, 'any', name, random() FROM ticks,
        unnest('{{samples_per_s, reports_per_s, lag_s,
        readings_lag_s, findings_lag_s, backlog_lag_s, delivery_delay_s, failed_deliveries,
        waiting_deliveries}}'::text[]) name;

    INSERT INTO alarms
    SELECT md5(id || '/' || n), id, '', '{{}}', ('{{brady,lead_off,vt,low_spo2}}'::text[])[1 + n % 4], 'clinical',
           ('{{medium,low,high}}'::text[])[1 + n % 3], CASE WHEN open THEN 'raised' ELSE 'resolved' END, false, at,
           at + interval '1 min', at, at, CASE WHEN NOT open THEN at END, 1, 45, 50, '{{}}', '',
        NULL, true, '{{}}', 0, NULL,
           NULL, NULL, CASE WHEN NOT open THEN at + random() * interval '1 min' END,
        NULL, CASE WHEN NOT open THEN at END,
           '', NULL, 3, 1
    FROM generate_series(19, 0, -1) n, patients,
         LATERAL (SELECT now() - (n + random()) * interval '70 min', n = 0 AND bed::integer % 5 = 1) AS a (at, open);
    INSERT INTO alarm_outbox (id, alarm_id, receiver_id, type, reason, state, priority, created_at, outcome,
        attempts, finished_at)
    SELECT id || n, id, 'pager', 'alarm.raised', '', state, priority, raised_at,
           CASE WHEN id LIKE '00%' THEN 'failed' ELSE 'delivered' END, 1, raised_at
        FROM alarms, generate_series(1, 3) n;
"""
PRESENT = """
    INSERT INTO patient_status SELECT id, 'ecg' || id, now(), now(), 70, 1, 0, 70, '{af}' FROM patients;
    INSERT INTO latest_measurements SELECT now(), 95, id, unnest('{spo2,pulse,battery,temperature}'::text[])
        FROM patients;
    INSERT INTO service_progress SELECT unnest('{ingest,writer,alerting}'::text[]), now();
    UPDATE devices SET heard_at = now();
    UPDATE gateways SET seen_at = now();
"""


def fill(connection: Connection, patients: int) -> datetime:
    """Returns when the data ends."""
    end = datetime.now(UTC)
    connection.execute(HISTORY.format(n=patients).encode())
    starts_us = range(to_us(end - timedelta(hours=1)), to_us(end), 10_000_000)
    noise = np.random.default_rng(0).integers(-60, 60, 10 * FS * LEADS).astype(COUNT)
    signals = (("ecg", FS, LEADS, noise), ("pleth", 75, 1, noise[:750]))
    write_waveforms(
        connection,
        (
            Waveform("d", name, start_us, start_us + 10_000_000, fs, leads, 0.005, 0, counts.tobytes(), patient=f"p{n}")
            for n in range(1, patients + 1)
            for start_us in (starts_us if f"p{n}" == VIEWED else starts_us[-2:])
            for name, fs, leads, counts in signals
        ),
    )
    beats = np.array([(n * 800_000, b"N", 800, 90, 30, 30) for n in range(12)], BEAT)
    for start_us in starts_us[-12:]:
        moved = beats.copy()
        moved["time_us"] += start_us
        write_reports(connection, [Report("d", start_us, True, 70, 1, 0, 70, [], moved.tobytes(), patient=VIEWED)])
    connection.execute(PRESENT)
    connection.execute("ANALYZE")
    return end


def time_ms(connection: Connection, sql: str) -> float:
    """The median, from sending the query to having every row."""
    times_ms = []
    for _ in range(RUNS):
        started = time.perf_counter()
        connection.execute(sql.encode(), prepare=False)
        times_ms.append(1000 * (time.perf_counter() - started))
    return statistics.median(times_ms)


def measure(connection: Connection, end: datetime, every_query: bool) -> Iterator[tuple[str, list[str], float]]:
    variables = {"patient": VIEWED, "ward": "all", "lead": "1"}
    for file in sorted(FOLDER.glob("*.json"), reverse=True):
        asked: list[Asked] = list(queries(json.loads(file.read_text("utf-8"))))
        times = {
            each.name.replace("${lead}", "1"): [
                time_ms(connection, expand(each, variables, end - period, end)) for period in PERIODS.values()
            ]
            for each in asked
        }
        for name in times if every_query else [max(times, key=lambda name: max(times[name]))]:
            yield f"{file.stem.title()} | {len(asked)} | {name}", [f"{ms:.0f}" for ms in times[name]], max(times[name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=1000)
    parser.add_argument("--every-query", action="store_true", help="and not only the slowest of each dashboard")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, TimescaleDB(Path(folder), settings=SERVER) as server:
        with connect(server.url) as owner:
            apply_migrations(owner)
            grant_roles(owner, dict.fromkeys(ROLES, "benchmark"))
            end = fill(owner, given.patients)
            role = role_name(owner.info.dbname, "grafana")
        with psycopg.connect(server.url, user=role, password="benchmark") as grafana:
            rows = list(measure(grafana, end, given.every_query))
    print(f"| Dashboard | Queries | Slowest | {' | '.join(f'{period}, ms' for period in PERIODS)} |")
    print("|---|---|---|" + "---|" * len(PERIODS))
    for names, cells, _ in rows:
        print(f"| {names} | {' | '.join(cells)} |")
    slowest_ms = max(row[2] for row in rows)
    print(f"\n{given.patients:,} patients. The slowest takes {slowest_ms:.0f} ms; the target is {TARGET_MS}.")


if __name__ == "__main__":
    main()
