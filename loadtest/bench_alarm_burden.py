"""Audible alarms per patient-day on the reference recordings, through the worker's analysis and alerting's own rules.

An audible alarm is one of high or medium priority that calls somebody. Each is acknowledged after 30 s. The peer is a
monitor with the same analysis that sounds for every episode of those kinds.
"""

import os
import sys
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

import numpy as np

from heartward.alarms.board import Board
from heartward.alarms.judge import Judge
from heartward.alarms.kinds import KINDS
from heartward.alarms.lifecycle import Timing
from heartward.alarms.routing import Directory
from heartward.analysis.monitor import Monitor
from heartward.messages.findings import Findings
from heartward.messages.readings import COUNT, MISSING, Waveform
from heartward.recordings import open_recording
from heartward.store.database import from_us

DS2 = "100 103 105 111 113 117 121 123 200 202 210 212 213 214 219 221 222 228 231 232 233 234"
SETS = {
    "`mitdb` DS2 (arrhythmia)": ("mitdb", DS2.split()),
    "`svdb` (supraventricular)": ("svdb", None),
    "`vfdb` (malignant ventricular)": ("vfdb", None),
    "`nstdb` (added noise)": ("nstdb", None),
}
SECOND_US, START_US = 1_000_000, 1_780_000_000_000_000
SCALE_MV = 0.001
ANSWER_AFTER = timedelta(seconds=30)


def seconds_of(path: Path) -> Iterator[Waveform]:
    with open_recording(path) as recording:
        leads = recording.leads()
        values = np.stack([recording.read(lead) for lead in leads], axis=1) / SCALE_MV
    counts = np.nan_to_num(np.clip(np.rint(values), -32767, 32767), nan=MISSING).astype(COUNT)
    step, name = round(leads[0].fs), path.stem
    for second in range(len(counts) // step):
        start_us, piece = START_US + second * SECOND_US, counts[second * step : (second + 1) * step].tobytes()
        yield Waveform(name, "ecg", start_us, start_us + SECOND_US, step, len(leads), SCALE_MV, 0, piece, False, name)


def play(paths: list[Path]) -> list[str]:
    monitor, judge, board = Monitor(), Judge(), Board([], Directory(), Timing())
    streams, seconds, episodes = [seconds_of(path) for path in paths], 0, set()
    while waveforms := [waveform for stream in streams if (waveform := next(stream, None))]:
        seconds += len(waveforms)
        reports, now = monitor.analyse(waveforms), from_us(waveforms[0].end_us)
        episodes |= {(each.patient, held.kind, held.start_us) for each in reports for held in each.conditions}
        board.observe(judge.judge(Findings(False, waveforms[0].end_us, reports, [])), now)
        board.tick(board.due(now), now)
        for alarm in board.alarms.values():
            if alarm.sounding and now - alarm.raised_at >= ANSWER_AFTER:
                board.acknowledge(alarm, "nurse", now)
    days = seconds / 86_400
    audible = [alarm for alarm in board.alarms.values() if alarm.announced and alarm.priority != "low"]
    naive = sum(kind in KINDS and KINDS[kind].priority != "low" for _, kind, _ in episodes)
    counts = (naive, len(audible), sum(alarm.priority == "high" for alarm in audible))
    commonest = ", ".join(f"{kind} {n}" for kind, n in Counter(alarm.kind for alarm in audible).most_common(3))
    quiet = len(paths) - len({alarm.patient_id for alarm in audible})
    return [f"{24 * days:.1f}", *(f"{n / days:.0f}" for n in counts), f"{quiet} of {len(paths)}", commonest]


def main() -> None:
    data = Path(os.environ.get("HEARTWARD_DATA", "data"))
    if not (data / "mitdb").is_dir():
        sys.exit(f"there are no recordings in {data}; run `make data`, or set HEARTWARD_DATA")
    print("| Recordings | Hours | Every episode | Audible | Of those, high | Silent records | Commonest (count) |")
    print("|---" * 7 + "|")
    for title, (folder, names) in SETS.items():
        # The names that start with a letter are nstdb's pure noise, which is no patient.
        paths = [path for path in sorted((data / folder).glob("[0-9]*.hea")) if not names or path.stem in names]
        if paths:
            print(f"| {title} | {' | '.join(play(paths))} |", flush=True)


if __name__ == "__main__":
    main()
