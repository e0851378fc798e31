"""ECG strips as SVG, for the page that must work without scripts. Lengths are in millimetres of ECG paper."""

from dataclasses import dataclass

import numpy as np

from heartward.store.beats import read_beats
from heartward.store.database import Connection
from heartward.store.waveforms import read_waveforms

MM_PER_S, MM_PER_MV = 25, 10
# Short rows stay readable on a phone.
ROW_US = 4_000_000
WIDTH_MM, HEIGHT_MM = MM_PER_S * ROW_US // 10**6, 30


@dataclass(frozen=True)
class Row:
    start_us: int
    path: str  # empty where there is no signal
    beats: list[tuple[float, str]]


def strip_rows(connection: Connection, wearer: str, start_us: int, rows: int) -> list[Row]:
    return [_row(connection, wearer, start_us + row * ROW_US) for row in range(rows)]


def _row(connection: Connection, wearer: str, start_us: int) -> Row:
    def across(time_us: int) -> float:
        return (time_us - start_us) * MM_PER_S / 1e6

    runs = list(read_waveforms(connection, wearer, "ecg", start_us, start_us + ROW_US))
    leads = [run.as_values()[:, 0] for run in runs]
    present = np.concatenate([np.empty(0), *(values[np.isfinite(values)] for values in leads)])
    if not len(present):
        return Row(start_us, "", [])
    middle = (np.median(present) + (present.min() + present.max()) / 2) / 2
    steps, drawn_until_us, pen_down = [], 0, False
    for run, values in zip(runs, leads, strict=True):
        pen_down = pen_down and abs(run.start_us - drawn_until_us) <= run.slack_us
        places = np.linspace(across(run.start_us), across(run.end_us), len(values), endpoint=False)
        for x, y in zip(places, HEIGHT_MM / 2 + 1 - (values - middle) * MM_PER_MV, strict=True):
            if np.isfinite(y):
                steps.append(f"{'L' if pen_down else 'M'}{x:.2f} {y:.1f}")
            pen_down = bool(np.isfinite(y))
        drawn_until_us = run.end_us
    beats = read_beats(connection, wearer, start_us, start_us + ROW_US).tolist()
    return Row(start_us, "".join(steps), [(round(across(at), 1), label.decode("latin-1")) for at, label, *_ in beats])
