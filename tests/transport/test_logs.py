"""Kafka and its in-process stand-in keep the same promises."""

import asyncio

import pytest

from heartward.messages.pipeline import Topic
from heartward.transport.kafka import KafkaLog
from heartward.transport.local import MAX_TOPIC_BYTES, LocalLog
from heartward.transport.ports import Record, Unsent


@pytest.fixture(params=["kafka", "local"])
def log(request):
    return KafkaLog(request.getfixturevalue("kafka")) if request.param == "kafka" else LocalLog()


def findings(*payloads):
    return [Record(Topic.FINDINGS, 0, payload) for payload in payloads]


async def read(source, count):
    records = []
    async with asyncio.timeout(60):
        while len(records) < count:
            records += await source.poll(0.2)
    return records


async def test_a_group_resumes_after_its_last_commit(log):
    async with log.sink() as sink:
        await sink.send(findings(b"a", b"b", b"c"))
    async with log.source([Topic.FINDINGS], "group") as source:
        records = await read(source, 3)
        assert [record.payload for record in records] == [b"a", b"b", b"c"]
        await source.commit({(Topic.FINDINGS, 0): records[0].offset + 1})
    async with log.source([Topic.FINDINGS], "group") as source:
        assert [record.payload for record in await read(source, 2)] == [b"b", b"c"]


async def test_a_reader_without_a_group_starts_now(log):
    async with log.sink() as sink:
        await sink.send(findings(b"old"))
        async with log.source([Topic.FINDINGS], None) as source, asyncio.timeout(60):
            while not (records := await source.poll(0.2)):
                await sink.send(findings(b"new"))
    assert {record.payload for record in records} == {b"new"}


async def test_a_local_record_is_safe_only_when_every_group_has_committed_it():
    log = LocalLog()
    log.expect("slow", [Topic.FINDINGS])
    async with log.source([Topic.FINDINGS], "quick") as source:
        safe = await log.send(findings(b"a"))
        await read(source, 1)
        await source.commit()
        await asyncio.sleep(0)
    assert not safe.done()
    async with log.source([Topic.FINDINGS], "slow") as source:
        await read(source, 1)
        await source.commit()
    await asyncio.wait_for(safe, 10)


async def test_a_local_topic_is_bounded():
    log = LocalLog()
    log.expect("stuck", [Topic.FINDINGS])
    await log.send(findings(bytes(MAX_TOPIC_BYTES + 1)))
    with pytest.raises(Unsent):
        await log.send(findings(b"more"))


async def test_a_stuck_writer_holds_no_alarm_up_and_what_it_missed_is_never_called_safe():
    log = LocalLog()
    log.expect("writer", [Topic.FINDINGS], dispensable=True)
    async with log.source([Topic.FINDINGS], "alerting") as source:
        given_up = await log.send(findings(bytes(MAX_TOPIC_BYTES + 1)))
        await read(source, 1)
        await source.commit()
        kept = await log.send(findings(b"vf"))
        assert [record.payload for record in await read(source, 1)] == [b"vf"]
        await source.commit()
    async with log.source([Topic.FINDINGS], "writer") as source:
        assert [record.payload for record in await read(source, 1)] == [b"vf"]
        await source.commit()
    await asyncio.wait_for(kept, 10)
    with pytest.raises(Unsent):
        await given_up
