"""What all requests of one console share."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Annotated, Concatenate

from fastapi import Depends, Request
from psycopg_pool import ConnectionPool

from heartward.console.jobs import Jobs
from heartward.console.live import Hub
from heartward.console.settings import ConsoleSettings
from heartward.console.throttle import LoginThrottle
from heartward.runtime.health import Health
from heartward.store.database import CONNECTION_OPTIONS, Arguments, Connection, Result
from heartward.transport.ports import Log

CONNECTIONS = 6
# A page must hear that the database is away before it gives up on the console itself.
CONNECTION_WAIT_S = 3.0
STATEMENT_TIMEOUT = "60s"  # erasing a long stay is the slowest statement


class Pool:
    """Connections for use in threads. Requests queue for one on the event loop, where waiting costs nothing."""

    def __init__(self, url: str) -> None:
        self._turns = asyncio.Semaphore(CONNECTIONS)
        self._pool = ConnectionPool(
            url,
            min_size=0,
            max_size=CONNECTIONS,
            timeout=CONNECTION_WAIT_S,
            reconnect_timeout=CONNECTION_WAIT_S,
            kwargs={"autocommit": True, **CONNECTION_OPTIONS},
            configure=self._configure,
            check=ConnectionPool.check_connection,
            num_workers=1,
            open=True,
        )

    @staticmethod
    def _configure(connection: Connection) -> None:
        connection.execute(f"SET statement_timeout = '{STATEMENT_TIMEOUT}'; SET TIME ZONE 'UTC'; SET jit = off")

    @contextlib.asynccontextmanager
    async def transaction(self) -> AsyncIterator[Connection]:
        stack = contextlib.ExitStack()

        def begin() -> Connection:
            connection = stack.enter_context(self._pool.connection())
            stack.enter_context(connection.transaction())
            return connection

        async with self._turns:
            try:
                yield await asyncio.to_thread(begin)
            except BaseException as error:
                await asyncio.to_thread(stack.__exit__, type(error), error, error.__traceback__)
                raise
            await asyncio.to_thread(stack.close)

    async def run(
        self,
        work: Callable[Concatenate[Connection, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        def attempt() -> Result:
            with self._pool.connection() as connection:
                return work(connection, *args, **kwargs)

        async with self._turns:
            return await asyncio.to_thread(attempt)

    def close(self) -> None:
        self._pool.close(timeout=1)


class Context:
    def __init__(self, settings: ConsoleSettings, log: Log, stop: asyncio.Event, health: Health) -> None:
        self.settings, self.stop, self.health = settings, stop, health
        self.url = settings.listener.url
        self.pool = Pool(settings.database_url)
        self.hub = Hub(log)
        self.jobs = Jobs(settings.database_url)
        self.logins = LoginThrottle()


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


Shared = Annotated[Context, Depends(_context)]
