"""`make loadtest`: many patients' ECG through real servers and every service, in real time."""

import collections
import contextlib
import json
import os
import time
from pathlib import Path
from typing import Any

import click
import numpy as np
import psutil

from loadtest.generator import Generator, patient_id
from loadtest.processes import wait_for
from loadtest.rig import Rig, running_rig, say
from loadtest.signals import EVENT_S, Signals
from loadtest.usage import Usage, usage

WARM_UP_S = 20  # before the first event, and left out of the figures for CPU
PARTITIONS = 8
MOST_EVENTS = 300
SAMPLE_EVERY_S = 10.0
COMPARED_PATIENTS = 100
TARGET_DELAY_S = 2.0
TABLES = ("waveform_blocks", "beat_blocks", "trends")

Sample = tuple[float, dict[str, Usage]]


@click.command()
@click.option("--patients", type=click.IntRange(1, 50_000), default=5000, show_default=True)
@click.option("--seconds", type=click.IntRange(60, 7200), default=300, show_default=True)
@click.option("--per-gateway", type=click.IntRange(1, 1000), default=50, show_default=True, help="1 is the home shape.")
@click.option("--tick", type=click.FloatRange(0.05, 2), default=0.25, show_default=True, help="The gateways' tick.")
@click.option("--workers", type=click.IntRange(1, PARTITIONS), default=1, show_default=True)
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), default="build/loadtest.json", show_default=True
)
def main(patients: int, seconds: int, per_gateway: int, tick: float, workers: int, out: Path) -> None:
    """Ends with status 1 if a sample is lost, an event is missed, or the delay's p99 is over 2 s."""
    signals = Signals()
    events = min(MOST_EVENTS, patients, seconds)
    for number, start_s in enumerate(np.linspace(WARM_UP_S, seconds - EVENT_S, events).tolist()):
        signals.plant(number * patients // events, start_s)
    say(f"Starting the servers and services for {patients} patients; the ECG is {signals.origin}")
    with (
        running_rig(patients, PARTITIONS, out.parent / "loadtest-logs", workers) as rig,
        Generator(rig.mosquitto.settings, signals, patients, per_gateway, tick, seconds) as generator,
    ):
        psutil.cpu_times_percent()
        samples = _watch(rig, generator)
        stolen = psutil.cpu_times_percent().steal  # tells a busy host from a slow system
        said = collections.Counter(
            call.data["kind"] for call in rig.cluster.receiver.matching() if call.data["category"] != "clinical"
        )
        delays = _delays(rig, generator, signals)
        result = {
            "patients": patients,
            "seconds": seconds,
            "patients_per_gateway": per_gateway,
            "tick_s": tick,
            "workers": workers,
            "ecg": signals.origin,
            "cores": os.cpu_count(),
            "cpu_percent_stolen_by_host": stolen,
            "samples_sent": patients * generator.samples_each,
            "samples_stored": rig.wait_until_stored(generator, 120),
            "patients_read_back_unequal": rig.differing(
                generator, signals, range(0, patients, max(1, patients // COMPARED_PATIENTS))
            ),
            "events_planted": events,
            "events_missed": sum(not rig.answers(event) for event in signals.events.values()),
            "unplanted_clinical_alarms": collections.Counter(
                call.data["kind"] for call in rig.unplanted_alarms(signals)
            ),
            "technical_alarms": said,
            **{
                f"alarm_delay_{name}_s": _rank(delays, share)
                for name, share in [("p50", 50), ("p99", 99), ("max", 100)]
            },
            "generator_worst_lateness_s": round(generator.worst_lateness_s, 3),
            "generator_fell_behind": generator.worst_lateness_s > 1.0,
            **_lag(rig, generator),
            **_storage(rig, seconds),
            "processes": _costs(samples),
        }
    out.write_text(json.dumps(result, indent=2) + "\n")
    print(out.read_text(), end="")
    whole = result["samples_sent"] == result["samples_stored"] and not result["patients_read_back_unequal"]
    raise SystemExit(not whole or bool(result["events_missed"]) or (_rank(delays, 99) or 0) > TARGET_DELAY_S)


def _watch(rig: Rig, generator: Generator) -> list[Sample]:
    pids = {name: each.pid or 0 for name, each in rig.servers.items()}
    pids |= {name: each.pid for name, each in rig.cluster.services.items()}
    samples: list[Sample] = []
    time.sleep(WARM_UP_S)
    while not generator.finished:
        used = {name: usage(pid) for name, pid in pids.items()}
        used["generator"] = usage(os.getpid(), children=False)
        samples.append((time.monotonic(), used))
        lag_s = rig.cluster.metrics("alerting")["heartward_findings_lag_seconds"]
        say(f"{generator.played_s:5.0f} s: lag {lag_s:.2f} s, {len(rig.cluster.receiver.matching())} alarms")
        time.sleep(SAMPLE_EVERY_S)
    return samples


def _delays(rig: Rig, generator: Generator, signals: Signals) -> list[float]:
    """From when the deciding sample was due to be sent, to the first webhook that answers the event."""
    rig.wait_until_stored(generator, 120)
    events = signals.events.values()
    # An overloaded worker is still behind when the samples are stored, and the episodes are stored last.
    with contextlib.suppress(TimeoutError):
        wait_for(lambda: all(map(rig.answers, events)), "the last alarms", 60, 1.0)
    firsts = {event.patient: calls[0] for event in events if (calls := rig.answers(event))}

    def delays() -> list[float] | None:
        rows = rig.query("SELECT patient_id, kind, to_us(min(raised_at)) FROM episodes GROUP BY 1, 2")
        decided = {(patient, kind): raised_us for patient, kind, raised_us in rows}
        with contextlib.suppress(KeyError):
            return [
                call.at - generator.due_s(patient, decided[patient_id(patient), call.data["kind"]])
                for patient, call in firsts.items()
            ]
        return None

    return wait_for(delays, "the episodes to be stored", 120, 1.0) if firsts else []


def _rank(values: list[float], percent: int) -> float | None:
    return round(float(np.percentile(values, percent, method="higher")), 3) if values else None


def _lag(rig: Rig, generator: Generator) -> dict[str, float | None]:
    """Alerting's worst lag in each ten seconds; the median of those in the run's first and last thirds."""
    rows = rig.query(
        "SELECT value FROM pipeline_metrics WHERE service = 'alerting' AND name = 'lag_s'"
        " AND measured_at BETWEEN to_timestamp(%s) AND to_timestamp(%s) ORDER BY measured_at",
        generator.start_s + WARM_UP_S,
        generator.start_s + generator.played_s,
    )
    lags, third = [value for (value,) in rows], max(1, len(rows) // 3)
    return {"lag_early_s": _rank(lags[:third], 50), "lag_late_s": _rank(lags[-third:], 50)}


def _storage(rig: Rig, seconds: int) -> dict[str, Any]:
    sizes = {table: rig.query("SELECT hypertable_size(%s)", table)[0][0] for table in TABLES}
    days = rig.patients * seconds / 86_400
    return {
        "bytes_per_sample": round(sizes["waveform_blocks"] / max(1, rig.samples_stored()), 3),
        "megabytes_per_patient_day": {table: round(size / days / 1e6, 2) for table, size in sizes.items()},
    }


def _costs(samples: list[Sample]) -> dict[str, dict[str, Any]]:
    (first_s, first), (last_s, last), third = samples[0], samples[-1], max(1, len(samples) // 3)
    return {
        name: {
            "cpu_percent_of_a_core": round(100 * (last[name].cpu_s - first[name].cpu_s) / (last_s - first_s), 1),
            "peak_mb_early": round(max(used[name].memory_mb for _, used in samples[:third])),
            "peak_mb_late": round(max(used[name].memory_mb for _, used in samples[-third:])),
            "median_mb_by_sixths": [
                round(float(np.median(sixth)))
                for sixth in np.array_split([used[name].memory_mb for _, used in samples], 6)
                if len(sixth)
            ],
        }
        for name in first
    }


if __name__ == "__main__":
    main()
