"""Reports, exports and imports, each in a process of its own.

They take seconds of CPU and hundreds of megabytes, and the console may share its process with the alarms. A child
also gives its memory back. It reads a pickled call, and writes one line of JSON and then the file's bytes.
"""

import asyncio
import contextlib
import json
import pickle
import sys
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass
from typing import Concatenate

from heartward.errors import UserError
from heartward.store.database import Arguments, Connection
from heartward.store.registry import Refused

AT_ONCE = 2
MAX_WAITING = 20
CHUNK_BYTES = 2**16


@dataclass(frozen=True)
class Product:
    filename: str
    media_type: str
    chunks: Iterable[bytes]


class JobFailed(Exception):
    """The child died. Its traceback is in the log."""


class Busy(Exception):
    pass


@dataclass(frozen=True)
class Running:
    filename: str
    media_type: str
    _child: asyncio.subprocess.Process

    async def chunks(self) -> AsyncIterator[bytes]:
        assert self._child.stdout
        while chunk := await self._child.stdout.read(CHUNK_BYTES):
            yield chunk
        if await self._child.wait():
            raise JobFailed

    async def read(self) -> bytes:
        return b"".join([chunk async for chunk in self.chunks()])


class Jobs:
    def __init__(self, database_url: str) -> None:
        self._database_url = database_url
        self._turns = asyncio.Semaphore(AT_ONCE)
        self._taken = 0

    @contextlib.asynccontextmanager
    async def running(
        self,
        work: Callable[Concatenate[Connection, Arguments], Product],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> AsyncIterator[Running]:
        """Raises the UserError that `work` raised. Leaving early kills the child."""
        if self._taken >= AT_ONCE + MAX_WAITING:
            raise Busy
        self._taken += 1
        try:
            async with self._turns, _child() as child:
                assert child.stdin and child.stdout
                child.stdin.write(pickle.dumps((self._database_url, work, args, kwargs)))
                child.stdin.close()
                if not (line := await child.stdout.readline()):
                    raise JobFailed
                head = json.loads(line)
                if "problem" in head:
                    raise Refused(head["field"], head["problem"]) if head["field"] else UserError(head["problem"])
                yield Running(head["filename"], head["media_type"], child)
        finally:
            self._taken -= 1


@contextlib.asynccontextmanager
async def _child() -> AsyncIterator[asyncio.subprocess.Process]:
    pipe = asyncio.subprocess.PIPE
    # -P keeps the working directory off the import path.
    command = (sys.executable, "-P", "-m", "heartward.console.job_process")
    child = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, process_group=0)
    try:
        yield child
    finally:
        if child.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
        assert child.stdout
        await child.stdout.read()
        await child.wait()
