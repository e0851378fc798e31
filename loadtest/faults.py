"""`make faults`: breaks one thing after another under load, and checks that nothing was lost, doubled or made up."""

import asyncio
import contextlib
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import click

from heartward.messages.encoding import BadMessage, decode
from heartward.messages.findings import Findings
from heartward.messages.gateway import Channel
from heartward.messages.pipeline import Topic
from heartward.runtime.logs import configure_logging
from heartward.store.alarms import acknowledge
from heartward.store.database import connect
from heartward.store.registry import Refused
from heartward.transport.addresses import KafkaSettings
from heartward.transport.kafka import KafkaLog
from heartward.transport.mqtt import MqttLink
from heartward.transport.ports import Record
from loadtest.cluster import SERVICES
from loadtest.generator import Generator
from loadtest.processes import wait_for
from loadtest.rig import Rig, running_rig, say
from loadtest.signals import EVENT_S, QUIET_RECORDS, Event, Signals
from loadtest.usage import usage

PARTITIONS = 4
LONGEST_RUN_S = 2400
DOWN_S = 10.0
LEAD_S = 2.0  # an event starts this long before its fault, so that it is decided during it
EVENTS_PER_FAULT = 8  # enough to fall on both workers
HANDOVER_S = 15.0
WATCHDOG_S = 35.0  # its 30 s, and the time that the analysis takes to catch up afterwards
OVERLOAD_S = 90.0
OVERLOAD_GROWTH_MB = 100
BROKER_QUEUE_S = 12  # of every gateway's signal: twice what it sends before an answer is overdue
MB_A_PATIENT_SECOND = 800e-6


@dataclass
class Outcome:
    fault: str
    events: list[Event]
    unwatched_s: float = 0.0
    system_alarms: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


class Onlooker:
    """Follows the findings, to know how long any patient went without a live report."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka, self._stop = kafka, threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._follow()), daemon=True)
        self.seen: dict[str, float] = {}
        self.longest_s = 0.0

    def all_seen_since(self, moment: float, patients: int) -> bool:
        return sum(at > moment for at in list(self.seen.values())) == patients

    async def _follow(self) -> None:
        async with KafkaLog(self._kafka).source([Topic.FINDINGS], None) as source:
            while not self._stop.is_set():
                for record in await source.poll(0.2):
                    try:
                        findings = decode(record.payload, Findings)
                    except BadMessage:
                        continue
                    now = time.time()
                    # Working off a queue is not yet watching.
                    for report in findings.reports if not findings.late else ():
                        if now - report.time_us / 1e6 < 3.0:
                            self.longest_s = max(self.longest_s, now - self.seen.get(report.patient, now))
                            self.seen[report.patient] = now

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()


def kill_service(name: str) -> Callable[[Rig], None]:
    def fault(rig: Rig) -> None:
        rig.cluster.services[name].kill()
        time.sleep(DOWN_S)
        rig.cluster.start(name)

    return fault


def kill_server(name: str) -> Callable[[Rig], None]:
    def fault(rig: Rig) -> None:
        rig.servers[name].kill()
        time.sleep(DOWN_S)
        rig.servers[name].start()

    return fault


def add_worker(rig: Rig) -> None:
    rig.cluster.start("worker-2")


def kill_one_worker(rig: Rig) -> None:
    rig.cluster.services["worker"].kill()
    time.sleep(HANDOVER_S + 5)
    rig.cluster.start("worker")


def freeze_one_worker(rig: Rig) -> None:
    rig.cluster.services["worker"].send(signal.SIGSTOP)
    time.sleep(HANDOVER_S + 5)
    rig.cluster.services["worker"].send(signal.SIGCONT)


def remove_worker(rig: Rig) -> None:
    rig.cluster.services.pop("worker-2").stop()


def restart_everything(rig: Rig) -> None:
    for service in rig.cluster.services.values():
        service.kill()
    for server in rig.servers.values():
        server.kill()
    rig.cluster.start(wait=False)
    for server in rig.servers.values():
        server.start()


def refuse_writes(rig: Rig) -> None:
    others = (
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid <> pg_backend_pid() AND datname IS NOT NULL"
    )
    with connect(rig.cluster.database_url) as connection:
        for read_only in ("on", "off"):
            connection.execute(f"ALTER SYSTEM SET default_transaction_read_only = {read_only}".encode())
            connection.execute("SELECT pg_reload_conf()")
            if read_only == "on":
                connection.execute(others)
                time.sleep(3 * DOWN_S)


def send_poison(rig: Rig) -> None:
    async def to_kafka() -> None:
        async with KafkaLog(rig.cluster.kafka).sink() as sink:
            await sink.send([Record(topic, n, b"\x81\xa4type") for topic in Topic for n in range(PARTITIONS)])

    asyncio.run(to_kafka())
    link = MqttLink(rig.mosquitto.settings, "poisoner")
    link.start([], print)
    wait_for(lambda: link.publish(Channel.LIVE.topic("poisoner"), b"\xff" * 1_000_000), "the broker")
    wait_for(lambda: not link.unsent, "the poison to leave")
    link.stop()


def starve(name: str) -> Callable[[Rig], None]:
    """The service gets too little time, and then hardly any."""

    def fault(rig: Rig) -> None:
        service, began = rig.cluster.services[name], time.time()
        before_mb, peak_mb = _memory_mb(rig), (0.0, 0.0)
        while time.time() < began + OVERLOAD_S:
            service.send(signal.SIGSTOP)
            time.sleep(1.0)
            services_mb, broker_mb = _memory_mb(rig)
            peak_mb = max(peak_mb[0], services_mb), max(peak_mb[1], broker_mb)
            service.send(signal.SIGCONT)
            time.sleep(0.012 if time.time() < began + OVERLOAD_S / 2 else 0.004)
        services_mb, broker_mb = (peak - before for peak, before in zip(peak_mb, before_mb, strict=True))
        say(f"         the services grew by {services_mb:.0f} MB, and Mosquitto by {broker_mb:.1f} MB")
        if services_mb > OVERLOAD_GROWTH_MB or broker_mb > BROKER_QUEUE_S * rig.patients * MB_A_PATIENT_SECOND:
            raise AssertionError(f"the services grew by {services_mb:.0f} MB, and Mosquitto by {broker_mb:.0f} MB")
        calls = rig.cluster.receiver.matching()
        if not any(call.at > began and call.data["kind"] in ("overload", "not_analysed") for call in calls):
            raise AssertionError("the overload raised no alarm")

    return fault


def _memory_mb(rig: Rig) -> tuple[float, float]:
    services = rig.cluster.services.values()
    return sum(usage(service.pid).memory_mb for service in services), usage(rig.mosquitto.pid or 0).memory_mb


FAULTS: dict[str, Callable[[Rig], None]] = {
    "poison": send_poison,
    **{f"kill-{name}": kill_service(name) for name in SERVICES},
    "add-worker": add_worker,
    "kill-one-of-two-workers": kill_one_worker,
    "freeze-one-of-two-workers": freeze_one_worker,
    "remove-worker": remove_worker,
    **{f"kill-{name}": kill_server(name) for name in ("mosquitto", "kafka", "timescaledb")},
    "refuse-writes": refuse_writes,
    "restart-everything": restart_everything,
    **{f"overload-{name}": starve(name) for name in ("worker", "ingest")},
}
HANDOVERS = {"add-worker", "kill-one-of-two-workers", "freeze-one-of-two-workers", "remove-worker"}


def run_faults(names: list[str], patients: int, logs: Path) -> tuple[list[Outcome], list[str]]:
    """Each fault's outcome, and the problems that belong to the run as a whole."""
    signals, outcomes = Signals(QUIET_RECORDS), []
    with (
        running_rig(patients, PARTITIONS, logs) as rig,
        Onlooker(rig.cluster.kafka) as onlooker,
        Generator(rig.mosquitto.settings, signals, patients, 50, 0.25, LONGEST_RUN_S) as generator,
    ):
        wait_for(lambda: generator.played_s > 12, "the analysis to settle")
        for name in names:
            _clear_system_alarms(rig)
            say(f"{generator.played_s:5.0f} s: {name}")
            outcomes.append(_suffer(name, rig, generator, signals, onlooker))
        generator.finish()
        wait_for(lambda: generator.finished, "the generator to finish")
        surplus = rig.wait_until_stored(generator, 120) - patients * generator.samples_each
        problems = [f"{surplus:+} samples stored"] if surplus else []
        if differing := rig.differing(generator, signals, range(patients)):
            problems.append(f"the samples of {len(differing)} patients differ, first {differing[0]}")
        problems += [f"false alarm: {call.data['summary']}" for call in rig.unplanted_alarms(signals)]
        for outcome in outcomes:
            for event in outcome.events:
                ids = {call.data["id"] for call in rig.answers(event) if call.data["kind"] == event.kind}
                if len(ids) > 1 or not rig.answers(event):
                    outcome.problems.append(f"{len(ids)} alarms for the {event.kind} of patient {event.patient}")
    return outcomes, problems


def _suffer(name: str, rig: Rig, generator: Generator, signals: Signals, onlooker: Onlooker) -> Outcome:
    first, start_s = len(signals.events), generator.played_s + 1
    apart_s = OVERLOAD_S / EVENTS_PER_FAULT if name.startswith("overload") else 0
    outcome = Outcome(name, [signals.plant(first + n, start_s + n * apart_s) for n in range(EVENTS_PER_FAULT)])
    wait_for(lambda: generator.played_s > start_s + LEAD_S, "the events to begin")
    began, onlooker.longest_s, alerting = time.time(), 0.0, rig.cluster.services["alerting"]
    try:
        FAULTS[name](rig)
        rig.cluster.wait_until_healthy(*rig.cluster.services)
        mended = time.time()
        wait_for(lambda: onlooker.all_seen_since(mended + 1, rig.patients), "every patient to be watched again")
        wait_for(lambda: generator.played_s > start_s + EVENT_S / 2, "the events to be decided")
        wait_for(lambda: all(map(rig.answers, outcome.events)), "the planted events to alarm", 60)
    except (AssertionError, TimeoutError) as problem:
        outcome.problems.append(str(problem))
    outcome.unwatched_s = onlooker.longest_s
    calls = rig.cluster.receiver.matching()
    others = [call.data for call in calls if call.at > began and call.data["category"] != "clinical"]
    outcome.system_alarms = sorted({alarm["kind"] for alarm in others})
    if blamed := [alarm["kind"] for alarm in others if alarm["patient_id"]]:
        outcome.problems.append(f"{len(blamed)} patients' sensors were blamed, first with {blamed[0]}")
    # While alerting is itself down or starting, only the missing heartbeat can tell of it.
    if outcome.unwatched_s > WATCHDOG_S and not others and rig.cluster.services["alerting"] is alerting:
        outcome.problems.append("patients went unwatched in silence")
    return outcome


def _clear_system_alarms(rig: Rig) -> None:
    """One that stayed open would speak for the next fault too."""

    def none_open() -> bool:
        with connect(rig.cluster.database_url) as connection:
            found = connection.execute(
                "SELECT id FROM alarms WHERE resolved_at IS NULL AND patient_id IS NULL"
            ).fetchall()
            for (alarm_id,) in found:
                with contextlib.suppress(Refused):  # it has just been resolved
                    acknowledge(connection, alarm_id, "fault run")
        return not found

    wait_for(none_open, "the system's alarms to end", 120, 1.0)


@click.command()
@click.argument("faults", nargs=-1, type=click.Choice(list(FAULTS)))
@click.option("--patients", type=click.IntRange(200, 20_000), default=500, show_default=True)
def main(faults: tuple[str, ...], patients: int) -> None:
    """Runs FAULTS in turn, or all of them, in about ten minutes. Those with two workers follow add-worker."""
    configure_logging("error")  # our own Kafka client would report every retry
    outcomes, problems = run_faults(list(faults or FAULTS), patients, Path("build/faults-logs"))
    print("| Fault | Longest without live analysis | System alarms | Problems |\n|---|---|---|---|")
    for each in outcomes:
        if each.fault in HANDOVERS and each.unwatched_s > HANDOVER_S:
            each.problems.append(f"the handover took over {HANDOVER_S:.0f} s")
        alarms = ", ".join(f"`{kind}`" for kind in each.system_alarms) or "none"
        print(f"| {each.fault} | {each.unwatched_s:.0f} s | {alarms} | {'; '.join(each.problems) or 'none'} |")
    print("\n" + "\n".join(problems or ["Every sample was stored exactly once, and no clinical alarm was false."]))
    raise SystemExit(bool(problems) or any(each.problems for each in outcomes))


if __name__ == "__main__":
    main()
