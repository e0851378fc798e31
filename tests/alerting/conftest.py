import asyncio
import contextlib
import threading
from dataclasses import replace

import psycopg
import pytest
from psycopg import sql

from heartward.alarms.lifecycle import Timing
from heartward.alarms.routing import Receiver
from heartward.alarms.watchdog import Patience
from heartward.alerting.service import run_alerting
from heartward.alerting.settings import AlertingSettings, Retries
from heartward.messages.encoding import encode
from heartward.messages.findings import Findings
from heartward.messages.pipeline import Topic
from heartward.runtime.clock import now_us
from heartward.runtime.health import Health
from heartward.store import alarm_settings, registry
from heartward.store.database import connect
from heartward.transport.local import LocalLog
from heartward.transport.ports import Record
from loadtest.processes import wait_for
from tests.support.alarms import Endpoint, report

# Quick retries and lingering, and a watchdog that keeps out of the way unless a test asks for it.
QUICK = AlertingSettings(
    public_url="https://console.example",
    timing=Timing(linger_scale=0.01),
    retries=Retries(first_s=0.1, longest_s=0.4, timeout_s=60, failing_s=600),
    patience=Patience(unseen_s=600, database_s=600, look_every_s=0.2),
)


class Alerting:
    """The service in a thread, on a real database under its own role, with `default` as its default receiver."""

    settings = QUICK

    def __init__(self, database_url, role_url, server_url, endpoint):
        self._role_url = role_url
        self.database_url, self._server_url, self._endpoint = database_url, server_url, endpoint
        self.connection, self.default, self.log = connect(database_url), endpoint(), LocalLog()
        self.log.expect("alerting", [Topic.FINDINGS])
        self._thread, self.loop = None, asyncio.new_event_loop()
        registry.admit(self.connection, registry.Patient("p1", "Demo patient 1", "A", "3", "", 52.5234, 13.4114))

    def start(self, wait=True, **changes):
        settings = replace(QUICK, database_url=self._role_url, webhook=self.default.url, **changes)
        self.health, self._stop = Health(), asyncio.Event()
        self.health.expect("findings")
        service = run_alerting(settings, self.log, self._stop, self.health)
        self._task = self.loop.create_task(service)
        self._thread = threading.Thread(target=self.loop.run_until_complete, args=[asyncio.wait([self._task])])
        self._thread.start()
        if wait:
            wait_for(lambda: not self.health.stalled() or self._task.done(), "alerting to start")

    def stop(self):
        if self._thread:
            self.loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()
            self._thread = None
            self._task.result()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    def feed(self, reports=(), measurements=(), late=False, lag_s=0):
        """Half of the lag is before ingest, and half after it."""
        half_us = round(lag_s * 500_000)
        findings = Findings(late, now_us() - half_us, list(reports), list(measurements), half_us)
        self.call(self.log.send([Record(Topic.FINDINGS, 0, encode(findings))]))

    def state(self, *kinds, patient="p1", **fields):
        """One report, whose conditions have held for a minute."""
        self.feed([report(now_us(), [(kind, now_us() - 60_000_000) for kind in kinds], patient, **fields)])

    def save(self, *settings):
        for setting in settings:
            alarm_settings.save_setting(self.connection, setting, "admin")

    def receiver(self, name, channel="webhook", fields=None, **behaviour):
        endpoint = self._endpoint(**behaviour)
        self.save(Receiver(name, channel, endpoint.url, **(fields or {})))
        return endpoint

    @contextlib.contextmanager
    def database_down(self):
        name = self.connection.info.dbname
        allow = sql.SQL("ALTER DATABASE {} ALLOW_CONNECTIONS {}")
        with psycopg.connect(self._server_url, autocommit=True) as server:
            server.execute(allow.format(sql.Identifier(name), False))
            server.execute("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = %s", [name])
            try:
                yield
            finally:
                server.execute(allow.format(sql.Identifier(name), True))
                self.connection = connect(self.database_url)


@pytest.fixture
def endpoint():
    with contextlib.ExitStack() as stack:
        yield lambda **behaviour: stack.enter_context(contextlib.closing(Endpoint(**behaviour)))


@pytest.fixture
def alerting(database_url, role_urls, database_server, endpoint):
    running = Alerting(database_url, role_urls["alerting"], database_server.url, endpoint)
    yield running
    running.stop()
    running.loop.close()
    running.connection.close()
