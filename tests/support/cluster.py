import pytest

from loadtest.cluster import Cluster


@pytest.fixture
def cluster(processes, database_url, kafka, mosquitto, receiver):
    """Call `.start()` for ingest, the worker, the writer and alerting, or name the ones that the test needs."""
    return Cluster(processes, database_url, kafka, mosquitto.url, receiver)
