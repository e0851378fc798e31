"""The life of an alarm.

An alarm's state says what people have done about it. Whether its condition holds is a separate matter (`cleared_at`).
It resolves once the condition has stayed away for a while, so flapping is one alarm; a high alarm also waits to be
acknowledged, which is its latch. Nothing leaves `resolved`, so each alarm has exactly one resolution.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta

from heartward.alarms.alarm import Alarm
from heartward.alarms.kinds import kind_of
from heartward.messages.webhooks import State, WebhookType

# fmt: off
TRANSITIONS: dict[str, dict[State, State]] = {
    # event          from: to
    "raised":       {"raised": "raised"},
    "reminded":     {"raised": "raised", "escalated": "escalated"},
    "escalated":    {"raised": "escalated", "escalated": "escalated", "acknowledged": "escalated",
                     "paused": "escalated"},
    "paused":       {"raised": "paused", "escalated": "paused", "paused": "paused"},
    "resumed":      {"paused": "raised"},
    "acknowledged": {"raised": "acknowledged", "escalated": "acknowledged", "paused": "acknowledged"},
    "resolved":     {"raised": "resolved", "escalated": "resolved", "acknowledged": "resolved", "paused": "resolved"},
}
# fmt: on
MESSAGES: dict[str, WebhookType] = {
    "raised": "alarm.raised",
    "reminded": "alarm.escalated",
    "escalated": "alarm.escalated",
    "resumed": "alarm.escalated",
    "acknowledged": "alarm.acknowledged",
    "resolved": "alarm.resolved",
}

PAUSE_S = 120.0
MAX_PAUSE_S = 900.0
# Each return doubles the time that an alarm lingers, up to this many times.
MAX_DOUBLINGS = 3
# But not for these, nor for an outage: one that returns after it was dealt with must call again.
EMERGENCIES = ("asystole", "vf", "vt", "fall", "not_analysed", "network_outage")


class NotAllowed(Exception):
    """The alarm's state does not allow the event."""


@dataclass(frozen=True)
class Timing:
    remind_s: float = 120.0
    # A graver alarm still covers for this long after it clears, since rates take some beats to follow.
    cover_s: float = 10.0
    # With no word of a condition for this long, nobody measures it any more.
    unmeasured_s: float = 3600.0
    linger_scale: float = 1.0

    def linger(self, alarm: Alarm) -> timedelta:
        doublings = 0 if alarm.kind in EMERGENCIES else min(alarm.occurrences - 1, MAX_DOUBLINGS)
        return timedelta(seconds=kind_of(alarm.kind).linger_s * 2**doublings * self.linger_scale)


def next_state(state: State, event: str) -> State:
    if state not in TRANSITIONS[event]:
        raise NotAllowed(f"it is {state}, and so cannot be {event}")
    return TRANSITIONS[event][state]


def is_latched(alarm: Alarm) -> bool:
    return alarm.priority == "high" and alarm.announced and alarm.state != "acknowledged" and alarm.kind != "test"


def deadlines(alarm: Alarm, timing: Timing) -> dict[str, datetime]:
    """What time alone will do to an open alarm, and when. Of several that are due, the first listed goes first."""
    due: dict[str, datetime | None] = {}
    if alarm.cleared_at is None:
        due["unmeasured"] = alarm.stated_at + timedelta(seconds=timing.unmeasured_s)
    elif not is_latched(alarm):
        due["resolve"] = alarm.cleared_at + timing.linger(alarm)
    if alarm.state == "paused":
        due["resume"] = alarm.paused_until
    if alarm.sounding and (alarm.ongoing or is_latched(alarm)):
        due |= {"escalate": alarm.escalate_at, "remind": alarm.remind_at}
    return {what: when for what, when in due.items() if when is not None}
