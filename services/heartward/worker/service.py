"""The worker's step, which both runners share, and the standalone runner's loop around it."""

import asyncio
from collections.abc import Sequence

from heartward.runtime.health import Health
from heartward.transport.ports import Log, Record, Sink, Unsent
from heartward.worker.stage import TOPICS, Worker

GROUP = "worker"
RESEND_S = 0.5
POLL_S = 0.1


async def analyse_and_send(worker: Worker, records: Sequence[Record], sink: Sink) -> None:
    """Returns once the findings have been taken. Until then the readings wait where they are."""
    findings = await asyncio.to_thread(worker.process, records)
    while True:
        try:
            await sink.send(findings)
        except Unsent:
            await asyncio.sleep(RESEND_S)
        else:
            return


async def run_worker(topics: Log, stop: asyncio.Event, health: Health) -> None:
    """On `stop` it first finishes what is waiting."""
    worker = Worker()
    async with topics.sink() as sink, topics.source(TOPICS, GROUP) as source:
        while (records := await source.poll(POLL_S)) or not stop.is_set():
            if records:
                await analyse_and_send(worker, records, sink)
                await source.commit()
            health.progress("worker")
