import functools

import click

from heartward.cli import settings
from heartward.transport.addresses import KafkaSettings


@click.command()
@settings.kafka
@settings.health
@settings.log_level()
def command(kafka: KafkaSettings, health_host: str, health_port: int | None) -> None:
    """Cluster service: analyses the readings. Several share the patients."""
    from heartward.runtime.lifecycle import run_service
    from heartward.worker.faust_app import run_faust_worker

    run_service(functools.partial(run_faust_worker, kafka), health_host, health_port)
