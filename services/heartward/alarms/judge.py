"""Judges findings against limits, with delay and hysteresis, and says what begins, lasts and ends.

Delays run on the signal's own time, so a replay or a backlog gives what the live signal would. A patient with nothing
wrong costs a few comparisons a report.
"""

import functools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from heartward.alarms.alarm import Alarm, Sighting
from heartward.alarms.kinds import ABOVE, BELOW
from heartward.alarms.limits import Limit, Rule, rules_from
from heartward.alarms.routing import Directory
from heartward.messages.findings import Findings, Report
from heartward.messages.names import UNASSIGNED_PREFIX
from heartward.messages.readings import Measurement

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
SECOND = 1_000_000
RESTATE_US = 15 * SECOND  # how stale a lasting alarm's last occurrence and worst value may get
BREAK_US = 12 * SECOND  # reports further apart than this have not watched the time between them
HOLE_US = 30 * SECOND  # the watchdog is sure to notice a silence this long
REPORT_US = 6 * SECOND  # a gateway that triages reports at least this often
UNKNOWN_US = 30 * SECOND  # an alarm whose value cannot be measured for this long gives way to the technical one
FRESH_US = 600 * SECOND  # for a value to be quoted with an alarm
LEARN_US = 1800 * SECOND  # of rates, before a device without ECG has a baseline
FORGET_US = 6 * 3600 * SECOND  # that baseline's time constant
MAX_SIGNALS = 32
# At their built-in limits the analysis decides these, since it can check the rate against the signal and the pleth.
ANALYSED_RATES = ("extreme_brady", "extreme_tachy")
NOT_STATED = ("probe_off", "probe_frozen", "fall", "gap")  # worked out here, not taken from a report
POSITION = ("latitude", "longitude")


class _Rules:
    """One patient's rules, arranged for speed. Patients with the same limits share one."""

    def __init__(self, limits: tuple[Limit, ...], only_high: bool) -> None:
        self.all = {
            name: rule
            for name, rule in rules_from(limits).items()
            if rule.enabled and (rule.priority == "high" or not only_high)
        }
        self.stated = {
            name: rule for name, rule in self.all.items() if rule.threshold is None and name not in NOT_STATED
        }
        self.by_signal: dict[str, list[Rule]] = {}
        for name, rule in self.all.items():
            if rule.threshold is None:
                continue
            self.by_signal.setdefault(rule.kind.signal, []).append(rule)
            if name in ANALYSED_RATES and (rule.threshold, rule.delay_s) == (rule.kind.threshold, rule.kind.delay_s):
                self.stated[name] = rule._replace(delay_s=0, hysteresis=0)
        rates = self.by_signal.get("heart_rate", [])
        self.by_signal["ecg_rate"] = [rule for rule in rates if rule.kind.name not in self.stated]
        self.calm = {signal: _calm_range(rules) for signal, rules in self.by_signal.items()}


def _calm_range(rules: list[Rule]) -> tuple[float, float]:
    lows = [rule.threshold or 0.0 for rule in rules if rule.kind.direction == BELOW]
    highs = [rule.threshold or 0.0 for rule in rules if rule.kind.direction == ABOVE]
    return max(lows, default=-math.inf), min(highs, default=math.inf)


_rules = functools.lru_cache(maxsize=4096)(_Rules)


@dataclass(slots=True)
class _Track:
    """A condition that holds. It is an alarm once `stated_us` is set."""

    start_us: int
    at_us: int
    device: str = ""
    worst: float | None = None
    stated_us: int | None = None
    adopted: bool = False  # known from its open alarm alone


@dataclass(slots=True)
class _Watch:
    patient: str
    rules: _Rules
    tracks: dict[str, _Track] = field(default_factory=dict)
    latest: dict[str, Measurement] = field(default_factory=dict)
    report: Report | None = None
    rate: float | None = None  # that report's
    baseline_bpm: float | None = None
    learned_us: int = 0
    oximeter_moved_us: int = 0


class Judge:
    """Live findings and backlogs each need their own."""

    def __init__(self, late: bool = False) -> None:
        self._late = late
        self._directory = Directory()
        self._intervals_s: Mapping[str, float] = {}
        self._ecg_devices: Collection[str] = ()
        self._received_us = 0  # the newest, which a replay does not turn back
        self._watches: dict[str, _Watch] = {}
        self._out: list[Sighting] = []

    def use(self, directory: Directory) -> None:
        former, self._directory = self._directory, directory
        for patient, watch in list(self._watches.items()):
            if directory.person(patient).discharged or (
                patient in former.patients and patient not in directory.patients
            ):
                del self._watches[patient]
            else:
                watch.rules = self._rules_of(patient)

    def use_intervals(self, intervals_s: Mapping[str, float]) -> None:
        """How often each device reports that is not streaming now. One reading can then fill a shorter delay."""
        self._intervals_s = intervals_s
        for watch in self._watches.values() if intervals_s else ():
            if "gap" in watch.tracks and watch.report and watch.report.device in intervals_s:
                self._forget(watch, ("gap",))  # planned silence is no hole

    def use_ecg_devices(self, devices: Collection[str]) -> None:
        """Those that must send an ECG, whether or not they ever have."""
        self._ecg_devices = devices

    def adopt(self, ongoing: Iterable[Alarm]) -> None:
        """Takes over alarms that were raised before a restart or by another instance, so as to end them."""
        wanted = {(alarm.patient_id, alarm.kind): alarm for alarm in ongoing}
        for watch in self._watches.values():
            for kind, track in list(watch.tracks.items()) if watch.tracks else ():
                if track.adopted and (watch.patient, kind) not in wanted:
                    del watch.tracks[kind]
        for (patient, kind), alarm in wanted.items():
            if patient and (adopter := self._watch(patient)) and kind not in adopter.tracks:
                start_us, at_us = _us(alarm.started_at), _us(alarm.last_at)
                adopter.tracks[kind] = _Track(start_us, at_us, stated_us=at_us, adopted=True)

    def judge(self, findings: Findings) -> list[Sighting]:
        watches, self._received_us = self._watches, max(self._received_us, findings.received_us)
        for measurement in findings.measurements:
            if watch := watches.get(measurement.patient) or self._watch(measurement.patient):
                self._measurement(watch, measurement)
        for report in findings.reports:
            if watch := watches.get(report.patient) or self._watch(report.patient):
                self._report(watch, report)
        sightings, self._out = self._out, []
        return sightings

    def vitals(self, patient: str, at_us: int) -> dict[str, float | str]:
        """The latest values. A position is kept however old, as the last that is known."""
        if (watch := self._watches.get(patient)) is None:
            return {}
        vitals: dict[str, float | str] = {
            signal: reading.value
            for signal, reading in watch.latest.items()
            if reading.value is not None and (signal in POSITION or abs(at_us - reading.time_us) < FRESH_US)
        }
        vitals.pop("fall", None)
        if watch.report and watch.rate is not None and abs(at_us - watch.report.time_us) < BREAK_US:
            vitals["heart_rate"] = round(watch.rate)
        return vitals

    def _watch(self, patient: str) -> _Watch | None:
        if patient not in self._watches and not self._directory.person(patient).discharged:
            self._watches[patient] = _Watch(patient, self._rules_of(patient))
        return self._watches.get(patient)

    def _rules_of(self, patient: str) -> _Rules:
        limits = self._directory.limits.applying(self._directory.person(patient).ward, patient)
        return _rules(limits, patient.startswith(UNASSIGNED_PREFIX))

    def _report(self, watch: _Watch, report: Report) -> None:
        time_us, rate = report.time_us, _number(report.heart_rate)
        previous, watch.report, watch.rate = watch.report, report, rate
        if watch.tracks and previous and (break_us := abs(time_us - previous.time_us)) > BREAK_US:
            # Holes too short for the watchdog add up to a gap.
            kinds = {"gap", *watch.rules.stated} if self._late or break_us > HOLE_US else watch.rules.stated
            self._forget(watch, kinds, "heart_rate", "v_per_minute", "departure")
            if (gap := watch.tracks.get("gap")) and gap.stated_us is None:
                gap.start_us += break_us - BREAK_US  # one alone, as from a restart of the servers, must not be enough
        watch.baseline_bpm = _number(report.baseline_bpm) or watch.baseline_bpm
        if report.conditions or watch.tracks:
            self._conditions(watch, report, rate)
        if rate is None or watch.tracks:
            # One long hole is the watchdog's. This is signal that goes on arriving too broken to give a rate.
            unexplained = all(each.kind == "gap" or each.end_us is not None for each in report.conditions)
            self._flag(watch, "gap", rate is None and unexplained, time_us, time_us)
        if rate is not None or report.settled:
            self._level(watch, "ecg_rate", rate, time_us)
            self._level(watch, "departure", _departure(rate, watch.baseline_bpm), time_us)
        if report.settled:
            self._level(watch, "v_per_minute", _number(report.v_per_minute), time_us)

    def _conditions(self, watch: _Watch, report: Report, rate: float | None) -> None:
        stated, time_us = watch.rules.stated, report.time_us
        for condition in report.conditions:
            rule = stated.get(condition.kind)
            # A fault that has already mended itself needs nobody.
            if rule and (condition.end_us is None or rule.kind.category == "clinical"):
                at_us = time_us if condition.end_us is None else condition.end_us
                self._holds(watch, rule, condition.start_us, at_us, _telling(rate, rule), report.device)
                if condition.end_us is not None and not rule.hysteresis:
                    self._ends(watch, condition.kind, time_us)
        holding = {condition.kind for condition in report.conditions if condition.end_us is None}
        for kind, track in list(watch.tracks.items()):
            if kind not in watch.rules.all:
                self._ends(watch, kind, time_us)
            elif kind in ANALYSED_RATES and rate is None and not track.device and time_us - track.at_us < UNKNOWN_US:
                continue  # it rests on the pulse, which an ECG with no rate cannot contradict
            elif kind in stated and kind not in holding and report.settled:
                # A second ECG device on the same patient does not speak for the first while that one reports.
                other_us = 0 if track.device in ("", report.device) else BREAK_US
                if time_us - track.at_us >= max(other_us, stated[kind].hysteresis * SECOND):
                    self._ends(watch, kind, time_us)

    def _measurement(self, watch: _Watch, reading: Measurement) -> None:
        signal, time_us, value = reading.signal, reading.time_us, _number(reading.value)
        previous = watch.latest.get(signal)
        if previous and time_us < previous.time_us and not self._late and signal != "fall":
            if previous.time_us <= self._received_us:
                return
            # That one was dated in the future, and must not mute those that follow it.
            previous = None
            del watch.latest[signal]
            self._forget(
                watch, ("probe_off",) if signal == "spo2" else (), "heart_rate" if signal == "pulse" else signal
            )
        usable = value is not None or not isinstance(reading.value, float)
        if usable and (previous or len(watch.latest) < MAX_SIGNALS):
            watch.latest[signal] = reading
        if watch.tracks:
            for kind in [kind for kind in watch.tracks if kind not in watch.rules.all]:
                self._ends(watch, kind, time_us)
            if self._late and previous and abs(time_us - previous.time_us) > FRESH_US:
                self._forget(watch, (), "heart_rate" if signal == "pulse" else signal)
        report = watch.report
        if report and reading.device == report.device:
            no_ecg = time_us - report.time_us > REPORT_US
        else:
            no_ecg = reading.device in self._ecg_devices and (report is None or time_us - report.time_us > HOLE_US)
        if no_ecg:
            # To the watchdog a device that still sends other readings seems well.
            self._flag(watch, "gap", reading.device not in self._intervals_s, time_us, time_us)
        if signal in ("spo2", "pulse") and (previous is None or previous.value != reading.value):
            watch.oximeter_moved_us = time_us
        if signal in ("heart_rate", "pulse"):
            self._rate(watch, reading, value, previous)
        elif signal == "fall":
            if reading.value and (rule := watch.rules.all.get("fall")):
                self._holds(watch, rule, time_us, time_us, None)
                self._ends(watch, "fall", time_us)
        else:
            if signal == "spo2":
                self._oximeter(watch, value, time_us, previous)
            self._level(watch, signal, value, time_us, self._stands_for_s(reading, previous))

    def _rate(self, watch: _Watch, reading: Measurement, rate: float | None, previous: Measurement | None) -> None:
        """The ECG's rate comes first, then a rate that a device sends, then the oximeter's pulse."""
        time_us, report = reading.time_us, watch.report
        if report and abs(time_us - report.time_us) < BREAK_US and (watch.rate is not None or rate is None):
            return
        better = watch.latest.get("heart_rate") if reading.signal == "pulse" else None
        if better and better.value is not None and abs(time_us - better.time_us) < UNKNOWN_US:
            return
        self._level(watch, "heart_rate", rate, time_us, self._stands_for_s(reading, previous))
        if report or not rate or not previous:
            return
        if watch.learned_us >= LEARN_US:
            self._level(watch, "departure", _departure(rate, watch.baseline_bpm), time_us)
        if not watch.tracks and (step_us := min(time_us - previous.time_us, FRESH_US)) > 0:
            watch.learned_us = min(watch.learned_us + step_us, FORGET_US)
            usual = watch.baseline_bpm or rate
            watch.baseline_bpm = usual + (rate - usual) * step_us / watch.learned_us

    def _stands_for_s(self, reading: Measurement, previous: Measurement | None) -> float:
        interval_s = self._intervals_s.get(reading.device, 0.0)
        return min(interval_s, (reading.time_us - previous.time_us) / SECOND) if previous else interval_s

    def _oximeter(self, watch: _Watch, spo2: float | None, time_us: int, previous: Measurement | None) -> None:
        if previous and time_us - previous.time_us > BREAK_US:
            watch.oximeter_moved_us = time_us
        frozen = spo2 is not None and "pulse" in watch.latest and time_us - watch.oximeter_moved_us > BREAK_US
        if spo2 is None or frozen or watch.tracks:
            self._flag(watch, "probe_off", spo2 is None, time_us, time_us)
            self._flag(watch, "probe_frozen", frozen, watch.oximeter_moved_us, time_us)

    def _flag(self, watch: _Watch, kind: str, holds: bool, start_us: int, time_us: int) -> None:
        rule, track = watch.rules.all.get(kind), watch.tracks.get(kind)
        if rule and holds:
            self._holds(watch, rule, start_us, time_us, None)
        elif rule and track and time_us - track.at_us >= rule.hysteresis * SECOND:
            self._ends(watch, kind, time_us)

    def _level(self, watch: _Watch, signal: str, value: float | None, time_us: int, stands_for_s: float = 0.0) -> None:
        calm = watch.rules.calm.get(signal)
        if calm is None or (not watch.tracks and (value is None or calm[0] <= value <= calm[1])):
            return
        for rule in watch.rules.by_signal[signal]:
            kind = rule.kind.name
            track = watch.tracks.get(kind)
            alarming = track is not None and track.stated_us is not None
            if value is None:
                if track and time_us - track.at_us > (UNKNOWN_US if alarming else REPORT_US):
                    self._ends(watch, kind, time_us)
            elif (value - (rule.threshold or 0.0)) * rule.kind.direction > (-rule.hysteresis if alarming else 0):
                spot = stands_for_s >= rule.delay_s
                self._holds(watch, rule._replace(delay_s=0) if spot else rule, time_us, time_us, value)
            elif track:
                self._ends(watch, kind, time_us)

    def _holds(
        self, watch: _Watch, rule: Rule, start_us: int, at_us: int, value: float | None, device: str = ""
    ) -> None:
        kind = rule.kind
        track = watch.tracks.get(kind.name)
        if track and track.adopted and at_us < track.at_us:
            return
        if track is None:
            track = watch.tracks[kind.name] = _Track(min(start_us, at_us), at_us)
        track.at_us, track.device, track.adopted = max(track.at_us, at_us), device, False
        if value is not None and (track.worst is None or (value - track.worst) * kind.direction > 0):
            track.worst = value
        if track.stated_us is None:
            if track.at_us - track.start_us >= rule.delay_s * SECOND:
                self._state(watch, rule, track, holds=True)
        elif track.at_us - track.stated_us >= RESTATE_US:
            self._state(watch, rule, track, holds=True)

    def _ends(self, watch: _Watch, kind: str, time_us: int) -> None:
        track = watch.tracks.get(kind)
        if track is None or time_us < track.at_us:
            return
        del watch.tracks[kind]
        rule = watch.rules.all.get(kind)
        if track.stated_us is None:
            return
        if rule and not track.adopted:
            self._state(watch, rule, track, holds=False)
        else:
            time = _time(time_us)
            self._out.append(Sighting(kind, watch.patient, time, time, False, "low", late=self._late, only_ends=True))

    def _forget(self, watch: _Watch, kinds: Collection[str], *signals: str) -> None:
        """After a break in the signal a delay starts again. In a backlog, what follows is another event altogether."""
        for kind, track in list(watch.tracks.items()):
            rule = watch.rules.all.get(kind)
            broken = kind in kinds or (rule and rule.kind.signal in signals)
            if broken and (self._late or track.stated_us is None):
                self._ends(watch, kind, track.at_us)

    def _state(self, watch: _Watch, rule: Rule, track: _Track, holds: bool) -> None:
        track.stated_us = track.at_us
        if self._late and rule.kind.category != "clinical":
            return  # a lead that was off some time ago needs nobody now
        detail = (
            f"usually {watch.baseline_bpm:.0f} bpm" if rule.kind.signal == "departure" and watch.baseline_bpm else ""
        )
        self._out.append(
            Sighting(
                rule.kind.name,
                watch.patient,
                _time(track.start_us),
                _time(track.at_us),
                holds,
                rule.priority,
                late=self._late,
                value=None if track.worst is None else round(track.worst, 1),
                threshold=rule.threshold,
                vitals=self.vitals(watch.patient, track.at_us),
                detail=detail,
            )
        )


def _number(value: float | str | None) -> float | None:
    return value if isinstance(value, float | int) and -1e9 < value < 1e9 else None


def _telling(rate: float | None, rule: Rule) -> float | None:
    """The rate is a mean of eight beats. A shorter run hardly moves it, and quoting it would belie the alarm."""
    limit = rule.threshold or rule.kind.least_bpm
    return rate if rate is not None and (rate - limit) * rule.kind.direction > 0 else None


def _departure(rate: float | None, baseline: float | None) -> float | None:
    return abs(rate / baseline - 1) * 100 if rate is not None and baseline else None


def _time(time_us: int) -> datetime:
    return EPOCH + timedelta(microseconds=time_us)


def _us(time: datetime) -> int:
    return (time - EPOCH) // timedelta(microseconds=1)
