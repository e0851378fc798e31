"""MQTT messages in; out, once a tick, one record for each partition."""

import collections
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec
from msgspec import Raw, Struct
from prometheus_client import Counter

from heartward.ingest.directory import Directory
from heartward.ingest.transit import Transit
from heartward.messages.checks import (
    Part,
    Refusal,
    measurement_problem,
    report_problem,
    shape_problem,
    sound,
    waveform_problem,
)
from heartward.messages.deflating import inflate
from heartward.messages.encoding import BadMessage, decode
from heartward.messages.findings import Report
from heartward.messages.gateway import MAX_MESSAGE_BYTES, TOPIC_ROOT, Channel, Count, GatewayStatus, Merged, Uplink
from heartward.messages.json_readings import parse_json
from heartward.messages.names import ID_RULE, is_id
from heartward.messages.pipeline import Readings, Topic, partition_of
from heartward.messages.readings import Measurement, Waveform
from heartward.store.gateways import Sightings
from heartward.transport.dead_letters import dead_letter
from heartward.transport.ports import Record
from heartward.transport.records import refusal_letters, to_records

# While Kafka takes nothing, uplinks are turned away after this long or this much. Their spools still hold them.
MAX_WAIT_US = 5_000_000
MAX_WAITING_BYTES = 32 * 2**20
# A reading from the future would hide the real ones of that time, which would then look like repeats.
MAX_AHEAD_US = 300_000_000
# JSON readings older than this are history, and go the backlog's way.
JSON_LIVE_US = 60_000_000

MESSAGES = Counter("heartward_ingest_messages", "MQTT messages, by what became of them", ["outcome"])
_ACCEPTED, _SHED = MESSAGES.labels("accepted"), MESSAGES.labels("shed")

_NOBODY = ("", 0, "")
_USUAL_SIGNALS = ("ecg", "pleth")

Kind = TypeVar("Kind", Waveform, Measurement, Report)


class _Envelope(Struct, tag="uplink/1"):
    """An uplink with its parts unread, to save the sound ones when another does not decode."""

    spool: Count
    sequence: Count
    waveforms: list[Raw] = []
    measurements: list[Raw] = []
    reports: list[Raw] = []
    merged: Merged = 0


@dataclass
class Tick:
    records: list[Record] = field(default_factory=list)
    # Sequence numbers by gateway and spool, to be receipted once the records are safe.
    uplinks: dict[tuple[str, int], list[int]] = field(default_factory=dict)
    draining: set[str] = field(default_factory=set)


class Ingest:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._sightings = Sightings()
        self._transit = Transit()
        self._waiting_bytes = self._oldest_us = 0
        self._start_tick()

    def accept(self, topic: str, payload: bytes, received_us: int) -> tuple[str, int] | None:
        """Takes any message at all. For a status, which expects an answer, it returns the gateway and `sent_us`."""
        gateway, _, channel = topic.removeprefix(f"{TOPIC_ROOT}/").partition("/")
        self._oldest_us = self._oldest_us or received_us
        overdue = channel != Channel.JSON and received_us - self._oldest_us > MAX_WAIT_US
        if channel != Channel.STATUS and (overdue or self.full):
            _SHED.inc()
            return None
        try:
            if not is_id(gateway):
                raise BadMessage(f"the gateway id in the topic must be {ID_RULE}")
            if channel == Channel.STATUS:
                return self._accept_status(gateway, payload, received_us)
            self._waiting_bytes += len(payload)
            if channel == Channel.JSON:
                self._accept_json(gateway, topic, payload, received_us)
            elif channel in (Channel.LIVE, Channel.BACKLOG):
                self._accept_uplink(gateway, topic, payload, received_us, live=channel == Channel.LIVE)
            else:
                raise BadMessage("no such topic; after the gateway comes up/live, up/backlog, up/status or up/json")
            _ACCEPTED.inc()
        except BadMessage as error:
            if not self.full:
                self._waiting_bytes += len(payload) + len(topic)
                self._dead.append(dead_letter("ingest", topic, payload, error))
        return None

    @property
    def full(self) -> bool:
        return self._waiting_bytes > MAX_WAITING_BYTES

    def take(self, partitions: int) -> Tick:
        """All that has been accepted since the last tick, live readings first."""
        tick = self._tick
        for topic, readings in self._lanes.items():
            parts: dict[int, Readings] = collections.defaultdict(lambda: Readings(readings.received_us, [], [], []))  # noqa: B023
            for waveform in readings.waveforms:
                parts[partition_of(waveform.patient, partitions)].waveforms.append(waveform)
            for measurement in readings.measurements:
                parts[partition_of(measurement.patient, partitions)].measurements.append(measurement)
            for report in readings.reports:
                parts[partition_of(report.patient, partitions)].reports.append(report)
            transit_us = self._transit.usual_us(readings.received_us) if parts else 0
            for partition, part in parts.items():
                part.transit_us = transit_us
                tick.records += to_records(topic, partition, part)
        tick.records += self._dead
        self._start_tick()
        return tick

    def take_sightings(self) -> Sightings:
        sightings, self._sightings = self._sightings, Sightings()
        sightings.claims = dict(self._directory.claims)
        return sightings

    def _start_tick(self) -> None:
        self._tick = Tick()
        self._lanes = {topic: Readings(0, [], [], []) for topic in (Topic.READINGS, Topic.BACKLOG)}
        self._dead: list[Record] = []
        self._waiting_bytes = self._oldest_us = 0

    def _accept_status(self, gateway: str, payload: bytes, received_us: int) -> tuple[str, int] | None:
        status = decode(payload, GatewayStatus, MAX_MESSAGE_BYTES)
        refusal = self._directory.refusal
        status.nodes = [node for node in status.nodes if is_id(node.device) and not refusal(gateway, node.device)]
        self._sightings.add_status(gateway, status, received_us)
        if not (status.online and status.sent_us):
            return None
        self._transit.note(status, received_us)
        return gateway, status.sent_us

    def _accept_json(self, gateway: str, topic: str, payload: bytes, received_us: int) -> None:
        waveforms, measurements = parse_json(payload, received_us)
        newest_us = max([each.end_us for each in waveforms] + [each.time_us for each in measurements], default=0)
        lane = Topic.READINGS if received_us - newest_us < JSON_LIVE_US else Topic.BACKLOG
        uplink = self._add(gateway, topic, Uplink(0, 0, waveforms, measurements), lane, received_us)
        for device in {each.device for each in uplink.waveforms} | {each.device for each in uplink.measurements}:
            self._sightings.json_devices[device] = (gateway, received_us)

    def _accept_uplink(self, gateway: str, topic: str, payload: bytes, received_us: int, live: bool) -> None:
        try:
            uplink = decode(payload, Uplink, MAX_MESSAGE_BYTES)
        except BadMessage as error:
            envelope = decode(payload, _Envelope, MAX_MESSAGE_BYTES)
            self._dead.append(dead_letter("ingest", topic, payload, error))
            uplink = Uplink(
                envelope.spool,
                envelope.sequence,
                _readable(envelope.waveforms, Waveform),
                _readable(envelope.measurements, Measurement),
                _readable(envelope.reports, Report),
                envelope.merged,
            )
        self._add(gateway, topic, uplink, Topic.READINGS if live else Topic.BACKLOG, received_us)
        sequences = range(max(0, uplink.sequence - uplink.merged), uplink.sequence + 1)
        self._tick.uplinks.setdefault((gateway, uplink.spool), []).extend(sequences)
        if not live:
            self._tick.draining.add(gateway)

    def _add(self, gateway: str, topic: str, uplink: Uplink, lane: Topic, received_us: int) -> Uplink:
        """Returns the uplink without the parts that were refused."""
        directory, readings, latest_us = self._directory, self._lanes[lane], received_us + MAX_AHEAD_US
        refused: list[Refusal] = []

        def allowed(parts: list[Part], problem_of: Callable[[Part], str | None]) -> list[Part]:
            def problem(part: Part) -> str | None:
                if (part.end_us if isinstance(part, Waveform) else part.time_us) > latest_us:
                    return "it is dated more than five minutes ahead; the sender's clock is wrong"
                return problem_of(part) or directory.refusal(gateway, part.device)

            return sound(parts, problem, refused) if parts else parts

        inflate(uplink.waveforms)
        usual: list[Waveform] = []
        unusual: list[Waveform] = []
        for waveform in uplink.waveforms:
            owner, since_us, patient = directory.present.get(waveform.device, _NOBODY)
            in_time = since_us <= waveform.start_us and waveform.end_us <= latest_us
            if owner == gateway and in_time and waveform.signal in _USUAL_SIGNALS and not shape_problem(waveform):
                waveform.patient = patient
                usual.append(waveform)
            else:
                unusual.append(waveform)
        # Sorting them so must not put a device's waveforms out of order.
        if unusual:
            odd = {waveform.device for waveform in unusual}
            usual = [waveform for waveform in usual if waveform.device not in odd]
            unusual = allowed([waveform for waveform in uplink.waveforms if waveform.device in odd], waveform_problem)
        uplink.waveforms = usual + unusual
        uplink.measurements = allowed(uplink.measurements, measurement_problem)
        uplink.reports = allowed(uplink.reports, report_problem)
        readings.waveforms += usual
        for waveform in unusual:
            readings.waveforms += directory.by_wearer(waveform)
        for measurement in uplink.measurements:
            measurement.patient = directory.wearer(measurement.device, measurement.time_us)
        for report in uplink.reports:
            report.patient = directory.wearer(report.device, report.time_us)
        readings.measurements += uplink.measurements
        readings.reports += uplink.reports
        readings.received_us = received_us
        if refused:
            self._dead += refusal_letters("ingest", topic, refused)
        return uplink


def _readable(parts: list[Raw], kind: type[Kind]) -> list[Kind]:
    readable = []
    for part in parts:
        try:
            readable.append(msgspec.msgpack.decode(part, type=kind))
        except (msgspec.DecodeError, UnicodeDecodeError):
            continue  # the dead letter holds the whole message
    return readable
