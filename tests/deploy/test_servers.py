import psycopg
import pytest
import yaml

from deploy.servers import Mosquitto, ServerError, TimescaleDB, kafka, timescale
from deploy.servers.docker import ROOT, images
from tests.support import missing


def test_the_local_kafka_is_the_one_that_compose_runs():
    environment = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["kafka"]["environment"]
    properties = {name.removeprefix("KAFKA_").lower().replace("_", "."): value for name, value in environment.items()}
    assert kafka.SINGLE_BROKER.items() <= properties.items()
    assert images()["kafka"] == f"apache/kafka:{kafka.VERSION}"
    assert images()["timescaledb"].endswith(f"-pg{timescale.MAJOR}")


def test_a_killed_database_comes_back_with_its_data_at_its_address(tmp_path):
    if not TimescaleDB.installed():
        missing("timescaledb is not installed: run `python -m deploy.servers install` as root")
    with TimescaleDB(tmp_path) as server:
        url, first_pid = server.url, server.pid
        with psycopg.connect(url) as connection:
            connection.execute("CREATE TABLE kept AS SELECT 7 AS number")
        server.kill()
        assert server.pid is None

        TimescaleDB(tmp_path).start()

        assert server.pid not in (None, first_pid)
        with psycopg.connect(url) as connection:
            assert connection.execute("TABLE kept").fetchall() == [(7,)]
    assert server.pid is None


def test_a_server_that_cannot_start_shows_its_log(tmp_path):
    if not Mosquitto.installed():
        missing("mosquitto is not installed")
    with pytest.raises(ServerError, match="no_such_option"):
        Mosquitto(tmp_path, "no_such_option 1\n").start()
