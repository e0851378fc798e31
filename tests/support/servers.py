"""Fixtures for real servers: those that `python -m deploy.servers start` runs, else whichever can be started."""

import asyncio
import contextlib
import dataclasses
import functools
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
from heartward.operations.roles import ROLES, grant_roles, role_name
from heartward.store.embedded import EmbeddedPostgres, embedded_postgres
from heartward.store.migrate import migrate
from tests.support import in_ci, missing

HOW_TO_INSTALL = "run `python -m deploy.servers install` as root, or start Docker"


@functools.cache
def _container(name):
    from tests.support import servers_in_docker

    return servers_in_docker.CONTAINERS[name] if servers_in_docker.has_image(name) else None


def _private(local, folders, otherwise=None):
    if local.installed():
        return local(folders.mktemp(local.name))
    if container := _container(local.name):
        return container()
    if not otherwise:
        missing(f"{local.name} is not installed: {HOW_TO_INSTALL}")
    return otherwise(folders.mktemp(local.name))


def _shared_or_private(local, folders, otherwise=None):
    if local.installed() and (shared := local.shared()).pid:
        shared.start()  # it may still be starting
        return contextlib.nullcontext(shared)
    return _private(local, folders, otherwise)


@pytest.fixture(scope="session")
def kafka_server(tmp_path_factory):
    with _shared_or_private(Kafka, tmp_path_factory) as server:
        yield server


@pytest.fixture(scope="session")
def database_server(tmp_path_factory):
    """Failing TimescaleDB, the standalone runner's PostgreSQL, on which most tests hold too. CI must have both."""
    otherwise = None if in_ci() else embedded_postgres
    with _shared_or_private(TimescaleDB, tmp_path_factory, otherwise) as server:
        yield server


@pytest.fixture
def timescale(database_server):
    """For a test of hypertables, or one that needs the database on a TCP port."""
    if isinstance(database_server, EmbeddedPostgres):
        missing(f"timescaledb is not installed: {HOW_TO_INSTALL}")


@pytest.fixture
def mosquitto(tmp_path_factory):
    """A broker for this test alone, with `.url`, `.settings`, `.stop()`, `.kill()` and `.start()`."""
    with _private(Mosquitto, tmp_path_factory) as server:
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


@pytest.fixture
def role_urls(database_url):
    """The same database under the roles of a deployment: ingest, writer, alerting, console and grafana."""
    parts, passwords = urlsplit(database_url), {role: secrets.token_hex(8) for role in ROLES}
    names, place = {role: role_name(parts.path[1:], role) for role in ROLES}, parts.netloc.rpartition("@")[2]
    with psycopg.connect(database_url, autocommit=True) as connection:
        grant_roles(connection, passwords)
    yield {role: parts._replace(netloc=f"{name}:{passwords[role]}@{place}").geturl() for role, name in names.items()}
    with psycopg.connect(database_url, autocommit=True) as connection:
        ending = "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE usename = ANY (%s)"
        connection.execute(ending, [list(names.values())])
        connection.execute(f"DROP OWNED BY {', '.join(names.values())}; DROP ROLE {', '.join(names.values())}")
