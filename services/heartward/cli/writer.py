import functools
from typing import TYPE_CHECKING

import click

from heartward.cli import settings
from heartward.transport.addresses import KafkaSettings

if TYPE_CHECKING:
    from heartward.store.retention import Retention

KEPT = {
    "waveforms": (30, "waveforms"),
    "strips": (0, "the two minutes of waveform around each alarm"),
    "beats": (365, "beats"),
    "trends": (365, "ten-second trends and single measurements"),
    "summaries": (0, "ten-minute summaries and episodes"),
}


def _retention(**days: int) -> "Retention":
    from heartward.store.retention import Retention

    return Retention(**{name.removesuffix("_days"): value for name, value in days.items()})


retention = settings.bundled(
    "keep",
    _retention,
    *(
        settings.setting(
            f"--keep-{kind}-days", type=click.IntRange(0, 36500), default=days, help=f"For {what}; 0 is for ever."
        )
        for kind, (days, what) in KEPT.items()
    ),
)


@click.command()
@settings.database_url
@settings.kafka
@retention
@settings.health
@settings.log_level()
def command(
    database_url: str, kafka: KafkaSettings, keep: "Retention", health_host: str, health_port: int | None
) -> None:
    """Cluster service: from Kafka to the database."""
    from heartward.runtime.lifecycle import run_service
    from heartward.transport.kafka import KafkaLog
    from heartward.writer.service import run_writer

    run_service(functools.partial(run_writer, database_url, keep, KafkaLog(kafka)), health_host, health_port)
