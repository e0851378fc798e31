"""A slope detector with rate, asystole, VF and gap rules, on the first lead."""

from typing import Any

import numpy as np
from numba import njit

from heartward.ecg.results import ASYSTOLE, BRADY, EXTREME_BRADY, EXTREME_TACHY, GAP, KINDS, TACHY, VF

_NUMBERS = "fs fast slow base energy level peak peak_t last_t rr silent_s missing_s run_s analysed_s busy mean top"
STATE = np.dtype(
    [(name, "f8") for name in _NUMBERS.split()]
    + [("leads", "i8"), ("count", "i8"), ("beats", "i8"), ("open", "u1", len(KINDS))]
    + [("start", "f8", len(KINDS)), ("raised", "f8", len(KINDS))],
    align=True,
)


@njit(cache=True, nogil=True)
def _set(s: Any, slot: int, kind: int, holds: bool, since: float, changes: Any, used: Any) -> None:
    if holds != s.open[kind] and used[1] < len(changes):
        now = s.count / s.fs
        s.open[kind] = holds
        if holds:
            s.start[kind], s.raised[kind] = max(since, 0.0), now
        row = changes[used[1]]
        row.slot, row.kind, row.start, row.raised = slot, kind, s.start[kind], s.raised[kind]
        row.end = np.nan if holds else now
        used[1] += 1


@njit(cache=True, nogil=True)
def push(states: Any, blocks: Any, samples: Any, beats: Any, changes: Any, used: Any) -> None:
    for block in blocks:
        if block.pleth_fs:
            continue
        slot = block.slot
        s = states[slot]
        dt = 1 / s.fs
        skipped = max(0, round(block.start_s * s.fs) - s.count)
        s.count += skipped
        s.missing_s += skipped * dt
        for i in range(block.count):
            x = samples[block.offset + i * s.leads]
            t = s.count * dt
            s.count += 1
            if s.missing_s > 0.25:
                _set(s, slot, GAP, True, t - s.missing_s, changes, used)
            if not np.isfinite(x):
                s.missing_s += dt
                continue
            if s.missing_s > 0.25 or s.analysed_s == 0:
                _set(s, slot, GAP, False, t, changes, used)
                s.fast = s.slow = s.base = x
                s.last_t = s.run_s = 0
            s.missing_s = 0
            s.run_s += dt
            s.analysed_s += dt
            s.silent_s += dt
            s.fast += (x - s.fast) * dt / (dt + 0.008)
            s.slow += (s.fast - s.slow) * dt / (dt + 0.015)
            s.base += (x - s.base) * dt / 0.15
            s.energy += (abs(s.fast - s.slow) - s.energy) * dt / 0.04
            s.level -= s.level * dt / 3
            s.mean += (s.energy - s.mean) * dt
            s.top = max(s.energy, s.top - s.top * dt / 2)
            if s.energy > max(s.peak, 0.55 * s.level, 0.015):
                s.peak, s.peak_t = s.energy, t
            if s.peak and t - s.peak_t > 0.2:
                rr = s.peak_t - s.last_t if s.last_t else 0.0
                if rr:
                    s.rr = s.rr + (rr - s.rr) / 4 if s.rr else rr
                if not s.open[VF] and used[0] < len(beats):
                    row = beats[used[0]]
                    row.slot, row.t, row.label, row.rr_s = slot, max(s.peak_t - 0.03, 0.0), 0, rr
                    row.qrs_s, row.q_s, row.s_s = 0.09, 0.03, 0.03
                    used[0] += 1
                    s.beats += 1
                s.level += (s.peak - s.level) / 2
                s.last_t, s.peak, s.silent_s = s.peak_t, 0, 0
            if s.count % 25 == 0:
                restless = s.mean > 0.55 * s.top and s.mean > 0.015
                s.busy = min(max(s.busy + (25 * dt if restless else -25 * dt), 0.0), 5.0)
                _set(s, slot, VF, s.busy > (0 if s.open[VF] else 3.5), t - 4, changes, used)
                _set(s, slot, ASYSTOLE, s.silent_s > 4.2, t - s.silent_s, changes, used)
                rate = 60 / s.rr if s.rr and s.beats > 5 and not (s.open[VF] or s.open[ASYSTOLE]) else np.nan
                for kind, limit in ((BRADY, 50), (EXTREME_BRADY, 40)):
                    _set(s, slot, kind, rate < limit + 3 * s.open[kind], t - 5 * s.rr, changes, used)
                for kind, limit in ((TACHY, 120), (EXTREME_TACHY, 140)):
                    _set(s, slot, kind, rate > limit - 5 * s.open[kind], t - 5 * s.rr, changes, used)
