"""Applies sightings, the passing of time and people's actions to a set of alarms.

The same inputs give the same alarms, trail and message ids. That lets alerting act from memory while the database is
away, and arrive at the same ids when it records those inputs afterwards.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta

from heartward.alarms.alarm import SYSTEM, Alarm, AlarmEvent, Message, Sighting, stable_id
from heartward.alarms.kinds import RANK, kind_of
from heartward.alarms.lifecycle import MESSAGES, Timing, deadlines, is_latched, next_state
from heartward.alarms.routing import Directory

# A backlog is analysed apart from the live signal, and may place the same event a little differently.
SAME_EVENT = timedelta(seconds=15)
# After an outage the backlog and the live signal race, each with its end of one event. This near, they share an alarm.
JOINED = timedelta(minutes=5)


class Board:
    """Give it all open alarms of each patient concerned, and the resolved ones that a sighting may repeat."""

    def __init__(self, alarms: Iterable[Alarm], directory: Directory, timing: Timing) -> None:
        self.directory, self._timing = directory, timing
        self.alarms = {alarm.id: alarm for alarm in alarms}
        self._by_patient: dict[str | None, list[Alarm]] = defaultdict(list)
        for alarm in self.alarms.values():
            self._by_patient[alarm.patient_id].append(alarm)
        self.changed: dict[str, Alarm] = {}
        self.events: list[AlarmEvent] = []
        self.messages: list[Message] = []

    def observe(self, sightings: Sequence[Sighting], now: datetime) -> None:
        for sighting in sightings:
            self._observe(sighting, now)
        for patient_id in dict.fromkeys(sighting.patient_id for sighting in sightings):
            self._settle(patient_id, now)

    def knows(self, sighting: Sighting) -> bool:
        """Whether it only says that an alarm goes on, which it has said lately enough to count as measured."""
        return sighting.holds and any(
            alarm.ongoing
            and (alarm.kind, alarm.subject, alarm.priority) == (sighting.kind, sighting.subject, sighting.priority)
            and not sighting.late
            and set(sighting.patients) <= set(alarm.patients)
            and (sighting.at - alarm.last_at).total_seconds() < self._timing.unmeasured_s / 4
            for alarm in self._by_patient[sighting.patient_id]
        )

    def due(self, now: datetime) -> set[str | None]:
        """The patients for whom `tick` has something to do."""
        return {
            alarm.patient_id
            for alarm in self.alarms.values()
            if alarm.is_open
            and (
                self._overdue(alarm, now)
                or self.directory.person(alarm.patient_id).discharged
                or (alarm.covered_by is not None and self._uncovered(alarm, now))
            )
        }

    def tick(self, patients: Iterable[str | None], now: datetime) -> None:
        for patient_id in patients:
            self._settle(patient_id, now)
            for alarm in self._open(patient_id):
                if self.directory.person(patient_id).discharged:
                    self._resolve(alarm, now, "discharged")
                while alarm.is_open and (what := self._overdue(alarm, now)):
                    self._expire(alarm, what, now)

    def undelivered(self, alarm_id: str, now: datetime) -> None:
        """A receiver cannot be reached, so the chain moves on at once, to its end if nobody else is left to call."""
        alarm = self.alarms.get(alarm_id)
        if alarm and alarm.sounding and alarm.kind != "test":
            while alarm.escalate_at is not None and not self._step_on(alarm, now, "undelivered"):
                pass

    def acknowledge(self, alarm: Alarm, actor: str, now: datetime) -> None:
        """Also acknowledges those that it covers, if they have called anyone."""
        covered = [other for other in self._open(alarm.patient_id) if other.covered_by == alarm.id and other.announced]
        for each in (alarm, *covered):
            if each.state != "acknowledged":
                self._move(each, "acknowledged", now, actor=actor)
                each.acknowledged_at, each.acknowledged_by, each.paused_until = now, actor, None

    def pause(self, alarm: Alarm, seconds: float, actor: str, now: datetime) -> None:
        self._move(alarm, "paused", now, f"for {seconds:g} s", actor)
        alarm.paused_until = now + timedelta(seconds=seconds)

    def test(self, alarm: Alarm, actor: str, now: datetime) -> None:
        """Raises a ready-made alarm, to the receivers that it names as told."""
        self._add(alarm)
        self._move(alarm, "raised", now, actor=actor)

    def record(self, alarm: Alarm, event: str, now: datetime, detail: str = "", actor: str = SYSTEM) -> None:
        alarm.changes += 1
        self.changed[alarm.id] = alarm
        self.events.append(AlarmEvent(alarm.id, alarm.changes, now, event, alarm.state, actor, detail))

    def _observe(self, sighting: Sighting, now: datetime) -> None:
        alike = [
            alarm
            for alarm in self._by_patient[sighting.patient_id]
            if alarm.kind == sighting.kind and alarm.subject == sighting.subject
        ]
        current = next((alarm for alarm in alike if alarm.is_open and alarm.late == sighting.late), None)
        other = next((alarm for alarm in alike if alarm.is_open and alarm.late != sighting.late), None)
        if sighting.only_ends:
            if current and current.ongoing and sighting.at >= current.last_at:
                self._clear(current, now)
        elif any(_repeats(sighting, alarm) for alarm in alike if alarm is not current):
            return
        elif current:
            self._restate(current, sighting, now)
        elif not (sighting.holds or sighting.late) and any(
            _began_in(sighting, each) for each in alike if not each.late
        ):
            return  # the end of an alarm that was resolved while nothing measured it
        elif other and sighting.late and sighting.holds and timedelta() < other.started_at - sighting.at < JOINED:
            other.started_at = sighting.start
            self.record(other, "backdated", now, f"to {sighting.start:%Y-%m-%d %H:%M:%S} UTC, from a backlog")
        elif other and not sighting.late and other.last_at < sighting.at < other.last_at + JOINED:
            self._bring_to_life(other, sighting, now)
        else:
            # A condition that outlasts its resolved alarm starts anew, or it would take that alarm's id.
            outlasts = any(_began_in(sighting, alarm) for alarm in alike)
            self._open_alarm(sighting, sighting.at if outlasts else sighting.start, now)

    def _open_alarm(self, sighting: Sighting, start: datetime, now: datetime) -> None:
        name = (sighting.patient_id, sighting.kind, sighting.subject, sighting.late, start.astimezone(UTC).isoformat())
        alarm = Alarm(
            id=stable_id(*name),
            patient_id=sighting.patient_id,
            subject=sighting.subject,
            patients=sighting.patients,
            kind=sighting.kind,
            category=kind_of(sighting.kind).category,
            priority=sighting.priority,
            late=sighting.late,
            started_at=start,
            last_at=max(start, sighting.at),
            raised_at=now,
            stated_at=now,
            cleared_at=None if sighting.holds and not sighting.late else now,
            worst_value=sighting.value,
            threshold=sighting.threshold,
            vitals=sighting.vitals,
            detail=sighting.detail,
        )
        self._add(alarm)
        self._move(alarm, "raised", now)

    def _bring_to_life(self, alarm: Alarm, sighting: Sighting, now: datetime) -> None:
        """What was reported as past is happening now, so it calls again whatever was done about it."""
        alarm.late, alarm.covered_by, alarm.vitals = False, None, sighting.vitals
        alarm.last_at, alarm.stated_at, alarm.cleared_at = sighting.at, now, None if sighting.holds else now
        self.record(alarm, "returned", now, "in the live signal")
        if alarm.announced or not alarm.sounding:
            self._call_again(alarm, now, "ongoing")

    def _call_again(self, alarm: Alarm, now: datetime, reason: str) -> None:
        alarm.paused_until = alarm.acknowledged_at = alarm.acknowledged_by = None
        self._call(alarm, "escalated", now, reason)

    def _restate(self, alarm: Alarm, sighting: Sighting, now: datetime) -> None:
        self.changed[alarm.id] = alarm
        values = [value for value in (alarm.worst_value, sighting.value) if value is not None]
        alarm.worst_value = max(values, key=lambda value: value * kind_of(alarm.kind).direction, default=None)
        if alarm.late:
            alarm.started_at = min(alarm.started_at, sighting.start)
        if sighting.at < alarm.last_at or (sighting.at == alarm.last_at and not alarm.ongoing):
            return
        if alarm.cleared_at is not None and (sighting.start > alarm.last_at or (sighting.holds and not alarm.late)):
            if is_latched(alarm) and not alarm.late and now - alarm.cleared_at > self._timing.linger(alarm):
                alarm.remind_at = now  # a new event, which only the latch has joined to the old one
            alarm.occurrences += 1
            alarm.covered_by = None  # this is another event, which may or may not have a cover
            alarm.cleared_at = None if sighting.holds and not alarm.late else now
            self.record(alarm, "returned", now)
        alarm.last_at, alarm.stated_at, alarm.detail = sighting.at, now, sighting.detail
        if alarm.late:
            alarm.cleared_at = now
        elif alarm.ongoing and not sighting.holds:
            self._clear(alarm, now)
        joined = set(sighting.patients) - set(alarm.patients)
        alarm.patients = tuple(sorted({*alarm.patients, *joined}))
        graver = RANK[sighting.priority] < RANK[alarm.priority]
        if graver:
            alarm.priority = sighting.priority
        if not alarm.announced:
            return
        if graver or (joined and alarm.state == "acknowledged"):
            self._call_again(alarm, now, "worse")
        elif joined and (others := self._untold(alarm, now)):
            self.record(alarm, "widened", now, f"{len(joined)} more patients")
            alarm.told += others
            self._send(alarm, "raised", "", others, now)

    def _settle(self, patient_id: str | None, now: datetime) -> None:
        """Decides which of a patient's alarms are covered, and announces the others that are new."""
        alarms = self._open(patient_id)
        coverers = [alarm for alarm in alarms if kind_of(alarm.kind).covers]
        for alarm in alarms:
            covers = [other for other in coverers if self._covers(other, alarm, now)]
            # The cover that nothing else covers, since that is the one which gets acknowledged.
            cover = max(covers, key=lambda other: len(kind_of(other.kind).covers), default=None)
            if cover and alarm.covered_by != cover.id:
                alarm.covered_by = cover.id
                self.record(alarm, "covered", now, f"by {cover.kind}")
            elif not cover and alarm.covered_by and self._uncovered(alarm, now):
                alarm.covered_by = None
                self.record(alarm, "uncovered", now)
            if not alarm.announced and alarm.sounding:
                self._call(alarm, "raised", now)

    def _covers(self, cover: Alarm, alarm: Alarm, now: datetime) -> bool:
        graver = alarm.kind in kind_of(cover.kind).covers and RANK[cover.priority] <= RANK[alarm.priority]
        if not graver or not cover.is_open:
            return False
        if cover.late or alarm.late:
            overlap = cover.started_at - SAME_EVENT <= alarm.started_at and alarm.last_at <= cover.last_at + SAME_EVENT
            return alarm.late and overlap
        return cover.cleared_at is None or now - cover.cleared_at < timedelta(seconds=self._timing.cover_s)

    def _uncovered(self, alarm: Alarm, now: datetime) -> bool:
        """One that ended under its cover stays there, unless it is latched and would otherwise never be answered."""
        cover = self.alarms.get(alarm.covered_by or "")
        if cover and self._covers(cover, alarm, now):
            return False
        if cover is None or not cover.is_open:
            return alarm.ongoing or is_latched(alarm)
        outlasted = alarm.last_at > cover.last_at + SAME_EVENT
        return alarm.ongoing or outlasted or (is_latched(alarm) and cover.state == "acknowledged")

    def _overdue(self, alarm: Alarm, now: datetime) -> str | None:
        return next((what for what, when in deadlines(alarm, self._timing).items() if when <= now), None)

    def _expire(self, alarm: Alarm, what: str, now: datetime) -> None:
        if what == "unmeasured":
            self._clear(alarm, now)
        elif what == "resolve":
            unmeasured = (alarm.cleared_at or now) - alarm.stated_at >= timedelta(seconds=self._timing.unmeasured_s)
            self._resolve(alarm, now, "unmeasured" if unmeasured else "ended")
        elif what == "resume":
            alarm.paused_until = None
            if alarm.covered_by is None and (alarm.ongoing or is_latched(alarm)):
                self._call(alarm, "resumed", now, "pause_ended")
            else:
                self._move(alarm, "resumed", now, "pause_ended", silently=True)
        elif what == "escalate":
            self._step_on(alarm, now, "unacknowledged")
        else:
            escalate_at = alarm.escalate_at
            self._call(alarm, "reminded", now, "reminder")
            alarm.escalate_at = escalate_at

    def _step_on(self, alarm: Alarm, now: datetime, reason: str) -> bool:
        """Says whether the next step had anyone new to call."""
        alarm.step += 1
        self.changed[alarm.id] = alarm
        if self._untold(alarm, now):
            self._call(alarm, "escalated", now, reason)
            return True
        alarm.escalate_at = _after(now, self.directory.plan(alarm, now).next_step_after_s)
        return False

    def _untold(self, alarm: Alarm, now: datetime) -> tuple[str, ...]:
        return tuple(name for name in self.directory.plan(alarm, now).receivers if name not in alarm.told)

    def _call(self, alarm: Alarm, event: str, now: datetime, reason: str = "") -> None:
        """Calls those whose turn it is now, which leaves out someone whose shift has ended."""
        plan = self.directory.plan(alarm, now)
        alarm.told = tuple(dict.fromkeys((*alarm.told, *plan.receivers)))
        alarm.announced = True
        self.changed[alarm.id] = alarm
        alarm.escalate_at = _after(now, plan.next_step_after_s)
        alarm.remind_at = _after(now, self._timing.remind_s if alarm.priority == "high" else None)
        if event != "raised":
            self._move(alarm, event, now, reason, silently=True)
        self._send(alarm, event, reason, plan.receivers, now)

    def _move(
        self, alarm: Alarm, event: str, now: datetime, detail: str = "", actor: str = SYSTEM, silently: bool = False
    ) -> None:
        alarm.state = next_state(alarm.state, event)
        self.record(alarm, event, now, detail, actor)
        if event in MESSAGES and not silently:
            self._send(alarm, event, detail, alarm.told, now)

    def _send(self, alarm: Alarm, event: str, reason: str, receivers: Iterable[str], now: datetime) -> None:
        # A receiver is told of the raising once, so that id need not depend on what came before it.
        occasion = 0 if event == "raised" else alarm.changes
        self.messages += [
            Message(
                "msg_" + stable_id(alarm.id, event, occasion, name),
                alarm.id, name, MESSAGES[event], reason, alarm.state, alarm.priority, now,
            )
            for name in receivers
        ]  # fmt: skip

    def _clear(self, alarm: Alarm, now: datetime) -> None:
        alarm.cleared_at = now
        self.record(alarm, "cleared", now)

    def _resolve(self, alarm: Alarm, now: datetime, reason: str) -> None:
        self._move(alarm, "resolved", now, reason)
        alarm.resolved_at, alarm.cleared_at, alarm.paused_until = now, alarm.cleared_at or now, None

    def _add(self, alarm: Alarm) -> None:
        self.alarms[alarm.id] = self.changed[alarm.id] = alarm
        self._by_patient[alarm.patient_id].append(alarm)

    def _open(self, patient_id: str | None) -> list[Alarm]:
        return [alarm for alarm in self._by_patient[patient_id] if alarm.is_open]


def _began_in(sighting: Sighting, alarm: Alarm) -> bool:
    return alarm.started_at <= sighting.start <= alarm.last_at


def _repeats(sighting: Sighting, alarm: Alarm) -> bool:
    """Whether the sighting tells of an event that this other alarm already stands for."""
    if sighting.late:
        return sighting.start <= alarm.last_at + SAME_EVENT and sighting.at >= alarm.started_at - SAME_EVENT
    return not alarm.late and sighting.start <= alarm.last_at and alarm.started_at <= sighting.at <= alarm.last_at


def _after(now: datetime, seconds: float | None) -> datetime | None:
    return None if seconds is None else now + timedelta(seconds=seconds)
