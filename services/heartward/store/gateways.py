"""Ingest's side of the registry: reading assignments, and recording what gateways say of themselves."""

from dataclasses import dataclass, field

import msgspec
from psycopg.types.json import Jsonb

from heartward.messages.gateway import CommandResult, GatewayStatus
from heartward.store.commands import record_results
from heartward.store.database import Connection
from heartward.store.staging import stage

# Longer than any spool holds, so a backlog still finds the patient of its time.
ASSIGNMENT_HISTORY = "90 days"


@dataclass
class Sightings:
    """The newest word of each gateway and device, with the time that it was received."""

    statuses: dict[str, tuple[GatewayStatus, int]] = field(default_factory=dict)
    json_devices: dict[str, tuple[str, int]] = field(default_factory=dict)
    results: dict[tuple[str, int], CommandResult] = field(default_factory=dict)
    claims: dict[str, str] = field(default_factory=dict)

    def add_status(self, gateway: str, status: GatewayStatus, received_us: int) -> None:
        self.statuses[gateway] = (status, received_us)
        self.results |= {(gateway, result.id): result for result in status.results}


def registry_version(connection: Connection) -> int:
    [(version,)] = connection.execute("SELECT version FROM registry_version")
    return int(version)


def read_directory(connection: Connection) -> tuple[dict[str, str], list[tuple[str, int, int | None, str]]]:
    owners = connection.execute("SELECT id, gateway_id FROM devices WHERE gateway_id IS NOT NULL").fetchall()
    assignments = connection.execute(
        "SELECT device_id, to_us(started_at), to_us(ended_at), patient_id FROM assignments"
        " WHERE ended_at IS NULL OR ended_at > greatest(started_at, now() - %s::interval) ORDER BY started_at",
        [ASSIGNMENT_HISTORY],
    )
    return dict(owners), assignments.fetchall()


def record_sightings(connection: Connection, sightings: Sightings) -> None:
    with connection.transaction():
        connection.execute("SET LOCAL synchronous_commit = off")  # all of it is said again within seconds
        if sightings.claims:
            connection.execute(
                "INSERT INTO devices (id, gateway_id) SELECT * FROM unnest(%s::text[], %s::text[])"
                " ON CONFLICT (id) DO UPDATE SET gateway_id = excluded.gateway_id WHERE devices.gateway_id IS NULL",
                [list(sightings.claims), list(sightings.claims.values())],
            )
        if sightings.statuses:
            _record_gateways(connection, sightings.statuses)
            _record_nodes(connection, sightings.statuses)
        if sightings.json_devices:
            _record_json_devices(connection, sightings.json_devices)
        if sightings.results:
            record_results(connection, [(gateway, result) for (gateway, _), result in sightings.results.items()])


def _record_gateways(connection: Connection, statuses: dict[str, tuple[GatewayStatus, int]]) -> None:
    columns = {"id": "text", "online": "bool", "received_us": "int8", "ports": "jsonb"}
    columns |= dict.fromkeys(["clock_error_s", "backlog_s", "spool_used"], "float8")
    rows = (
        (
            *(gateway, status.online, received_us, Jsonb([msgspec.structs.asdict(port) for port in status.ports])),
            *(status.clock_error_s, status.backlog_s, status.spool_used),
        )
        for gateway, (status, received_us) in statuses.items()
    )
    stage(connection, "gateways", columns, rows)
    connection.execute("""
        INSERT INTO gateways (id, online, seen_at, clock_error_s, backlog_s, spool_used, ports)
        SELECT id, online, from_us(received_us), clock_error_s, backlog_s, spool_used, ports FROM staged_gateways
        ON CONFLICT (id) DO UPDATE SET
            online = excluded.online, seen_at = excluded.seen_at, clock_error_s = excluded.clock_error_s,
            backlog_s = excluded.backlog_s, spool_used = excluded.spool_used, ports = excluded.ports
    """)
    dropped = [(gateway, *period) for gateway, (status, _) in statuses.items() for period in status.dropped]
    if dropped:
        connection.cursor().executemany(
            "INSERT INTO dropped_periods VALUES (%s, from_us(%s), from_us(%s)) ON CONFLICT (gateway_id, start_at)"
            " DO UPDATE SET end_at = excluded.end_at WHERE excluded.end_at > dropped_periods.end_at",
            dropped,
        )


def _record_nodes(connection: Connection, statuses: dict[str, tuple[GatewayStatus, int]]) -> None:
    columns = dict.fromkeys(["id", "sensor", "battery", "parent"], "text") | {"stopped": "bool"}
    columns |= dict.fromkeys(["interval_s", "battery_v", "rssi_dbm", "loss"], "float8")
    columns |= dict.fromkeys(["heard_us", "silent_until_us", "behind_us"], "int8")
    rows = (
        (
            *(node.device, node.sensor, node.battery, node.parent, node.stopped),
            *(node.interval_s, node.battery_v, node.rssi_dbm, node.loss),
            *(node.heard_us, node.silent_until_us, received_us - status.sent_us),
        )
        for status, received_us in statuses.values()
        for node in status.nodes
    )
    stage(connection, "nodes", columns, rows)
    connection.execute("""
        UPDATE devices d SET
            sensor = s.sensor, battery = s.battery, parent = s.parent, stopped = s.stopped, interval_s = s.interval_s,
            battery_v = s.battery_v, rssi_dbm = s.rssi_dbm, loss = s.loss,
            heard_at = CASE WHEN heard_us IS NULL THEN d.heard_at ELSE least(now(), from_us(heard_us + behind_us)) END,
            silent_until = from_us(silent_until_us + behind_us)
        FROM staged_nodes s WHERE d.id = s.id
    """)


def _record_json_devices(connection: Connection, heard: dict[str, tuple[str, int]]) -> None:
    columns = {"id": "text", "gateway_id": "text", "received_us": "int8"}
    stage(connection, "json_devices", columns, ((device, *sighting) for device, sighting in heard.items()))
    connection.execute("""
        UPDATE devices d SET heard_at = from_us(received_us), sensor = 'json',
            -- It states no interval, so its longest recent pause stands for one, up to a day. Time on a shelf is no
            -- such pause: one that began before the assignment, or a long one while nobody wears it.
            interval_s = CASE
                WHEN d.heard_at >= coalesce(
                    (SELECT max(started_at) FROM assignments WHERE device_id = d.id
                        AND tstzrange(started_at, ended_at) @> from_us(received_us)),
                    from_us(received_us) - interval '30 min')
                THEN least(86400, greatest(extract(epoch FROM from_us(received_us) - d.heard_at), d.interval_s / 2))
                ELSE d.interval_s END
        FROM staged_json_devices s WHERE d.id = s.id;
        INSERT INTO gateways (id, seen_at) SELECT gateway_id, from_us(max(received_us)) FROM staged_json_devices
        GROUP BY gateway_id
        ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at WHERE gateways.online IS NULL
    """)
