"""The two optional outside services: a heartbeat monitor and the weather."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterable

import aiohttp
import msgspec

from heartward.alarms.routing import Person
from heartward.alerting.senders import cause
from heartward.messages.webhooks import Weather
from heartward.runtime.lifecycle import sleep_unless
from heartward.runtime.logs import Outage, get_logger

WEATHER_FRESH_S = 1800.0
WEATHER_USABLE_S = 3600.0
WEATHER_RETRY_S = 60.0
WEATHER_BYTES = 65_536
MAX_WEATHER_REQUESTS = 4
# Asked for ahead of any alarm. That makes under 5,000 requests a day.
MAX_HOME_PLACES = 100
LOOK_AHEAD_EVERY_S = 2.0

Place = tuple[float, float]

log = get_logger(__name__)


async def beat(
    session: aiohttp.ClientSession, url: str, every_s: float, well: Callable[[], bool], stop: asyncio.Event
) -> None:
    """Calls the URL only while all is well, so that whoever waits for it also notices the death of alerting."""
    outage = Outage(log, "the heartbeat monitor", "check --heartbeat-url")
    wait_s = 0.0
    while not await sleep_unless(stop, wait_s):
        wait_s = min(1.0, every_s)
        if well():
            wait_s = every_s
            try:
                async with session.get(url, allow_redirects=False) as response:
                    problem = None if 200 <= response.status < 300 else f"HTTP {response.status}"
            except (aiohttp.ClientError, OSError, ValueError) as error:
                problem = cause(error)
            outage.failed(problem) if problem else outage.recovered()


class _Current(msgspec.Struct):
    temperature_2m: float
    wind_speed_10m: float
    precipitation: float


class _Forecast(msgspec.Struct):
    current: _Current


class WeatherCache:
    """Answers from memory, at once. A place that it lacks is fetched for the alarm's next message."""

    def __init__(self, session: aiohttp.ClientSession, url: str) -> None:
        self._session, self._url = session, url
        self._known: dict[Place, tuple[float, Weather]] = {}
        self._ask_again: dict[Place, float] = {}
        self._requests: set[asyncio.Task[None]] = set()
        self._outage = Outage(log, "the weather service", "check --weather-url")

    def at(self, latitude: float, longitude: float) -> Weather | None:
        place, now = _rounded(latitude, longitude), time.monotonic()
        if now >= self._ask_again.get(place, 0.0) and len(self._requests) < MAX_WEATHER_REQUESTS:
            self._ask_again[place] = now + WEATHER_RETRY_S
            self._requests.add(request := asyncio.create_task(self._fetch(place)))
            request.add_done_callback(self._requests.discard)
        until, weather = self._known.get(place, (0.0, None))
        return weather if now < until else None

    async def look_ahead(self, patients: Callable[[], Iterable[Person]], stop: asyncio.Event) -> None:
        """Keeps the weather at the patients' addresses, so that an alarm's first message has it."""
        while not await sleep_unless(stop, LOOK_AHEAD_EVERY_S):
            homes = Counter(
                _rounded(each.latitude, each.longitude)
                for each in patients()
                if each.latitude is not None and each.longitude is not None and not each.discharged
            )
            for place, _ in homes.most_common(MAX_HOME_PLACES):
                self.at(*place)

    def close(self) -> None:
        for request in self._requests:
            request.cancel()

    async def _fetch(self, place: Place) -> None:
        query = {"latitude": str(place[0]), "longitude": str(place[1]), "current": ",".join(_Current.__struct_fields__)}
        try:
            async with self._session.get(self._url, params=query, allow_redirects=False) as response:
                body = b""
                while len(body) < WEATHER_BYTES and (part := await response.content.read(WEATHER_BYTES)):
                    body += part
            now = msgspec.json.decode(body, type=_Forecast).current
        except msgspec.DecodeError:
            self._outage.failed("its answer is not Open-Meteo's current weather")
        except (aiohttp.ClientError, OSError, ValueError) as error:
            self._outage.failed(cause(error))
        else:
            weather = Weather(now.temperature_2m, now.wind_speed_10m, now.precipitation)
            self._known[place] = (time.monotonic() + WEATHER_USABLE_S, weather)
            self._ask_again[place] = time.monotonic() + WEATHER_FRESH_S
            self._outage.recovered()


def _rounded(latitude: float, longitude: float) -> Place:
    """To about 11 km, which does not give a home away."""
    return round(latitude, 1), round(longitude, 1)
