"""Running a service until SIGTERM or Ctrl-C."""

import asyncio
import contextlib
import gc
import signal
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from heartward.runtime.health import Health, serving
from heartward.runtime.logs import get_logger
from heartward.runtime.memory import keep_giving_back

# Docker sends SIGKILL ten seconds after SIGTERM.
STOP_DEADLINE_S = 8.0
COLLECT_AFTER_OBJECTS = 50_000

log = get_logger(__name__)

Service = Callable[[asyncio.Event, Health], Coroutine[Any, Any, None]]


def run_service(service: Service, health_host: str = "127.0.0.1", health_port: int | None = None) -> None:
    """Runs `service(stop, health)`. It should return soon after `stop` is set, and is cancelled if it does not."""

    async def main() -> None:
        stop = asyncio.Event()

        def stop_on(number: signal.Signals) -> None:
            stop.set()
            log.info(f"stopping on {number.name}")

        under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        for number in [signal.SIGTERM, signal.SIGINT] + ([] if under_nohup else [signal.SIGHUP]):
            asyncio.get_running_loop().add_signal_handler(number, stop_on, number)
        task = asyncio.create_task(service(stop, health))
        task.add_done_callback(lambda _: stop.set())
        await unless_stopped(stop, keep_giving_back())
        await stop.wait()
        try:
            await asyncio.wait_for(task, STOP_DEADLINE_S)
        except TimeoutError:
            if not task.cancelled():
                raise
            log.warning("stopped without finishing; unconfirmed work is repeated at the next start")

    # Batches make many short-lived objects, and each full collection would walk all that the imports made.
    gc.freeze()
    gc.set_threshold(COLLECT_AFTER_OBJECTS)
    health = Health()
    with serving(health, health_host, health_port):
        asyncio.run(main())


async def sleep_unless(stop: asyncio.Event, seconds: float) -> bool:
    """Sleeps, and says whether `stop` was set."""
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), seconds)
    return stop.is_set()


async def unless_stopped(stop: asyncio.Event, work: Awaitable[object]) -> bool:
    """Awaits `work` but gives it up on `stop`, and says whether it was finished."""
    task, stopping = asyncio.ensure_future(work), asyncio.ensure_future(stop.wait())
    try:
        finished, _ = await asyncio.wait([task, stopping], return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopping.cancel()
        task.cancel()
    if task in finished:
        task.result()
        return True
    await asyncio.wait([task])
    return False


async def run_together(*loops: Coroutine[Any, Any, None]) -> None:
    """Runs loops side by side. The first failure cancels the rest, and is raised as itself."""
    try:
        async with asyncio.TaskGroup() as group:
            for loop in loops:
                group.create_task(loop)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
