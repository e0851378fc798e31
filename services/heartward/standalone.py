"""The standalone runner: every stage in one process, joined by bounded queues, on an embedded PostgreSQL."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from heartward.alerting.service import AlertingSettings, run_alerting
from heartward.analysis.monitor import warm_up
from heartward.bridge.config import BridgeConfig
from heartward.bridge.service import run_bridge
from heartward.console.service import run_console
from heartward.console.settings import ConsoleSettings, Listener
from heartward.ingest.service import run_ingest
from heartward.messages.pipeline import Topic
from heartward.runtime.health import Health
from heartward.runtime.lifecycle import Service, run_together, sleep_unless
from heartward.runtime.logs import get_logger
from heartward.store.embedded import EmbeddedPostgres, embedded_postgres
from heartward.store.migrate import migrate
from heartward.store.retention import Retention
from heartward.transport.addresses import MqttSettings
from heartward.transport.local import LocalBroker, LocalLog
from heartward.transport.mqtt import MqttLink
from heartward.worker import service as worker
from heartward.worker.stage import TOPICS as WORKER_TOPICS
from heartward.writer import service as writer
from heartward.writer.stage import TOPICS as WRITER_TOPICS

THREADS = 16  # the bridge keeps one for good, and a slow report must never make an alarm wait for another
DATABASE_CHECK_S = 1.0

log = get_logger(__name__)


@contextlib.contextmanager
def prepared(data_dir: Path) -> Iterator[EmbeddedPostgres]:
    """The migrated database, and the kernels ready: both take a while the first time, so they go side by side."""
    with ThreadPoolExecutor(1) as pool, contextlib.ExitStack() as stack:
        opening = pool.submit(stack.enter_context, embedded_postgres(data_dir))
        try:
            warm_up()
        finally:
            postgres = opening.result()
        migrate(postgres.url)
        yield postgres


@dataclass(frozen=True)
class Standalone:
    postgres: EmbeddedPostgres
    listener: Listener
    alerting: AlertingSettings
    retention: Retention
    bridge: BridgeConfig | None = None
    mqtt: MqttSettings | None = None

    async def run(
        self, when_ready: Callable[[asyncio.Event], Coroutine[Any, Any, None]], stop: asyncio.Event, health: Health
    ) -> None:
        """Calls `when_ready(stop)` once readings would reach an alarm."""
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(THREADS))
        url, topics, broker = self.postgres.url, LocalLog(), LocalBroker()
        topics.expect(worker.GROUP, WORKER_TOPICS)
        # With the database down, alarms matter more than storage, which the gateways' spools make good later.
        topics.expect(writer.GROUP, WRITER_TOPICS, dispensable=True)
        topics.expect("alerting", [Topic.FINDINGS])
        local = broker.link()
        remote = [MqttLink(self.mqtt, "heartward-ingest", keep_session=True)] if self.mqtt else []
        alerting = replace(self.alerting, database_url=url, public_url=self.listener.url)

        async def sources(stop: asyncio.Event, health: Health) -> None:
            while not local.connected:
                if await sleep_unless(stop, 0.02):
                    return
            bridges = [run_bridge(self.bridge, broker.link(), stop, health)] if self.bridge else []
            await run_together(when_ready(stop), *bridges)
            await stop.wait()

        async def sinks(stop: asyncio.Event, health: Health) -> None:
            await run_together(
                writer.run_writer(url, self.retention, topics, stop, health),
                run_alerting(alerting, topics, stop, health),
                run_console(
                    ConsoleSettings(url, self.listener, alerting.smtp_url, alerting.mail_from), topics, stop, health
                ),
                self._keep_database_running(stop),
            )

        stages: list[Service] = [
            sources,
            lambda stop, health: run_ingest(url, [local, *remote], topics, stop, health),
            lambda stop, health: worker.run_worker(topics, stop, health),
            sinks,
        ]
        await _run_in_line(stages, stop, health)

    async def _keep_database_running(self, stop: asyncio.Event) -> None:
        while not await sleep_unless(stop, DATABASE_CHECK_S):
            if not self.postgres.running:
                log.warning("the database has stopped; starting it again")
                try:
                    await asyncio.to_thread(self.postgres.start)
                except Exception as error:  # alarms still go out without it, so this must not end the process
                    log.error(str(error))


async def _run_in_line(stages: Sequence[Service], stop: asyncio.Event, health: Health) -> None:
    """Each stage is stopped when the one before it has ended, so that the last readings get all the way through."""
    stops = [stop, *(asyncio.Event() for _ in stages)]

    async def run(place: int) -> None:
        await stages[place](stops[place], health)
        stops[place + 1].set()

    await run_together(*map(run, range(len(stages))))
