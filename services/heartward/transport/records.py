"""Between the pipeline's records and its messages."""

from collections.abc import Iterator
from typing import TypeVar

import msgspec

from heartward.messages.checks import Refusal, measurement_problem, report_problem, shape_problem, sound
from heartward.messages.encoding import BadMessage, decode, encode
from heartward.messages.findings import Findings
from heartward.messages.pipeline import MAX_RECORD_BYTES, Readings, Topic
from heartward.transport.dead_letters import dead_letter
from heartward.transport.ports import Record

Batch = TypeVar("Batch", Readings, Findings)


def to_records(topic: Topic, partition: int, batch: Batch) -> Iterator[Record]:
    """One record, or as many as it takes to stay within Kafka's limit."""
    payload = encode(batch)
    if len(payload) <= MAX_RECORD_BYTES:
        yield Record(topic, partition, payload)
        return
    lists = {name: value for name, value in msgspec.structs.asdict(batch).items() if isinstance(value, list)}
    longest = max(lists, key=lambda name: len(lists[name]))
    if len(lists[longest]) > 1:
        first = {name: parts[: len(parts) // 2] for name, parts in lists.items()}
    else:
        first = {name: parts if name == longest else [] for name, parts in lists.items()}
    second = {name: parts[len(first[name]) :] for name, parts in lists.items()}
    for half in (first, second):
        yield from to_records(topic, partition, msgspec.structs.replace(batch, **half))


def from_record(service: str, record: Record, kind: type[Batch], dead: list[Record]) -> Batch | None:
    """The usable parts of a record, waveforms' names unchecked. Dead letters for the others are added to `dead`."""
    try:
        batch = decode(record.payload, kind)
    except BadMessage as error:
        dead.append(dead_letter(service, record.topic, record.payload, error))
        return None
    refused: list[Refusal] = []
    if isinstance(batch, Readings):
        batch.waveforms = sound(batch.waveforms, shape_problem, refused)
    batch.measurements = sound(batch.measurements, measurement_problem, refused)
    batch.reports = sound(batch.reports, report_problem, refused)
    dead += refusal_letters(service, record.topic, refused)
    return batch


def refusal_letters(service: str, source: str, refused: list[Refusal]) -> list[Record]:
    """One dead letter for each reason, holding the parts that it applies to."""
    parts: dict[str, list[object]] = {}
    for part, reason in refused:
        parts.setdefault(reason, []).append(part)
    return [dead_letter(service, source, encode(each), reason) for reason, each in parts.items()]
