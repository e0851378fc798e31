"""The records that ingest produces, and the topics that carry them."""

import zlib
from enum import StrEnum
from typing import Annotated

from msgspec import Meta, Struct

from heartward.messages.findings import Report
from heartward.messages.names import Microseconds, TransitTime
from heartward.messages.readings import Measurement, Waveform

# Kafka's default limit on a record is a little over a million bytes.
MAX_RECORD_BYTES = 1_000_000
DEAD_LETTER_BYTES = 65_536


class Topic(StrEnum):
    """In Kafka each name follows a prefix, as in `heartward.readings`."""

    READINGS = "readings"
    BACKLOG = "backlog"
    FINDINGS = "findings"
    DEAD_LETTERS = "dead-letters"


class Readings(Struct, tag="readings/1"):
    """One record of the readings or backlog topic: one tick of all the patients in one partition."""

    received_us: Microseconds
    waveforms: list[Waveform]
    measurements: list[Measurement]
    reports: Annotated[list[Report], Meta(description="made by gateways that triage, for the worker to pass on")]
    transit_us: TransitTime = 0


class DeadLetter(Struct, tag="dead-letter/1"):
    """A message that could not be used."""

    time_us: Microseconds
    service: str
    source: Annotated[str, Meta(description="the topic that it came from")]
    reason: str
    size: int
    payload: Annotated[bytes, Meta(description="its first 64 KiB")]


def partition_of(patient: str, partitions: int) -> int:
    """All of a patient's signals share a partition, so that the pleth can overrule the ECG."""
    return zlib.crc32(patient.encode()) % partitions
