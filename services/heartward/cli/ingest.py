import functools

import click

from heartward.cli import settings
from heartward.transport.addresses import KafkaSettings, MqttSettings


@click.command()
@settings.database_url
@settings.mqtt()
@settings.kafka
@settings.health
@settings.log_level()
def command(
    database_url: str, mqtt: MqttSettings, kafka: KafkaSettings, health_host: str, health_port: int | None
) -> None:
    """Cluster service: from MQTT to Kafka. Run one for each MQTT broker."""
    from heartward.ingest.service import run_ingest
    from heartward.runtime.lifecycle import run_service
    from heartward.transport.kafka import KafkaLog
    from heartward.transport.mqtt import MqttLink

    link = MqttLink(mqtt, f"heartward-ingest-{kafka.prefix}", keep_session=True)
    run_service(functools.partial(run_ingest, database_url, [link], KafkaLog(kafka)), health_host, health_port)
