"""Gathers records into batches. Rows cost more than bytes, so signal is held until it fills a block."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass, field

from heartward.messages.checks import Refusal, sound, waveform_problem
from heartward.messages.findings import Findings, Report
from heartward.messages.pipeline import Readings, Topic
from heartward.messages.readings import Measurement, Waveform
from heartward.transport.ports import Record
from heartward.transport.records import from_record, refusal_letters
from heartward.writer.runs import Runs

TOPICS = (Topic.READINGS, Topic.BACKLOG, Topic.FINDINGS)
MAX_HELD_BYTES = 96 * 2**20
# Whoever answers one of these opens the strip within seconds, so it is not held for a full block.
URGENT_KINDS = frozenset({"asystole", "vf", "vt", "extreme_brady", "extreme_tachy"})
URGENT_FOR_US = 15_000_000


@dataclass
class Batch:
    waveforms: list[Waveform] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    late_reports: list[Report] = field(default_factory=list)
    status: list[tuple[Report, int]] = field(default_factory=list)
    dead: list[Record] = field(default_factory=list)
    # What may be committed once the batch is stored.
    positions: dict[tuple[Topic, int], int] = field(default_factory=dict)


class Writer:
    def __init__(self) -> None:
        self._runs = Runs()
        self._reports: dict[str, list[Report]] = collections.defaultdict(list)
        self._backlog = Batch()
        self._late_reports: list[Report] = []
        self._measurements: list[Measurement] = []
        self._status: dict[str, tuple[Report, int]] = {}
        self._urgent: set[str] = set()
        self._dead: list[Record] = []
        self._positions: dict[tuple[Topic, int], int] = {}
        self._held_bytes = 0
        # When ingest received the newest live record of each topic.
        self.received_us: dict[Topic, int] = {}

    @property
    def full(self) -> bool:
        return self._held_bytes > MAX_HELD_BYTES

    def add(self, records: Sequence[Record]) -> None:
        for record in records:
            if record.topic is Topic.BACKLOG:
                self._add_backlog(record)
                continue
            self._positions[record.topic, record.partition] = record.offset + 1
            self._held_bytes += len(record.payload)
            if record.topic is Topic.FINDINGS:
                if findings := from_record("writer", record, Findings, self._dead):
                    self._add_findings(findings)
            elif readings := from_record("writer", record, Readings, self._dead):
                refused: list[Refusal] = []
                self._runs.add(readings.waveforms, refused)
                self._dead += refusal_letters("writer", record.topic, refused)
                self._measurements += readings.measurements
                self.received_us[record.topic] = readings.received_us

    def take_backlog(self) -> Batch | None:
        """It comes in long runs anyway, and a standalone runner's gateway sends no more until it is stored."""
        batch, self._backlog = self._backlog, Batch()
        return batch if batch.positions else None

    def take_pressing(self) -> Batch:
        """What somebody may be looking at: present values, and the signal of patients in trouble."""
        batch = self._take(self._urgent)
        self._urgent = set()
        return batch

    def take_all(self) -> Batch:
        batch = self._take(self._runs.patients() | self._reports.keys())
        batch.late_reports, batch.positions = self._late_reports, self._positions
        self._late_reports, self._positions, self._held_bytes = [], {}, 0
        return batch

    def _take(self, patients: set[str]) -> Batch:
        batch = Batch(measurements=self._measurements, status=list(self._status.values()), dead=self._dead)
        self._measurements, self._status, self._dead = [], {}, []
        batch.waveforms += self._runs.take(patients)
        for patient in patients:
            batch.reports += self._reports.pop(patient, ())
        return batch

    def _add_backlog(self, record: Record) -> None:
        batch = self._backlog
        batch.positions[record.topic, record.partition] = record.offset + 1
        if readings := from_record("writer", record, Readings, batch.dead):
            refused: list[Refusal] = []
            batch.waveforms += sound(readings.waveforms, waveform_problem, refused)
            batch.dead += refusal_letters("writer", record.topic, refused)
            batch.measurements += readings.measurements
            self.received_us[record.topic] = readings.received_us

    def _add_findings(self, findings: Findings) -> None:
        if findings.late:
            self._late_reports += findings.reports
            return
        self.received_us[Topic.FINDINGS] = findings.received_us
        for report in findings.reports:
            self._reports[report.patient].append(report)
            self._status[report.patient] = (report, findings.received_us)
            for condition in report.conditions:
                if condition.kind in URGENT_KINDS and report.time_us - condition.raised_us < URGENT_FOR_US:
                    self._urgent.add(report.patient)
