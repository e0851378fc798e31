"""Limits: built in, then changed for everyone, for a ward, and for a patient."""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from msgspec import Struct

from heartward.alarms.checks import Invalid, check_range, check_text
from heartward.alarms.kinds import ABOVE, BELOW, KINDS, RANK, Kind, find_kind, kind_of
from heartward.messages.webhooks import Priority

ALWAYS_ON = ("asystole", "vf")
MAX_DELAY_S = 3600
MAX_URGENT_DELAY_S = 60
THRESHOLD_RANGES = {"heart_rate": (15, 300), "spo2": (50, 100), "v_per_minute": (0, 300), "departure": (5, 300)}


class Limit(Struct, frozen=True):
    """A change to one kind's limit. With no ward and no patient it is for everyone. None inherits."""

    kind: str
    ward: str | None = None
    patient_id: str | None = None
    enabled: bool | None = None
    priority: Priority | None = None
    threshold: float | None = None
    delay_s: float | None = None
    hysteresis: float | None = None


class Rule(NamedTuple):
    """A kind's limit as it applies to someone."""

    kind: Kind
    enabled: bool
    priority: Priority
    threshold: float | None
    delay_s: float
    hysteresis: float


def _thresholds(**thresholds: float) -> tuple[Limit, ...]:
    return tuple(Limit(kind, threshold=threshold) for kind, threshold in thresholds.items())


PRESETS = {
    "standard": (),
    "resting-60-90": _thresholds(brady=60, tachy=90),
    "athlete": _thresholds(extreme_brady=30, brady=38, tachy=170, extreme_tachy=200),
    "ambulatory": _thresholds(extreme_brady=35, brady=45, tachy=150, extreme_tachy=180),
    "copd": _thresholds(low_spo2=85, extreme_low_spo2=78),
    "known-af": (Limit("af", enabled=False), *_thresholds(tachy=130, extreme_tachy=160)),
}


def has_threshold(kind: Kind) -> bool:
    return kind.threshold is not None or kind.name not in KINDS


def rules_from(limits: Iterable[Limit]) -> dict[str, Rule]:
    """Later limits win, field by field."""
    rules = {name: _built_in(kind) for name, kind in KINDS.items() if kind.judged_by == "findings"}
    for limit in limits:
        rule = rules.get(limit.kind) or _built_in(kind_of(limit.kind))
        given = {field: value for field in Rule._fields[1:] if (value := getattr(limit, field)) is not None}
        rules[limit.kind] = rule._replace(**given)
    return rules


def _built_in(kind: Kind) -> Rule:
    return Rule(kind, True, kind.priority, kind.threshold, kind.delay_s, kind.hysteresis)


class Limits:
    def __init__(self, limits: Iterable[Limit] = ()) -> None:
        self._by_scope: dict[tuple[str | None, str | None], list[Limit]] = defaultdict(list)
        for limit in limits:
            self._by_scope[limit.ward, limit.patient_id].append(limit)

    def applying(self, ward: str | None, patient_id: str | None) -> tuple[Limit, ...]:
        scopes = dict.fromkeys([(None, None), (ward, None), (None, patient_id)])
        return tuple(limit for scope in scopes for limit in self._by_scope.get(scope, ()))


def check_limit(limit: Limit) -> None:
    kind = find_kind(limit.kind)
    if kind is None or kind.judged_by != "findings":
        raise Invalid("kind", f"{limit.kind!r} has no limit; `heartward alarms limits list` shows those that do")
    if limit.ward is not None:
        check_text("ward", limit.ward)
        if limit.patient_id is not None or not limit.ward:
            raise Invalid("ward", "name a ward, or a patient, or neither")
    if limit.priority is not None and limit.priority not in RANK:
        raise Invalid("priority", "must be high, medium or low")
    if limit.kind in ALWAYS_ON and limit.enabled is False:
        raise Invalid("enabled", f"{limit.kind} cannot be turned off")
    if limit.kind in ALWAYS_ON and limit.priority not in (None, "high"):
        raise Invalid("priority", f"{limit.kind} is always high")
    if limit.delay_s is not None:
        longest_s = 0 if limit.kind == "fall" else MAX_URGENT_DELAY_S if kind.priority == "high" else MAX_DELAY_S
        check_range("delay_s", limit.delay_s, 0, longest_s)
    if limit.threshold is not None:
        if not has_threshold(kind):
            raise Invalid("threshold", f"{limit.kind} has none")
        check_range("threshold", limit.threshold, *THRESHOLD_RANGES.get(kind.signal, (-1e6, 1e6)))
    if limit.hysteresis is not None:
        # A condition with no value stays on for its hysteresis in seconds.
        check_range("hysteresis", limit.hysteresis, 0, 600)


def check_consistent(rules: dict[str, Rule], whose: str) -> None:
    """Thresholds of one signal must rise from the gravest low to the gravest high, with room to recover."""
    by_signal: dict[str, list[tuple[int, float, Rule]]] = defaultdict(list)
    for name, rule in rules.items():
        if not rule.enabled or not has_threshold(rule.kind):
            continue
        if rule.threshold is None:
            raise Invalid("threshold", f"{name} has no built-in threshold, so it needs one{whose}")
        if rule.kind.signal == "spo2" and rule.threshold + rule.hysteresis > 100:
            raise Invalid("hysteresis", f"{name} could never end{whose}")
        place = rule.kind.direction * (2 if name.startswith("extreme_") else 1)
        by_signal[rule.kind.signal].append((place, rule.threshold, rule))
    for ladder in by_signal.values():
        for (_, low, lower), (_, high, upper) in itertools.pairwise(sorted(ladder, key=lambda rung: rung[0])):
            pair = f"{lower.kind.name} ({low:g}) and {upper.kind.name} ({high:g}){whose}"
            if low >= high:
                raise Invalid("threshold", f"{pair} contradict each other: the first must be the lower")
            facing = (lower.kind.direction, upper.kind.direction) == (BELOW, ABOVE)
            if facing and max(lower.hysteresis, upper.hysteresis) >= high - low:
                raise Invalid("hysteresis", f"is wider than the room between {pair}")
