"""Kafka: its topics, who reads them and how far behind, and what was refused."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient

from heartward.messages.encoding import BadMessage, decode
from heartward.messages.pipeline import DeadLetter, Topic
from heartward.operations.doctor import Finding, printable, some, span
from heartward.transport.addresses import KafkaSettings
from heartward.transport.kafka import FAILURES, client_options

DEADLINE_S = 20.0
# The writer commits only once it has filled a block, so its position is always that much older.
READERS = {"worker": 15.0, "writer": 60.0}
RECENT_S = 3600


def examine_kafka(settings: KafkaSettings) -> Iterator[Finding]:
    try:
        yield from asyncio.run(asyncio.wait_for(_examine(settings), DEADLINE_S))
    except FAILURES:
        advice = "check that it runs, and the --kafka-* settings"
        yield Finding("PROBLEM", "kafka", f"Kafka at {settings.servers} does not answer; {advice}")


async def _examine(settings: KafkaSettings) -> list[Finding]:
    async with contextlib.AsyncExitStack() as stack:
        admin = AIOKafkaAdminClient(**client_options(settings))
        stack.push_async_callback(admin.close)
        await admin.start()
        existing = await admin.list_topics()
        if absent := [name for name in map(settings.name, Topic) if name not in existing]:
            advice = "the services make them at their start, so check that they run, and --kafka-prefix"
            return [Finding("PROBLEM", "kafka", f"no topic {some(absent)}; {advice}")]
        findings = [Finding("ok", "kafka", f"Kafka at {settings.servers} has the topics")]
        reader = AIOKafkaConsumer(enable_auto_commit=False, auto_offset_reset="earliest", **client_options(settings))
        stack.push_async_callback(reader.stop)
        await reader.start()
        for group, allowed_s in READERS.items():
            findings.append(await _examine_group(admin, reader, settings, group, allowed_s))
        return findings + await _examine_dead_letters(reader, settings)


async def _examine_group(
    admin: AIOKafkaAdminClient, reader: AIOKafkaConsumer, settings: KafkaSettings, service: str, allowed_s: float
) -> Finding:
    [response] = await admin.describe_consumer_groups([settings.name(service)])
    members = len(response.to_object()["groups"][0]["members"])
    if not members:
        return Finding("PROBLEM", service, f"no {service} is reading from Kafka; start it, and read its log")
    committed = await admin.list_consumer_group_offsets(settings.name(service))
    live = {place: at.offset for place, at in committed.items() if place.topic == settings.name(Topic.READINGS)}
    ends = await reader.end_offsets(list(live)) if live else {}
    waiting = await _read(reader, {place: offset for place, offset in live.items() if 0 <= offset < ends[place]})
    behind_s = max((time.time() - record.timestamp / 1000 for record in waiting), default=0.0)
    if behind_s > allowed_s:
        return Finding("PROBLEM", service, f"{span(behind_s)} behind; read its log, and see `overload` in the runbook")
    return Finding("ok", service, f"{members} reading from Kafka, and keeping up")


async def _examine_dead_letters(reader: AIOKafkaConsumer, settings: KafkaSettings) -> list[Finding]:
    place = TopicPartition(settings.name(Topic.DEAD_LETTERS), 0)
    first = (await reader.offsets_for_times({place: int((time.time() - RECENT_S) * 1000)}))[place]
    if first is None:
        return []
    end = (await reader.end_offsets([place]))[place]
    text = f"{end - first.offset:,} refused in the last hour"
    [record] = await _read(reader, {place: end - 1})
    with contextlib.suppress(BadMessage):
        letter = decode(record.value or b"", DeadLetter)
        text += printable(f"; the latest by {letter.service}, from {letter.source}: {letter.reason}")
    return [Finding("warning", "messages", text)]


async def _read(reader: AIOKafkaConsumer, offsets: dict[TopicPartition, int]) -> list[Any]:
    records = []
    for place, offset in offsets.items():
        reader.assign([place])
        reader.seek(place, offset)
        records.append(await reader.getone())
    return records
