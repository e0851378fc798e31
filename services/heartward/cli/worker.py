import functools
import os
import threading

import click

from heartward.cli import settings
from heartward.transport.addresses import KafkaSettings

LINGER_S = 1.0


@click.command()
@settings.kafka
@settings.health
@settings.log_level()
def command(kafka: KafkaSettings, health_host: str, health_port: int | None) -> None:
    """Cluster service: analyses the readings. Several share the patients."""
    from heartward.runtime.lifecycle import run_service
    from heartward.worker.faust_app import run_faust_worker

    status = 1
    try:
        run_service(functools.partial(run_faust_worker, kafka), health_host, health_port)
        status = 0
    finally:
        # With Kafka away Faust's consumer thread never ends, and would keep a dead worker from being restarted.
        last_resort = threading.Timer(LINGER_S, os._exit, [status])
        last_resort.daemon = True
        last_resort.start()
