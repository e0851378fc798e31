"""Atrial fibrillation: intervals that follow no pattern, and no P wave that repeats."""

import math

import numpy as np

from heartward.ecg.compiled import Floats, Record, clip, kernel, ranked, sigmoid
from heartward.ecg.episodes import begin, finish
from heartward.ecg.perceptron import INPUTS, judge
from heartward.ecg.results import AF, NORMAL, SUPRAVENTRICULAR

WINDOW = 32  # intervals
FEWEST = 12
EVERY = 4
LAG = 24  # intervals from a change of rhythm until the evidence turns
DOUBT = 1.5  # logits; AF is rarer in life than in training
ENOUGH = 6.0  # summed logits
P_NEUTRAL = 0.52  # P waves that agree better than this speak against AF,
P_WEIGHT = 12.0  # by so many logits for each unit
TOLERANCES = np.array([0.015, 0.04, 0.1], np.float32)

FIELDS = [
    ("af_intervals", "f4", WINDOW),  # logarithms, the newest last
    ("af_times", "f8", WINDOW),
    ("af_count", "i8"),
    ("af_usable", "u1"),  # the last beat may start an interval
    ("af_evidence", "f8"),
    ("af_chance", "f4"),
]
SCRATCH = [("steps", "f4", WINDOW)]


@kernel
def describe(intervals: Floats, scratch: Record) -> None:
    """Fills the features from the logarithms of successive intervals."""
    features, steps, count = scratch.features, scratch.steps, len(intervals)
    for k in range(INPUTS):
        features[k] = 0
    used = 0
    for lag in range(1, 5):  # ectopy that repeats every second, third or fourth beat is no AF
        pairs = count - lag
        for k in range(pairs):
            steps[k] = abs(intervals[k + lag] - intervals[k])
        for quarter in range(1, 4 if lag == 1 else 3):
            features[used] = math.log(ranked(steps[:pairs], pairs * quarter // 4) + 0.01)
            used += 1
    for tolerance in TOLERANCES:  # the two counts behind sample entropy
        alike = twice = 0
        for i in range(count - 1):
            for j in range(count - 1):
                near = abs(intervals[i] - intervals[j]) < tolerance
                alike += near
                twice += near & (abs(intervals[i + 1] - intervals[j + 1]) < tolerance)
        features[used] = math.log((alike - count + 2) / count**2 + 0.01)
        features[used + 1] = math.log((twice - count + 2) / count**2 + 0.003)
        used += 2
    middle = ranked(intervals, count // 2)
    features[used] = middle
    for eighth in (1, 2, 6, 7):
        used += 1
        features[used] = ranked(intervals, count * eighth // 8) - middle
    power = carried = rebound = 1e-4
    for k in range(count - 1):
        here, after = clip(intervals[k] - middle, -0.5, 0.5), clip(intervals[k + 1] - middle, -0.5, 0.5)
        power += here * here
        carried += here * after
        rebound += min(here, 0.0) * after  # a pause follows an early beat
    features[used + 1] = carried / power
    features[used + 2] = rebound / power
    features[used + 3] = 0.5 * math.log(power / count)


@kernel
def watch(patient: Record, leads: Record, weights: Record, scratch: Record) -> None:
    """Takes the last beat. Intervals beside a ventricular or doubtful beat say nothing of the atria."""
    label = patient.beat_label
    usable = label in (NORMAL, SUPRAVENTRICULAR) and patient.beat_noise < 0.8
    counts = usable and patient.af_usable and 0 < patient.beat_rr_s < 3
    patient.af_usable = usable
    if not counts:
        return
    intervals = patient.af_intervals
    for k in range(WINDOW - 1):
        intervals[k] = intervals[k + 1]
    intervals[WINDOW - 1] = math.log(patient.beat_rr_s)
    patient.af_times[patient.af_count % WINDOW] = patient.beat_t
    patient.af_count += 1
    if patient.af_count < FEWEST or patient.af_count % EVERY:
        return
    if patient.unrest < 0.012 and patient.af_evidence == 0 and patient.af_chance < 0.02:
        return  # too steady to be worth a closer look
    describe(intervals[WINDOW - min(patient.af_count, WINDOW) :], scratch)
    judge(weights, scratch)
    agreement = 0.0
    for lead in leads:
        agreement = max(agreement, lead.p_agreement * lead.visible)
    odds = clip(scratch.verdict[0], -6.0, 4.0) + clip(P_WEIGHT * (P_NEUTRAL - agreement), -8.0, 1.0)
    patient.af_chance += 0.5 * (sigmoid(odds) - patient.af_chance)
    patient.af_evidence = clip(patient.af_evidence + clip(odds - DOUBT, -2.5, 2.5), 0.0, ENOUGH + 2)
    turned = patient.af_times[max(patient.af_count - LAG, 0) % WINDOW]
    if patient.af_evidence >= ENOUGH:
        begin(patient, AF, patient.af_times[max(patient.af_count - WINDOW, 0) % WINDOW])
    elif patient.af_evidence == 0:
        finish(patient, AF, turned)
