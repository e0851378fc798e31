"""Connecting to the database, for commands that fail at once and for services that wait."""

import asyncio
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any, Concatenate, ParamSpec, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict

from heartward.errors import UserError
from heartward.runtime.logs import Outage, get_logger

Connection = psycopg.Connection[Any]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A server that vanishes without closing the socket must turn into an error, not a hang.
CONNECTION_OPTIONS: dict[str, Any] = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
}
RETRY_S = 1.0
STEADY_S = 3.0  # a full or read-only database still answers reads, which is not yet being back
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

log = get_logger(__name__)


def from_us(time_us: int) -> datetime:
    return EPOCH + timedelta(microseconds=time_us)


def to_us(moment: datetime) -> int:
    return (moment - EPOCH) // timedelta(microseconds=1)


def check_url(url: str) -> str:
    try:
        conninfo_to_dict(url)
    except psycopg.ProgrammingError:
        # libpq's own message would repeat the password.
        raise ValueError("expected postgresql://user:password@host:port/database") from None
    return url


def describe(url: str) -> str:
    parts = conninfo_to_dict(url)
    return f"the database at {parts.get('host', 'localhost')}:{parts.get('port', 5432)}"


def connect(url: str) -> Connection:
    """An autocommit connection; use `connection.transaction()` for several statements."""
    try:
        return psycopg.connect(url, autocommit=True, **CONNECTION_OPTIONS)
    except psycopg.OperationalError as error:
        cause = str(error).splitlines()[0]
        raise UserError(f"cannot reach {describe(url)}; check that it runs, and --database-url ({cause})") from error


class Unavailable(Exception):
    """The database is away or refuses the work for now. It has been logged."""


class Database:
    """A service's one connection, used from a thread and opened again after a failure."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._connection: Connection | None = None
        self._turn = asyncio.Lock()
        self._failed_at = -STEADY_S
        self._outage = Outage(log, describe(url), "check that it runs, its free space, and --database-url")

    async def run(
        self,
        work: Callable[Concatenate[Connection, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        def attempt() -> Result:
            if self._connection is None:
                self._connection = psycopg.connect(self._url, autocommit=True, **CONNECTION_OPTIONS)
            return work(self._connection, *args, **kwargs)

        async with self._turn:
            try:
                result = await asyncio.to_thread(attempt)
            except psycopg.Error as error:
                self.close()
                self._failed_at = time.monotonic()
                self._outage.failed(error)
                raise Unavailable from error
        if time.monotonic() - self._failed_at > STEADY_S:
            self._outage.recovered()
        return result

    async def insist(
        self,
        work: Callable[Concatenate[Connection, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Repeats `work` until it succeeds, through outages, a full disk and deadlocks."""
        while True:
            try:
                return await self.run(work, *args, **kwargs)
            except Unavailable:
                await asyncio.sleep(RETRY_S)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
