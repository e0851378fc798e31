"""Wires the parts of alerting together."""

import asyncio
import contextlib
from collections.abc import Awaitable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from heartward.alarms.alarm import Alarm, Message
from heartward.alarms.channels import Letter
from heartward.alarms.content import compose, position
from heartward.alarms.routing import Receiver
from heartward.alerting.courier import Courier
from heartward.alerting.intake import Intake
from heartward.alerting.keeper import Keeper
from heartward.alerting.lookout import Lookout
from heartward.alerting.outside import WeatherCache, beat
from heartward.alerting.senders import Answer, Sender, http_session
from heartward.alerting.settings import AlertingSettings
from heartward.runtime.health import Health
from heartward.runtime.lifecycle import run_together, sleep_unless, unless_stopped
from heartward.runtime.logs import get_logger
from heartward.transport.ports import Log

__all__ = ["AlertingSettings", "run_alerting"]

# On a stop: for the loops to end their turn, and then for the last messages to go out.
LAST_TURN_S = 1.5
LAST_MESSAGES_S = 3.0
# Names are looked up in threads. With asyncio's few, receivers whose lookups hang would hold up all the others.
THREADS = 64

logger = get_logger(__name__)


async def run_alerting(settings: AlertingSettings, log: Log, stop: asyncio.Event, health: Health) -> None:
    health.expect("findings", "alarms")
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(THREADS))
    zone = ZoneInfo(settings.time_zone)
    async with http_session(settings.retries.timeout_s) as session:
        sender = Sender(session, settings)
        weather = WeatherCache(session, settings.weather_url) if settings.weather_url else None

        async def send(message: Message, alarm: Alarm, receiver: Receiver) -> Answer:
            directory, now = keeper.directory, datetime.now(UTC)
            outdoors = weather.at(*place) if weather and (place := position(alarm, directory)) else None
            webhook = compose(message, alarm, receiver, directory, now, settings.public_url, zone, outdoors)
            return await sender.send(Letter(message.id, webhook, receiver, now, zone))

        courier = Courier(settings.retries, lambda name: keeper.directory.receivers.get(name), send)
        keeper: Keeper = Keeper(settings, courier)
        intake = Intake(log, keeper)
        lookout = Lookout(settings, keeper, intake, courier)
        overdue = asyncio.Event()
        loops = [
            unless_stopped(overdue, intake.read(stop, health)),
            unless_stopped(overdue, keeper.record(stop, health)),
            unless_stopped(stop, intake.set_aside()),
            unless_stopped(stop, keeper.keep_time(stop)),
            unless_stopped(stop, lookout.watch(stop, health)),
            unless_stopped(stop, _advise(keeper)),
        ]
        if url := settings.heartbeat_url:
            beating = beat(session, url, settings.heartbeat_every_s, lambda: lookout.well, stop)
            loops.append(unless_stopped(stop, beating))
        if weather:
            loops.append(unless_stopped(stop, weather.look_ahead(lambda: keeper.directory.patients.values(), stop)))
        timer = asyncio.create_task(_set_later(stop, overdue))
        try:
            await run_together(*map(_discarding, loops))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(LAST_MESSAGES_S):
                    await keeper.flush()
                    await courier.drain(LAST_MESSAGES_S / 2)
                    await keeper.flush()
        finally:
            timer.cancel()
            courier.abandon()
            keeper.close()
            if weather:
                weather.close()


async def _discarding(loop: Awaitable[object]) -> None:
    await loop


async def _set_later(stop: asyncio.Event, overdue: asyncio.Event) -> None:
    await stop.wait()
    await sleep_unless(overdue, LAST_TURN_S)
    overdue.set()


async def _advise(keeper: Keeper) -> None:
    await keeper.loaded.wait()
    if not any(receiver.fallback for receiver in keeper.directory.receivers.values()):
        logger.warning(
            "there is no default receiver, so an alarm with no route shows only in the console; set --webhook"
        )
