"""The pipeline's account of itself, for the watchdog and the dashboards."""

from collections.abc import Mapping

from heartward.store.database import Connection


def record_progress(connection: Connection, service: str) -> None:
    connection.execute(
        "INSERT INTO service_progress VALUES (%s, now()) ON CONFLICT (service) DO UPDATE SET progress_at = now()",
        [service],
    )


def record_metrics(connection: Connection, service: str, metrics: Mapping[str, float]) -> None:
    connection.execute(
        "INSERT INTO pipeline_metrics SELECT now(), %s, * FROM unnest(%s::text[], %s::double precision[])",
        [service, list(metrics), [float(value) for value in metrics.values()]],
    )
