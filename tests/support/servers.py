"""Fixtures for real servers: those that `python -m deploy.servers start` runs, else whichever can be started."""

import asyncio
import contextlib
import dataclasses
import hashlib
import secrets
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
from aiokafka.admin import AIOKafkaAdminClient

import heartward
from deploy.servers import Kafka, Mosquitto, TimescaleDB
from tests.support import missing

HOW_TO_INSTALL = "run `python -m deploy.servers install` as root, or start Docker"


@contextlib.contextmanager
def _server(local, folders):
    if not local.installed():
        missing(f"{local.name} is not installed: {HOW_TO_INSTALL}")
    if (shared := local.shared()).pid:
        shared.start()  # it may still be starting
        yield shared
    else:
        with local(folders.mktemp(local.name)) as private:
            yield private


@pytest.fixture(scope="session")
def kafka_server(tmp_path_factory):
    with _server(Kafka, tmp_path_factory) as server:
        yield server


@pytest.fixture(scope="session")
def database_server(tmp_path_factory):
    with _server(TimescaleDB, tmp_path_factory) as server:
        yield server


@pytest.fixture
def mosquitto(tmp_path_factory):
    """A broker for this test alone, with `.url`, `.settings`, `.stop()`, `.kill()` and `.start()`."""
    if not Mosquitto.installed():
        missing(f"mosquitto is not installed: {HOW_TO_INSTALL}")
    with Mosquitto(tmp_path_factory.mktemp("mosquitto")) as server:
        yield server


@pytest.fixture
def kafka(kafka_server):
    """KafkaSettings with a prefix that no other test has."""
    settings = dataclasses.replace(kafka_server.settings, prefix=f"test-{secrets.token_hex(6)}", partitions=2)
    yield settings
    with ThreadPoolExecutor() as pool:  # the test's own event loop may still be this thread's
        pool.submit(asyncio.run, _delete_topics(settings)).result()


async def _delete_topics(settings):
    admin = AIOKafkaAdminClient(bootstrap_servers=settings.servers)
    await admin.start()
    try:
        if topics := [topic for topic in await admin.list_topics() if topic.startswith(settings.prefix)]:
            await admin.delete_topics(topics)
    finally:
        await admin.close()


def in_database(server_url, name):
    return urlsplit(server_url)._replace(path=f"/{name}").geturl()


@contextlib.contextmanager
def fresh_database(server_url, template="template0"):
    name = f"test_{secrets.token_hex(6)}"
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
    try:
        yield in_database(server_url, name)
    finally:
        with psycopg.connect(server_url, autocommit=True) as connection:
            connection.execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")


def _schema_hash():
    store = Path(heartward.__file__).with_name("store")
    files = [store / "migrate.py", *sorted(store.rglob("*.sql"))]
    return hashlib.sha256(b"".join(file.name.encode() + file.read_bytes() for file in files)).hexdigest()[:16]


@pytest.fixture(scope="session")
def migrated_template(database_server):
    """The name of a migrated database to copy, which is much quicker than migrating for each test."""
    from heartward.store.migrate import migrate

    name = f"template_{_schema_hash()}"
    with psycopg.connect(database_server.url, autocommit=True) as connection:
        connection.execute("SELECT pg_advisory_lock(hashtext(%s))", [name])
        if not connection.execute("SELECT 1 FROM pg_database WHERE datname = %s", [name]).fetchone():
            partial = f"{name}_partial"
            connection.execute(f"DROP DATABASE IF EXISTS {partial} WITH (FORCE)")
            connection.execute(f"CREATE DATABASE {partial} TEMPLATE template0")
            migrate(in_database(database_server.url, partial))
            connection.execute(f"ALTER DATABASE {partial} ALLOW_CONNECTIONS false")
            connection.execute("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = %s", [partial])
            connection.execute(f"ALTER DATABASE {partial} RENAME TO {name}")
    return name


@pytest.fixture
def database_url(database_server, migrated_template):
    """A migrated database for this test alone, as its superuser."""
    with fresh_database(database_server.url, migrated_template) as url:
        yield url


@pytest.fixture
def empty_database_url(database_server):
    with fresh_database(database_server.url) as url:
        yield url
