"""Pulses in the pleth, and whether they are good enough to overrule the ECG.

A good pulse has the shape and size of those before it and keeps their time. Noise may pass for one, but not for
several in a row. Each pulse carries the time at which it was known, so that a pleth which runs ahead of the ECG
changes nothing.
"""

import math

from heartward.ecg.compiled import Floats, Record, exact_kernel, kernel

HZ = 50
RING = 64
SHAPE = 20  # slopes around the steepest rise
AFTER = 13  # of them come after it, and none of those may be steeper
PULSES = 16
STREAK = 4
LIKENESS = 0.85
STALE_S = 2.6  # a pleth further behind the ECG has stopped
MARGIN_S = 0.1
LONGEST_INTERVAL_S = 2.5

FIELDS = [
    ("pleth_t", "f8"),  # the end of what has come
    ("pleth_count", "i8"),  # grid samples since time 0
    ("pleth_sum", "f8"),
    ("pleth_summed", "i8"),
    ("pleth_run", "i8"),  # grid samples since the last long hole
    ("pleth_hole", "i8"),
    ("pleth_level", "f8"),
    ("pleth_slopes", "f4", RING),
    ("pleth_rise", "f8"),  # fades, and sets the threshold
    ("pulse_shape", "f4", SHAPE),
    ("pulse_size", "f8"),
    ("pulse_lasting_size", "f8"),
    ("pulse_count", "i8"),
    ("pulse_times", "f8", PULSES),
    ("pulse_intervals", "f4", PULSES),  # smoothed
    ("pulse_streaks", "i4", PULSES),  # good pulses in a row up to this one
    ("pulse_since", "f8", PULSES),  # when that streak began
]


@exact_kernel
def take(patient: Record, samples: Floats, fs: float, start_s: float) -> None:
    for i in range(len(samples)):
        place = math.floor((start_s + i / fs) * HZ + 1e-4)
        if place - patient.pleth_count > HZ:
            patient.pleth_count, patient.pleth_run, patient.pleth_summed, patient.pleth_sum = place, 0, 0, 0.0
        while patient.pleth_count < place:
            _advance(patient)
        if abs(samples[i]) < 1e15:
            patient.pleth_sum += samples[i]
            patient.pleth_summed += 1
    if len(samples):
        patient.pleth_t = start_s + len(samples) / fs


@kernel
def _advance(patient: Record) -> None:
    slopes, count = patient.pleth_slopes, patient.pleth_count
    patient.pleth_count += 1
    slope = slopes[(count - 1) % RING]
    if patient.pleth_summed:
        level = patient.pleth_sum / patient.pleth_summed
        rise = (level - patient.pleth_level) / (patient.pleth_hole + 1) if patient.pleth_run else 0.0
        slope += 0.35 * (rise - slope)
        patient.pleth_level, patient.pleth_hole, patient.pleth_sum, patient.pleth_summed = level, 0, 0.0, 0
        patient.pleth_run += 1
    else:
        patient.pleth_hole += 1
        if patient.pleth_hole > 0.25 * HZ:
            patient.pleth_run, slope = 0, 0.0
    slopes[count % RING] = slope if abs(slope) > 1e-20 else 0.0
    patient.pleth_rise = max(patient.pleth_rise * (1 - 0.4 / HZ), slope, 1e-20)
    at = count - AFTER
    peak = slopes[at % RING]
    if patient.pleth_run < SHAPE or peak < 0.4 * patient.pleth_rise:
        return
    for away in range(1, AFTER + 1):
        if slopes[(at + away) % RING] > peak or slopes[(at - away) % RING] >= peak:
            return
    _add_pulse(patient, at, float(peak))


@kernel
def _add_pulse(patient: Record, at: int, size: float) -> None:
    shape = patient.pulse_shape
    product = own = usual = 1e-9
    for k in range(SHAPE):
        value = patient.pleth_slopes[(at + AFTER + 1 - SHAPE + k) % RING] / size
        product += value * shape[k]
        own += value * value
        usual += shape[k] ** 2
        shape[k] += 0.25 * (value - shape[k])
    last, new = patient.pulse_count % PULSES, (patient.pulse_count + 1) % PULSES
    t = at / HZ
    interval, expected = min(t - patient.pulse_times[last], 2 * LONGEST_INTERVAL_S), patient.pulse_intervals[last]
    good = (
        product > LIKENESS * math.sqrt(own * usual)
        and 0.5 * patient.pulse_size < size < 2 * patient.pulse_size
        and size > 0.3 * patient.pulse_lasting_size
        and 0.62 * expected < interval < min(1.55 * expected, LONGEST_INTERVAL_S)
    )
    patient.pulse_size += 0.4 * (size - patient.pulse_size)
    if good:
        patient.pulse_lasting_size += 0.05 * (size - patient.pulse_lasting_size)
    else:
        patient.pulse_lasting_size *= 0.99
    patient.pulse_times[new] = t
    patient.pulse_intervals[new] = expected + 0.35 * (interval - expected) if expected else 0.8
    patient.pulse_streaks[new] = min(patient.pulse_streaks[last] + 1, 1000) if good else 0
    patient.pulse_since[new] = patient.pulse_since[last] if good else t
    patient.pulse_count += 1


@kernel
def steady_rate(patient: Record, since: float) -> float:
    """The pulse rate, if the pulse has been good from `since` until now, and otherwise 0."""
    present = min(patient.pleth_t, patient.now - MARGIN_S)
    if patient.now - present > STALE_S:
        return 0.0
    known = present - (AFTER + 2) / HZ
    for back in range(min(PULSES, patient.pulse_count)):
        pulse = (patient.pulse_count - back) % PULSES
        if patient.pulse_times[pulse] <= known:
            interval = patient.pulse_intervals[pulse]
            fresh = known - patient.pulse_times[pulse] < 1.55 * interval
            good = patient.pulse_streaks[pulse] >= STREAK and patient.pulse_since[pulse] <= since
            return float(60 / interval) if fresh and good else 0.0
    return 0.0
