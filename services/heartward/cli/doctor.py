"""heartward doctor"""

import itertools
from pathlib import Path

import click
from click.core import ParameterSource

from heartward.cli import settings
from heartward.cli.database_options import database_or_folder
from heartward.transport.addresses import KafkaSettings, MqttSettings

COLOURS = {"ok": "green", "warning": "yellow", "PROBLEM": "red"}


@click.command()
@database_or_folder
@settings.mqtt(default=None)
@settings.kafka
@settings.setting(
    "--certificates",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder of .crt and .pem files, to check when they expire.",
)
@settings.log_level("error")
@click.pass_context
def command(
    context: click.Context,
    database_url: str | None,
    data_dir: Path,
    mqtt: MqttSettings | None,
    kafka: KafkaSettings,
    certificates: Path | None,
) -> None:
    """Say what is wrong, and what to do. The status is 1 if there is a problem, and 0 with only warnings.

    MQTT and Kafka are examined when their settings are given. Nothing is changed.
    """
    from heartward.operations.doctor.database import examine_database
    from heartward.operations.doctor.kafka import examine_kafka
    from heartward.operations.doctor.surroundings import examine_certificates, examine_disk, examine_mqtt

    has_kafka = context.get_parameter_source("kafka_servers") is not ParameterSource.DEFAULT
    problems = 0
    for finding in itertools.chain(
        examine_mqtt(mqtt) if mqtt else (),
        examine_kafka(kafka) if has_kafka else (),
        examine_database(database_url, data_dir),
        examine_disk(data_dir),
        examine_certificates(certificates) if certificates else (),
    ):
        problems += finding.verdict == "PROBLEM"
        verdict = click.style(f"{finding.verdict:8}", fg=COLOURS[finding.verdict])
        click.echo(f"{verdict} {finding.part:13} {finding.text}")
    click.echo(
        f"{problems} problem{'' if problems == 1 else 's'}; see docs/runbook.md." if problems else "No problems."
    )
    context.exit(1 if problems else 0)
