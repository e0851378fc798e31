"""Plays whole databases through triage and through streaming, and compares what reaches the server."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import msgspec
import numpy as np
from numpy.typing import NDArray

from heartward.analysis.monitor import Monitor
from heartward.bridge.selection import Batch
from heartward.bridge.triage.archive import Archive
from heartward.bridge.triage.excerpts import AFTER_BEAT_US, BEFORE_US, LETHAL
from heartward.bridge.triage.selector import Triage
from heartward.ecg.published import PublishedAnalyzer, system_b
from heartward.ecg.results import FUSION, SUPRAVENTRICULAR, VENTRICULAR
from heartward.messages.deflating import deflate
from heartward.messages.encoding import encode
from heartward.messages.findings import Report
from heartward.messages.gateway import STATUS_EVERY_S, Channel, GatewayStatus, NodeStatus, PortStatus, Uplink
from heartward.messages.readings import COUNT, MISSING, Waveform
from heartward.simulation.planning.presentation import table
from loadtest.planning.records import PACED, Labelled, headers, load

START_US = 1_800_000_000_000_000
TICK_S = 0.25
MV_PER_COUNT = 0.005
GATEWAY, SPOOL, SEQUENCE = "home-0001", 2**61, 100_000
RECORDS_AT_ONCE = 24
SAME_ALARM_S = 5.0
LITTLE_ECTOPY = 0.01


def wire_bytes(channel: Channel, message: msgspec.Struct) -> int:
    """The whole MQTT 5 PUBLISH packet."""
    rest = 2 + len(channel.topic(GATEWAY)) + 1 + len(encode(message))
    return 1 + (rest.bit_length() + 6) // 7 + rest


def _status_bytes(device: str, seconds: float) -> int:
    node = NodeStatus(device, "system-e", START_US, battery_v=2.9, battery="ok", rssi_dbm=-60.0, loss=0.0)
    status = GatewayStatus(
        True, START_US, spool_used=0.001, ports=[PortStatus("xbee", "xbee", True, SEQUENCE)], nodes=[node]
    )
    return round(seconds / STATUS_EVERY_S) * wire_bytes(Channel.STATUS, status)


def _seconds(time_us: int) -> float:
    return (time_us - START_US) / 1e6


@dataclass
class Received:
    """What the server has of one patient, who has a gateway to themselves."""

    size: int = 0
    spans_s: list[tuple[float, float]] = field(default_factory=list)
    # For each lethal episode, by kind and start: when the server knew, and when it was last known to hold.
    alarms: dict[tuple[str, int], tuple[float, float]] = field(default_factory=dict)

    def take(self, batch: Batch) -> None:
        relayed = [deflate(each) if each.analysed else each for each in batch.waveforms]
        uplink = Uplink(SPOOL, SEQUENCE, relayed, batch.measurements, batch.reports)
        self.size += wire_bytes(Channel.LIVE if batch.live else Channel.BACKLOG, uplink)
        self.spans_s += [(_seconds(each.start_us), _seconds(each.end_us)) for each in batch.waveforms if each.analysed]

    def note(self, report: Report, known_s: float | None = None) -> None:
        now_s = _seconds(report.time_us)
        for condition in report.conditions:
            if condition.kind in LETHAL:
                key = condition.kind, condition.start_us
                first_s = self.alarms[key][0] if key in self.alarms else known_s or now_s
                self.alarms[key] = first_s, _seconds(condition.end_us or report.time_us)

    def holds(self, times_s: NDArray[np.float64]) -> int:
        starts, ends = np.array([(-1.0, -1.0), *sorted(self.spans_s)]).T
        return int(np.sum(times_s < ends[np.searchsorted(starts, times_s, "right") - 1]))

    def delays_s(self, streamed: "Received") -> Iterator[float]:
        """For each of full streaming's alarms, how much later one of its kind came here. Infinite if none did."""
        for (kind, start_us), (known_s, end_s) in streamed.alarms.items():
            yield min(
                (
                    own_known_s - known_s
                    for (own_kind, own_start_us), (own_known_s, own_end_s) in self.alarms.items()
                    if own_kind == kind
                    and _seconds(own_start_us) < end_s + SAME_ALARM_S
                    and own_end_s > _seconds(start_us) - SAME_ALARM_S
                ),
                default=np.inf,
            )


@dataclass
class Outcome:
    name: str
    v_beats_s: NDArray[np.float64]
    ectopy: float | None
    streamed: Received = field(default_factory=Received)
    own: Received = field(default_factory=Received)
    b_rule: Received = field(default_factory=Received)


def waveforms(record: Labelled, device: str, every_s: float) -> Iterator[Waveform]:
    counts = np.nan_to_num(np.rint(record.millivolts / MV_PER_COUNT), nan=MISSING).astype(COUNT)
    cuts = np.rint(np.arange(0, len(counts), every_s * record.fs)).astype(int).tolist()
    for first, last in itertools.pairwise([*cuts, len(counts)]):
        start_us, end_us = (START_US + round(sample / record.fs * 1e6) for sample in (first, last))
        body = counts[first:last].tobytes()
        yield Waveform(device, "ecg", start_us, end_us, record.fs, counts.shape[1], MV_PER_COUNT, 0, body)


def _as_ingested(parts: Iterable[Waveform]) -> list[Waveform]:
    return [msgspec.structs.replace(part, patient=part.device) for part in parts]


def _play(records: dict[str, Labelled], outcomes: dict[str, Outcome]) -> None:
    """One analysis serves many records, for speed. Their messages are counted apart."""
    worker, triage = Monitor(), Triage(Archive(None, 1_000_000))
    for tick in itertools.zip_longest(*(waveforms(record, device, TICK_S) for device, record in records.items())):
        measured = [waveform for waveform in tick if waveform]
        for waveform in measured:
            outcomes[waveform.device].streamed.take(Batch([waveform]))
        for report in worker.analyse(_as_ingested(measured)):
            outcomes[report.device].streamed.note(report)
        for batch in triage.select(Batch(measured), measured[0].end_us):
            for report in batch.reports:
                outcomes[report.device].own.take(Batch(reports=[report]))
                outcomes[report.device].own.note(report)
            if batch.waveforms:
                outcomes[batch.waveforms[0].device].own.take(batch)


def _play_b_rule(record: Labelled, device: str, received: Received) -> None:
    """B's abnormal cycles, with our 10 s before. The server's analyser sees what is sent and nothing else."""
    rule = PublishedAnalyzer("b-distance", record.fs)
    beats = np.concatenate([rule.push(record.millivolts[:, 0]).beats, rule.finish().beats])
    blocks = list(waveforms(record, device, 1.0))
    wanted_s = np.full(len(blocks), np.inf)
    for t in beats["t"][beats["label"] == VENTRICULAR][::-1]:
        wanted_s[max(0, int(t - BEFORE_US / 1e6)) : int(t + AFTER_BEAT_US / 1e6) + 1] = t + system_b.AFTER / system_b.FS
    sent = list(itertools.compress(blocks, np.isfinite(wanted_s)))
    for _, together in itertools.groupby(sent, lambda block: _seconds(block.start_us) // 5):
        received.take(Batch([msgspec.structs.replace(block, analysed=True) for block in together]))
    worker = Monitor(STATUS_EVERY_S)
    minutes = (_as_ingested(sent[first : first + 60]) for first in range(0, len(sent), 60))
    for report in itertools.chain.from_iterable(map(worker.analyse, minutes)):
        raised_s = _seconds(max((each.raised_us for each in report.conditions), default=report.time_us))
        released_s = wanted_s[round(_seconds(report.time_us) - 0.6)]
        received.note(report, max(raised_s, released_s))


def _outcome(record: Labelled) -> Outcome:
    beats = len(record.reference.times)
    ectopy = len(record.times_of(SUPRAVENTRICULAR, VENTRICULAR, FUSION)) / beats if beats else None
    return Outcome(record.name, record.times_of(VENTRICULAR), ectopy)


def play_database(database: str) -> list[Outcome]:
    everything = headers(database)
    results: list[Outcome] = []
    for first in range(0, len(everything), RECORDS_AT_ONCE):
        records = {f"0013a20000000{path.stem}": load(path) for path in everything[first : first + RECORDS_AT_ONCE]}
        outcomes = {device: _outcome(record) for device, record in records.items()}
        _play(records, outcomes)
        for device, record in records.items():
            outcome = outcomes[device]
            _play_b_rule(record, device, outcome.b_rule)
            for received in (outcome.streamed, outcome.own, outcome.b_rule):
                received.size += _status_bytes(device, len(record.millivolts) / record.fs)
        results += outcomes.values()
    return results


def _column(mitdb: list[Outcome], vfdb: list[Outcome], rule: str) -> list[str]:
    def got(outcome: Outcome) -> Received:
        received: Received = getattr(outcome, rule)
        return received

    def saved(outcomes: list[Outcome]) -> float:
        return 1 - sum(got(each).size for each in outcomes) / sum(each.streamed.size for each in outcomes)

    delays = np.array([delay for each in mitdb + vfdb for delay in got(each).delays_s(each.streamed)])
    v_beats, v_held = sum(len(each.v_beats_s) for each in mitdb), sum(got(each).holds(each.v_beats_s) for each in mitdb)
    quiet = [each for each in mitdb if each.ectopy is not None and each.ectopy < LITTLE_ECTOPY]
    unpaced = [each for each in quiet if each.name not in PACED]
    each_saved = [saved([each]) for each in unpaced]
    return [
        f"{np.isinf(delays).sum()} of {len(delays)}",
        f"{np.sum(np.isfinite(delays) & (delays > 1))}",
        f"{v_held / v_beats:.1%} of {v_beats}",
        f"{saved(unpaced):.1%}",
        f"{np.median(each_saved):.1%}; {min(each_saved):.1%}",
        f"{sum(share >= 0.9 for share in each_saved)} of {len(unpaced)}",
        f"{saved(quiet):.1%}",
        f"{saved(mitdb):.1%}",
        f"{saved(vfdb):.1%}",
    ]


def triage_table() -> str:
    mitdb, vfdb = play_database("mitdb"), play_database("vfdb")
    figures = [
        ("Lethal alarms lost, `mitdb` and `vfdb`", "0"),
        ("Lethal alarms over 1 s later", "0"),
        ("V beats inside an excerpt, `mitdb`", "97%"),
        ("Fewer bytes, unpaced records with under 1% ectopy", "90%"),
        ("The same, median record; worst record", ""),
        ("The same, records at 90% or more", ""),
        ("The same, with the paced records", ""),
        ("Fewer bytes, all of `mitdb`", ""),
        ("Fewer bytes, all of `vfdb`", ""),
    ]
    columns = zip(figures, _column(mitdb, vfdb, "own"), _column(mitdb, vfdb, "b_rule"), strict=True)
    return table(["", "Target", "Our analyser", "B's distance rule"], ([*figure, own, b] for figure, own, b in columns))
