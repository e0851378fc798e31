"""An alarm, what feeds it, and what it leaves behind. The fields are the columns of the tables of the same names."""

import hashlib
from datetime import datetime

from msgspec import Struct

from heartward.messages.webhooks import Category, Priority, State, WebhookType

SYSTEM = "heartward"  # the actor of changes that no person made


def stable_id(*parts: object) -> str:
    """Ids follow from what they name, so that a replay or a second instance arrives at the same one."""
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()[:24]


class Sighting(Struct, frozen=True):
    """A statement that a condition held from `start` to `at`, and whether it still does. Repeats change nothing."""

    kind: str
    patient_id: str | None
    start: datetime
    at: datetime
    holds: bool
    priority: Priority
    subject: str = ""
    late: bool = False
    only_ends: bool = False  # it may end an alarm, and is no evidence for one
    value: float | None = None
    threshold: float | None = None
    vitals: dict[str, float | str] = {}
    detail: str = ""
    patients: tuple[str, ...] = ()


class Alarm(Struct, kw_only=True):
    id: str
    patient_id: str | None
    subject: str = ""
    patients: tuple[str, ...] = ()
    kind: str
    category: Category
    priority: Priority
    state: State = "raised"
    late: bool = False
    started_at: datetime
    last_at: datetime
    raised_at: datetime
    stated_at: datetime
    cleared_at: datetime | None = None
    occurrences: int = 1
    worst_value: float | None = None
    threshold: float | None = None
    vitals: dict[str, float | str] = {}
    detail: str = ""
    covered_by: str | None = None
    announced: bool = False
    told: tuple[str, ...] = ()
    step: int = 0
    escalate_at: datetime | None = None
    remind_at: datetime | None = None
    paused_until: datetime | None = None
    acknowledged_at: datetime | None = None
    acknowledged_by: str | None = None
    resolved_at: datetime | None = None
    note: str = ""
    verdict: bool | None = None
    changes: int = 0
    revision: int = 0

    @property
    def is_open(self) -> bool:
        return self.state != "resolved"

    @property
    def ongoing(self) -> bool:
        return self.is_open and self.cleared_at is None

    @property
    def sounding(self) -> bool:
        """It wants somebody's attention now."""
        return self.state in ("raised", "escalated") and self.covered_by is None

    @property
    def concerned(self) -> tuple[str, ...]:
        return self.patients if self.patient_id is None else (self.patient_id,)


class AlarmEvent(Struct, frozen=True):
    """A line of the audit trail."""

    alarm_id: str
    number: int
    at: datetime
    event: str
    state: State
    actor: str
    detail: str


class Message(Struct):
    """A line of the outbox."""

    id: str
    alarm_id: str
    receiver_id: str
    type: WebhookType
    reason: str
    state: State
    priority: Priority
    created_at: datetime
    outcome: str = "pending"
    attempts: int = 0
    answer: str = ""
    finished_at: datetime | None = None
