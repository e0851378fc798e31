"""Keeps the alarms: records what was seen, runs the timers, and hands the outbox to the courier.

Every input is a turn in a journal, and leaves the journal when the database has it. While the database is away or
slow, the same turns are also played on a copy in memory, whose messages go straight to the courier. Ids follow from
the turns, so the courier knows those messages again when they come out of the outbox.
"""

import asyncio
import contextlib
import copy
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from prometheus_client import Counter

from heartward.alarms.alarm import Alarm, Message, Sighting
from heartward.alarms.board import SAME_EVENT, Board
from heartward.alarms.routing import Directory
from heartward.alerting.courier import Courier
from heartward.alerting.settings import AlertingSettings
from heartward.runtime.health import Health
from heartward.runtime.lifecycle import sleep_unless
from heartward.runtime.logs import get_logger
from heartward.store import alarm_keeping
from heartward.store.alarm_keeping import News
from heartward.store.alarm_settings import directory_version, read_directory
from heartward.store.alarms import locked, write
from heartward.store.database import Connection, Database, Unavailable
from heartward.store.migrate import apply_migrations

LOOK_EVERY_S = 0.2  # for what the console or another instance has written
TICK_EVERY_S = 0.5
DIRECTORY_EVERY_S = 1.0
RETRY_S = 0.5
# A turn that the database has not taken by then is acted on from memory.
SLOW_S = 2.0
FROZEN_S = 5.0
MAX_SIGHTINGS = 2000  # in one transaction
RECENT = timedelta(minutes=10)  # resolved alarms are remembered this long, to know a replay without the database

RAISED = Counter("heartward_alarms_raised", "Alarms that were raised", ["kind", "priority"])

log = get_logger(__name__)


@dataclass(frozen=True)
class Turn:
    now: datetime
    sightings: Sequence[Sighting] = ()
    undelivered: Sequence[Alarm] = ()
    due: frozenset[str | None] = frozenset()

    @property
    def patients(self) -> set[str | None]:
        return {
            *self.due,
            *(each.patient_id for each in self.sightings),
            *(each.patient_id for each in self.undelivered),
        }

    def play(self, board: Board) -> None:
        board.observe(self.sightings, self.now)
        for alarm in self.undelivered:
            board.undelivered(alarm.id, self.now)
        board.tick(self.due, self.now)


class Keeper:
    def __init__(self, settings: AlertingSettings, courier: Courier) -> None:
        self._settings, self._courier = settings, courier
        self._database = Database(settings.database_url)
        default = settings.default_receiver
        self.directory = Directory(receivers={default.id: default} if default else {})
        self.loaded = asyncio.Event()
        self.on_duty = False
        self.submitted = self.recorded = 0
        self.failing_since: float | None = None
        self._journal: deque[Turn] = deque()
        self._woken = asyncio.Event()
        self._mirror: dict[str, Alarm] = {}
        self._stand_in: Board | None = None
        self._played = self._mirrored = 0
        self._version: tuple[int, int] | None = None
        self._revision: int | None = None
        self._position = 0
        self._directory_read = 0.0
        self._answered = time.monotonic()

    @property
    def away_s(self) -> float:
        """How long the database has failed, or has kept us waiting."""
        return time.monotonic() - (self.failing_since or self._answered)

    @property
    def current(self) -> bool:
        """Whether `alarms` shows all that has been submitted."""
        return self._stand_in is not None or (self.loaded.is_set() and self._mirrored == self.submitted)

    def alarms(self) -> Iterable[Alarm]:
        """The open and the recent ones."""
        return (self._stand_in.alarms if self._stand_in else self._mirror).values()

    def submit(self, sightings: Sequence[Sighting]) -> None:
        if self._stand_in and self.failing_since:
            # A long outage must not fill the memory with word that nothing has changed.
            sightings = [sighting for sighting in sightings if not self._stand_in.knows(sighting)]
        if sightings:
            self._add(Turn(datetime.now(UTC), sightings))

    async def record(self, stop: asyncio.Event, health: Health) -> None:
        while not stop.is_set():
            self._woken.clear()
            if await self.flush():
                health.progress("alarms")
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(0 if self._journal else LOOK_EVERY_S):
                        await self._woken.wait()
            else:
                await sleep_unless(stop, RETRY_S)

    async def keep_time(self, stop: asyncio.Event) -> None:
        """Apart from `record`, so that it goes on while that waits for the database."""
        woke = steady_since = time.monotonic()
        while not await sleep_unless(stop, TICK_EVERY_S):
            slept_s, woke, now = time.monotonic() - woke, time.monotonic(), datetime.now(UTC)
            if slept_s > FROZEN_S:
                steady_since = woke
            if self.away_s > SLOW_S:
                self._improvise()
            due: set[str | None] = set()
            if self._stand_in:
                # After a freeze our copy is stale, and would remind of what another instance has since resolved.
                if min(self.away_s, woke - steady_since) > SLOW_S:
                    due = self._stand_in.due(now)
            elif self.on_duty and not any(turn.due for turn in self._journal):
                due = Board(self._mirror.values(), self.directory, self._settings.timing).due(now)
            if (undelivered := self._courier.undelivered()) or due:
                self._add(Turn(now, (), undelivered, frozenset(due)))

    async def flush(self) -> bool:
        """One exchange with the database. False if it is unavailable."""
        attempts: dict[str, Message] = {}
        try:
            caught_up = not self._journal or await self._write_journal()
            attempts, self._courier.unrecorded = self._courier.unrecorded, {}
            news = await self._database.run(self._exchange, [copy.copy(message) for message in attempts.values()])
        except Unavailable:
            self._courier.unrecorded = attempts | self._courier.unrecorded
            self.failing_since = self.failing_since or time.monotonic()
            self._position = 0  # another instance may take the duty meanwhile
            self._improvise()
            return False
        self._answered = time.monotonic()
        self._take(news, caught_up)
        return True

    async def _write_journal(self) -> bool:
        """Says whether all of it fitted into one transaction."""
        turns, size = [], 0
        for turn in self._journal:
            turns.append(turn)
            if (size := size + len(turn.sightings) + 1) >= MAX_SIGHTINGS:
                break
        whole = len(turns) == len(self._journal)
        board = await self._database.run(self._write, turns)
        for _ in turns:
            self._journal.popleft()
        self.recorded += len(turns)
        self._mirror |= board.changed
        if self.on_duty and not self.failing_since:
            # Nothing in the outbox can come before a receiver's first word of an alarm, so that need not wait.
            first = (message for message in board.messages if message.type == "alarm.raised")
            self._courier.post([(message, board.alarms[message.alarm_id]) for message in first])
        if due := {patient for turn in turns for patient in turn.due}:
            for alarm in list(self._mirror.values()):
                if alarm.is_open and alarm.patient_id in due and alarm.id not in board.alarms:
                    del self._mirror[alarm.id]  # erased, or resolved meanwhile
        return whole

    def close(self) -> None:
        self._database.close()

    def _add(self, turn: Turn) -> None:
        self._journal.append(turn)
        self.submitted += 1
        self._woken.set()
        if self._stand_in:
            self._improvise()

    def _improvise(self) -> None:
        if self._stand_in is None:
            self._stand_in = Board(map(copy.copy, self._mirror.values()), self.directory, self._settings.timing)
            self._played = self.recorded
        board = self._stand_in
        board.directory = self.directory
        while (waiting := self.submitted - max(self._played, self.recorded)) > 0:
            self._journal[-waiting].play(board)
            self._played = self.submitted - waiting + 1
        self._courier.post([(message, copy.copy(board.alarms[message.alarm_id])) for message in board.messages])
        board.changed, board.events, board.messages = {}, [], []

    def _refresh_directory(self, connection: Connection) -> None:
        if self._version is None:
            apply_migrations(connection)
        # Reading thousands of patients again for each of a stream of admissions would hold up alarms.
        if time.monotonic() >= self._directory_read and (version := directory_version(connection)) != self._version:
            started = time.monotonic()
            self.directory = read_directory(connection, self._settings.default_receiver)
            self._version = version
            self._directory_read = started + min(DIRECTORY_EVERY_S, 5 * (time.monotonic() - started))

    def _write(self, connection: Connection, turns: list[Turn]) -> Board:
        self._refresh_directory(connection)
        since = min([turns[0].now, *(sighting.start for turn in turns for sighting in turn.sightings)]) - SAME_EVENT
        with locked(connection):
            alarms = alarm_keeping.read_alarms(connection, {each for turn in turns for each in turn.patients}, since)
            board = Board(alarms, self.directory, self._settings.timing)
            for turn in turns:
                turn.play(board)
            write(connection, board)
        for alarm in (board.alarms[event.alarm_id] for event in board.events if event.event == "raised"):
            RAISED.labels(alarm.kind, alarm.priority).inc()
            log.info("alarm raised", id=alarm.id, kind=alarm.kind, priority=alarm.priority, patient=alarm.patient_id)
        return board

    def _exchange(self, connection: Connection, attempts: list[Message]) -> News:
        if attempts:
            alarm_keeping.record_attempts(connection, attempts)
        self._refresh_directory(connection)
        news = alarm_keeping.read_news(connection, self._revision, self._position)
        if any(message.receiver_id not in self.directory.receivers for message in news.messages):
            self._directory_read = 0.0  # it may have been added a moment ago
            self._refresh_directory(connection)
        return news

    def _take(self, news: News, caught_up: bool) -> None:
        if self.on_duty and not news.on_duty:
            self._courier.abandon()
        self.on_duty, self._revision, self._position = news.on_duty, news.revision, news.position
        self._mirror |= {alarm.id: alarm for alarm in news.alarms}
        self._courier.post(
            [(message, self._mirror[message.alarm_id]) for message in news.messages if message.alarm_id in self._mirror]
        )
        if news.alarms:
            forgotten = datetime.now(UTC) - RECENT
            for alarm in [alarm for alarm in self._mirror.values() if (alarm.resolved_at or forgotten) < forgotten]:
                del self._mirror[alarm.id]
        if caught_up:
            self._stand_in, self.failing_since = None, None
        self._mirrored = self.recorded
        self.loaded.set()
