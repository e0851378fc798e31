"""Delivers messages: at least once, in order for each alarm, the gravest first, and each receiver in its own lane."""

import asyncio
import heapq
import itertools
import random
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime

from prometheus_client import Counter, Histogram

from heartward.alarms.alarm import Alarm, Message
from heartward.alarms.kinds import RANK
from heartward.alarms.routing import Receiver
from heartward.alerting.senders import Answer
from heartward.alerting.settings import Retries
from heartward.runtime.logs import get_logger

# Attempts under way to one receiver. Slack takes about a message a second, and mail servers limit connections.
WIDTH = {"slack": 1, "email": 4}
DEFAULT_WIDTH = 32
# Time for an outcome to be recorded, so that the outbox no longer offers the message.
REMEMBERED = 20_000

ATTEMPTS = Counter("heartward_delivery_attempts", "Attempts to deliver a message", ["outcome"])
DELAY = Histogram("heartward_delivery_delay_seconds", "From an alarm's change to its delivery")

log = get_logger(__name__)


@dataclass
class _Parcel:
    message: Message
    alarm: Alarm
    failing_since: float | None = None


@dataclass
class _Lane:
    # Only the first parcel of an alarm is ever tried. An alarm is in `ready`, or under way, or waits for a retry.
    parcels: dict[str, deque[_Parcel]] = field(default_factory=dict)
    ready: list[tuple[int, int, str]] = field(default_factory=list)
    under_way: int = 0
    closed_until: float = 0.0
    failing_since: float | None = None
    answer: str = ""
    reported: set[str] = field(default_factory=set)  # alarms; each moves along its chain once for this receiver


class Courier:
    def __init__(
        self,
        retries: Retries,
        find: Callable[[str], Receiver | None],
        send: Callable[[Message, Alarm, Receiver], Awaitable[Answer]],
    ) -> None:
        self._retries, self._find, self._send = retries, find, send
        self._lanes: dict[str, _Lane] = {}
        self._pending: dict[str, _Parcel] = {}
        self._finished: dict[str, Message] = {}
        self._unreached: list[Alarm] = []
        self._order = itertools.count()
        self._tasks: set[asyncio.Task[None]] = set()
        self._timers: dict[tuple[str, str | None], asyncio.TimerHandle] = {}
        self.unrecorded: dict[str, Message] = {}
        self.failures = 0
        self.slowest_s = 0.0

    @property
    def waiting(self) -> int:
        return len(self._pending)

    def post(self, parcels: list[tuple[Message, Alarm]]) -> None:
        """A message that it has had before is not sent again."""
        for message, alarm in parcels:
            if finished := self._finished.get(message.id):
                self.unrecorded[message.id] = finished
            elif message.id not in self._pending:
                lane = self._lanes.setdefault(message.receiver_id, _Lane())
                parcel = self._pending[message.id] = _Parcel(message, alarm)
                if alarm.id not in lane.parcels:
                    lane.parcels[alarm.id] = deque([parcel])
                    heapq.heappush(lane.ready, (RANK[message.priority], next(self._order), alarm.id))
                elif message.reason == "reminder":
                    self._finish(message, "dropped", "an earlier message is still waiting")
                else:
                    lane.parcels[alarm.id].append(parcel)
        for name in {message.receiver_id for message, _ in parcels} & self._lanes.keys():
            self._dispatch(name)

    def failing(self) -> dict[str, str]:
        """The receivers that keep failing, with their last answers."""
        before = time.monotonic() - self._retries.failing_s
        return {
            name: lane.answer
            for name, lane in self._lanes.items()
            if lane.failing_since is not None and lane.failing_since <= before and self._find(name)
        }

    def undelivered(self) -> list[Alarm]:
        """Alarms that have newly turned out not to reach someone, be it only for waiting in a failing lane."""
        failing, before = self.failing(), time.monotonic() - self._retries.failing_s
        for name, lane in self._lanes.items():
            for parcel, *_ in lane.parcels.values():
                if name in failing or (parcel.failing_since is not None and parcel.failing_since <= before):
                    self._report(lane, parcel)
        alarms, self._unreached = self._unreached, []
        return alarms

    async def drain(self, timeout_s: float) -> None:
        """Lets the attempts under way finish, so that a clean stop repeats nothing."""
        deadline = time.monotonic() + timeout_s
        while self._tasks and (left_s := deadline - time.monotonic()) > 0:
            await asyncio.wait(self._tasks, timeout=left_s)

    def abandon(self) -> None:
        """Leaves what is pending to the outbox."""
        for task in self._tasks:
            task.cancel()
        for timer in self._timers.values():
            timer.cancel()
        self._lanes, self._pending, self._timers = {}, {}, {}

    def _dispatch(self, name: str) -> None:
        lane, receiver = self._lanes[name], self._find(name)
        width = WIDTH.get(receiver.channel if receiver else "", DEFAULT_WIDTH)
        if lane.ready and (closed_s := lane.closed_until - time.monotonic()) > 0:
            self._later(closed_s, name, None)
            return
        while lane.ready and lane.under_way < width:
            lane.under_way += 1
            task = asyncio.create_task(self._attempt(name, lane, heapq.heappop(lane.ready)[2], receiver))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def _attempt(self, name: str, lane: _Lane, alarm_id: str, receiver: Receiver | None) -> None:
        parcels, started = lane.parcels[alarm_id], time.monotonic()
        parcel, message = parcels[0], parcels[0].message
        answer = await self._ask(parcel, receiver)
        lane.under_way -= 1
        message.attempts += 1
        ATTEMPTS.labels("delivered" if answer.delivered else "failed").inc()
        age_s = (datetime.now(UTC) - message.created_at).total_seconds()
        if answer.delivered:
            DELAY.observe(age_s)
            self.slowest_s = max(self.slowest_s, age_s)
            lane.failing_since = None
        else:
            self._failed(name, lane, parcel, answer, started)
        if answer.delivered or answer.final or age_s > self._retries.give_up_s or parcel.alarm.kind == "test":
            self._finish(message, "delivered" if answer.delivered else "failed", answer.text)
            parcels.popleft()
            if message.type == "alarm.resolved":
                lane.reported.discard(alarm_id)
            self._offer(name, alarm_id)
        else:
            message.answer, self.unrecorded[message.id] = answer.text, message
            backoff_s = self._retries.first_s * 2 ** min(message.attempts - 1, 20) * random.uniform(0.8, 1.2)
            self._later(min(backoff_s, self._retries.longest_s * random.uniform(0.8, 1)), name, alarm_id)
            self._dispatch(name)

    async def _ask(self, parcel: _Parcel, receiver: Receiver | None) -> Answer:
        if receiver is None:
            return Answer(False, "there is no such receiver", final=True)
        try:
            return await self._send(parcel.message, parcel.alarm, receiver)
        except Exception as error:  # whatever one message does, its lane must go on
            log.error("a message could not be made", alarm=parcel.alarm.id, error=type(error).__name__)
            return Answer(False, f"internal error ({type(error).__name__})")

    def _failed(self, name: str, lane: _Lane, parcel: _Parcel, answer: Answer, started: float) -> None:
        self.failures += 1
        lane.closed_until = max(lane.closed_until, time.monotonic() + answer.retry_after_s)
        if parcel.alarm.kind == "test":
            return  # whoever sent it is reading the answer
        if lane.failing_since is None:
            log.warning("a delivery failed", receiver=name, answer=answer.text, retrying=not answer.final)
        lane.answer = answer.text
        lane.failing_since = lane.failing_since or started
        parcel.failing_since = parcel.failing_since or started
        if answer.final:
            self._report(lane, parcel)

    def _report(self, lane: _Lane, parcel: _Parcel) -> None:
        if parcel.alarm.id not in lane.reported and parcel.message.type in ("alarm.raised", "alarm.escalated"):
            lane.reported.add(parcel.alarm.id)
            self._unreached.append(parcel.alarm)

    def _offer(self, name: str, alarm_id: str | None) -> None:
        self._timers.pop((name, alarm_id), None)
        lane = self._lanes[name]
        if alarm_id and lane.parcels[alarm_id]:
            rank = min(RANK[parcel.message.priority] for parcel in lane.parcels[alarm_id])
            heapq.heappush(lane.ready, (rank, next(self._order), alarm_id))
        elif alarm_id:
            del lane.parcels[alarm_id]
        self._dispatch(name)

    def _later(self, seconds: float, name: str, alarm_id: str | None) -> None:
        if (name, alarm_id) not in self._timers:
            self._timers[name, alarm_id] = asyncio.get_running_loop().call_later(seconds, self._offer, name, alarm_id)

    def _finish(self, message: Message, outcome: str, answer: str) -> None:
        message.outcome, message.answer, message.finished_at = outcome, answer, datetime.now(UTC)
        del self._pending[message.id]
        self._finished[message.id] = self.unrecorded[message.id] = message
        if len(self._finished) > REMEMBERED:
            self._finished = dict(list(self._finished.items())[REMEMBERED // 4 :])
