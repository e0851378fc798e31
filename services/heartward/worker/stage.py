"""Records of readings in, records of findings out."""

from collections.abc import Collection, Sequence

from prometheus_client import Counter, Gauge

from heartward.analysis.monitor import Monitor
from heartward.messages.findings import Findings
from heartward.messages.pipeline import Readings, Topic
from heartward.runtime.clock import Every
from heartward.runtime.logs import get_logger
from heartward.transport.dead_letters import dead_letter
from heartward.transport.ports import Record
from heartward.transport.records import from_record, to_records

TOPICS = (Topic.READINGS, Topic.BACKLOG)
BACKLOG_REPORT_EVERY_S = 5.0  # nobody waits for these, and reports are most of the cost
IDLE_S = 900.0  # what was learned about a patient outlasts a pause this long, such as the wait for a turn

RECORDS = Counter("heartward_worker_records", "Records of readings that were analysed", ["topic"])
PATIENTS = Gauge("heartward_worker_patients", "Patients whose ECG this worker follows")

log = get_logger(__name__)


class _Lane:
    """A backlog is analysed with state of its own, so that it never disturbs the live signal."""

    def __init__(self, topic: Topic) -> None:
        self.late = topic is Topic.BACKLOG
        self.monitor = Monitor(BACKLOG_REPORT_EVERY_S, goes_back=True) if self.late else Monitor()
        self.partitions: dict[str, int] = {}

    def analyse(self, batches: list[tuple[int, Readings]]) -> list[Record]:
        findings = {partition: Findings(self.late, 0, [], []) for partition, _ in batches}
        for partition, readings in batches:
            findings[partition].received_us = readings.received_us
            findings[partition].transit_us = readings.transit_us
            findings[partition].measurements += readings.measurements
            findings[partition].reports += readings.reports
            self.partitions |= dict.fromkeys([waveform.patient for waveform in readings.waveforms], partition)
        for report in self.monitor.analyse([each for _, readings in batches for each in readings.waveforms]):
            if self.late:  # the time between two backlogs went up live
                report.conditions = [condition for condition in report.conditions if condition.kind != "gap"]
            findings[self.partitions[report.patient]].reports.append(report)
        return [
            record
            for partition, found in findings.items()
            if found.reports or found.measurements
            for record in to_records(Topic.FINDINGS, partition, found)
        ]

    def tidy(self) -> None:
        self.partitions = {patient: place for patient, place in self.partitions.items() if patient in self.monitor}


class Worker:
    def __init__(self) -> None:
        self._lanes = {topic: _Lane(topic) for topic in TOPICS}
        self._sweep = Every(IDLE_S)

    def process(self, records: Sequence[Record]) -> list[Record]:
        """Never raises: a record that stopped the worker would come again after the restart, and stop it again."""
        out: list[Record] = []
        for topic in TOPICS:
            if own := [record for record in records if record.topic == topic]:
                out += self._process_lane(topic, own)
                RECORDS.labels(topic).inc(len(own))
        if self._sweep.due():
            for lane in self._lanes.values():
                lane.monitor.forget_idle()
                lane.tidy()
        PATIENTS.set(len(self._lanes[Topic.READINGS].monitor))
        return out

    def keep_only(self, assigned: Collection[tuple[Topic, int]]) -> None:
        """After a rebalance. Patients who stayed here keep what was learned about them."""
        for topic, lane in self._lanes.items():
            gone = {patient for patient, partition in lane.partitions.items() if (topic, partition) not in assigned}
            lane.monitor.forget(gone.__contains__)
            lane.tidy()

    def _process_lane(self, topic: Topic, records: list[Record]) -> list[Record]:
        dead: list[Record] = []
        decoded = [(record.partition, from_record("worker", record, Readings, dead)) for record in records]
        try:
            return self._lanes[topic].analyse([(place, each) for place, each in decoded if each is not None]) + dead
        except Exception as error:
            log.exception("the analysis failed, and starts afresh")
            self._lanes[topic] = _Lane(topic)
            if len(records) == 1:
                return [dead_letter("worker", topic, records[0].payload, f"the analysis failed: {error!r}")]
            return [out for record in records for out in self._process_lane(topic, [record])]
