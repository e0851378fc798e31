"""Heart rate, its variability and baseline, and running totals."""

import math

import numpy as np

from heartward.ecg.compiled import Record, kernel
from heartward.ecg.conditioning import STEP_S
from heartward.ecg.lethal import NOISY, SETTLED_S
from heartward.ecg.results import AF, ASYSTOLE, NORMAL, SUPRAVENTRICULAR, VENTRICULAR, VF
from heartward.ecg.rhythm import mean_rate

BIN_S = 10
BINS = 30  # variability is over five minutes
FEWEST_INTERVALS = 30
RATE_INTERVALS = 8
STALE_S = 6.0  # by then asystole has been called
BASELINE_AFTER_S = 300.0
BASELINE_MEMORY_S = 6 * 3600.0

# Sums over one bin: normal-to-normal intervals, their successive differences, and V beats.
INTERVALS, SUM, SQUARES, DIFFERENCES, DIFFERENCE_SQUARES, V_BEATS = range(6)

FIELDS = [
    ("bins", "f8", (BINS, 6)),
    ("bin", "i8"),
    ("was_normal", "u1"),
    ("last_normal_rr_s", "f8"),
    ("baseline_s", "f8"),
    ("baseline_bpm", "f8"),
    ("analysed_s", "f8"),
    ("noise_s", "f8"),
    ("af_s", "f8"),
    ("beats", "i8"),
    ("s_beats", "i8"),
    ("v_beats", "i8"),
]


@kernel
def count_step(patient: Record) -> None:
    present = int(patient.now / BIN_S)
    for index in range(max(patient.bin, present - BINS) + 1, present + 1):
        for k in range(V_BEATS + 1):
            patient.bins[index % BINS, k] = 0
    patient.bin = present
    if patient.visible:
        patient.analysed_s += STEP_S
        patient.noise_s += STEP_S * (patient.noise > NOISY)
        patient.af_s += STEP_S * patient.holds[AF]


@kernel
def count_beat(patient: Record) -> None:
    label, rr_s, sums = patient.beat_label, patient.beat_rr_s, patient.bins[patient.bin % BINS]
    patient.beats += 1
    patient.s_beats += label == SUPRAVENTRICULAR
    patient.v_beats += label == VENTRICULAR
    sums[V_BEATS] += label == VENTRICULAR
    is_normal = label == NORMAL and patient.beat_noise < NOISY
    if not (is_normal and patient.was_normal and 0 < rr_s < min(2.5, 1.7 * patient.usual_rr_s)):
        rr_s = 0.0
    if rr_s:
        patient.baseline_s = min(patient.baseline_s + rr_s, BASELINE_MEMORY_S)
        patient.baseline_bpm += rr_s / patient.baseline_s * (60 / rr_s - patient.baseline_bpm)
    if rr_s and not patient.holds[AF]:
        sums[INTERVALS] += 1
        sums[SUM] += rr_s
        sums[SQUARES] += rr_s**2
        if patient.last_normal_rr_s:
            sums[DIFFERENCES] += 1
            sums[DIFFERENCE_SQUARES] += (rr_s - patient.last_normal_rr_s) ** 2
    patient.was_normal, patient.last_normal_rr_s = is_normal, rr_s


@kernel
def _total(patient: Record, column: int, bins: int) -> float:
    total = 0.0
    for back in range(bins):
        total += patient.bins[(patient.bin - back) % BINS, column]
    return total


@kernel
def report(patient: Record, row: Record) -> None:
    row.t = patient.count / patient.fs
    row.settled = patient.settling_s >= SETTLED_S
    row.heart_rate = np.nan
    if patient.holds[ASYSTOLE] and patient.visible:
        row.heart_rate = 0
    elif patient.rate_count >= 2 and row.t - patient.beat_t < STALE_S and not patient.holds[VF]:
        row.heart_rate = mean_rate(patient, min(patient.rate_count, RATE_INTERVALS))[0]
    row.quality = 1 - patient.noise
    minute = 60 // BIN_S
    oldest = patient.bins[(patient.bin - minute) % BINS, V_BEATS] * (patient.bin + 1 - patient.now / BIN_S)
    row.v_per_minute = _total(patient, V_BEATS, minute) + max(oldest, 0.0)
    row.baseline_bpm = patient.baseline_bpm if patient.baseline_s >= BASELINE_AFTER_S else np.nan
    count, differences = _total(patient, INTERVALS, BINS), _total(patient, DIFFERENCES, BINS)
    row.sdnn_ms = row.rmssd_ms = np.nan
    if differences >= FEWEST_INTERVALS:
        spread = _total(patient, SQUARES, BINS) - _total(patient, SUM, BINS) ** 2 / count
        row.sdnn_ms = 1000 * math.sqrt(max(spread, 0.0) / (count - 1))
        row.rmssd_ms = 1000 * math.sqrt(_total(patient, DIFFERENCE_SQUARES, BINS) / differences)
    row.analysed_s, row.noise_s, row.af_s = patient.analysed_s, patient.noise_s, patient.af_s
    row.beats, row.s_beats, row.v_beats = patient.beats, patient.s_beats, patient.v_beats
