"""Running the console inside the caller's event loop."""

import asyncio
import contextlib
from collections.abc import Iterator

import uvicorn

from heartward.console.app import create_app
from heartward.console.context import Context
from heartward.console.problems import DATABASE_AWAY
from heartward.console.scheduler import make_scheduled_reports
from heartward.console.settings import ConsoleSettings
from heartward.runtime.health import Health
from heartward.runtime.lifecycle import run_together, sleep_unless, unless_stopped
from heartward.runtime.logs import Outage, get_logger
from heartward.store.database import describe
from heartward.transport.ports import Log

CHECK_EVERY_S = 3.0
FINISH_REQUESTS_WITHIN_S = 2

logger = get_logger(__name__)


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The signals belong to whoever runs the loop."""
        yield


async def run_console(settings: ConsoleSettings, log: Log, stop: asyncio.Event, health: Health) -> None:
    listener = settings.listener
    app = create_app()
    app.state.context = context = Context(settings, log, stop, health)
    server = _Server(
        uvicorn.Config(
            app,
            ssl_certfile=listener.tls_cert,
            ssl_keyfile=listener.tls_key,
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,  # paths hold login and acknowledge links
            server_header=False,
            timeout_graceful_shutdown=FINISH_REQUESTS_WITHIN_S,
        )
    )

    async def until_stopped() -> None:
        await unless_stopped(stop, run_together(context.hub.run(), make_scheduled_reports(context)))
        server.should_exit = True

    health.progress("console")
    try:
        await run_together(server.serve([listener.socket]), until_stopped(), _check_database(context))
    finally:
        listener.socket.close()
        await asyncio.to_thread(context.pool.close)


async def _check_database(context: Context) -> None:
    outage = Outage(logger, describe(context.settings.database_url), "check that it runs, and --database-url")
    while True:
        try:
            await context.pool.run(lambda connection: connection.execute("SELECT").close())
        except DATABASE_AWAY as error:
            outage.failed(error)
        else:
            outage.recovered()
            context.health.progress("console")
        if await sleep_unless(context.stop, CHECK_EVERY_S):
            return
