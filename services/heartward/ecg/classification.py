"""Decides whether the oldest candidate is a beat, and of which class, from its shape and its timing.

A candidate waits for the next one, since the pause after a beat says much about it, but never past LABEL_DELAY_S.
"""

import math

import numpy as np

from heartward.ecg import shapes
from heartward.ecg.compiled import Floats, Record, clip, kernel, log_ratio, logit, ranked, sigmoid
from heartward.ecg.conditioning import STEP_S, SWING_LAG, WAVE_HZ, WAVE_STEP, window
from heartward.ecg.detection import LIKELY_CHANCE, QUEUE, SMALL, SMALLEST_BEAT_MV, seconds
from heartward.ecg.network import HEADS, IS_EARLY, IS_NOISE, IS_VENTRICULAR, IS_VENTRICULAR_RUN
from heartward.ecg.perceptron import INPUTS, judge
from heartward.ecg.quality import GAP_S, longest_hole_s
from heartward.ecg.results import AF, FUSION, NORMAL, SUPRAVENTRICULAR, SVT, UNKNOWN, VENTRICULAR
from heartward.ecg.rhythm import SVT_BPM

LABEL_DELAY_S = 2.0
WAIT_S = LABEL_DELAY_S - STEP_S - 0.07  # R may lie a little before the centre
REFRACTORY_S = 0.18
INTERVALS = 16
NOT_A_BEAT = 4  # the classifier's output after N, S, V and F
CLASSES = 5
REJECTED = -1
SURE = 0.93
QRS_REACH_S = 0.06
REGULAR = 0.03  # of an interval; a fast rhythm that is less steady is more likely AF than SVT

# The order of the features: the waveform network's logits, timing, shape.
TIMING = HEADS
TIMING_FEATURES = 30
SHAPE = TIMING + TIMING_FEATURES
LOGIT_LIMIT = 7.0
TRACE = np.dtype([("t", "f8"), ("trust", "f4"), ("features", "f4", INPUTS)], align=True)

FIELDS = [
    ("beat_at", "f8"),  # of the last beat, in wave samples
    ("beat_t", "f8"),
    ("beat_rr_s", "f8"),  # 0 if unknown
    ("beat_chances", "f4", CLASSES),
    ("beat_label", "i8"),
    ("beat_noise", "f4"),
    ("beat_run", "f4"),  # the waveform network's belief in VT at that beat
    ("beat_calm_s", "f8"),
    ("beat_visible_s", "f8"),
    ("beat_clear", "f4"),  # the share of the interval before it in which a beat could not have been missed
    ("doubt_t", "f8"),  # of the last candidate that may or may not have been a V beat
    ("spans", "f4", 3),  # the last times between beats, even where a hole may have hidden one
    ("intervals", "f4", INTERVALS),
    ("interval_count", "i8"),
    ("usual_rr_s", "f8"),
    ("long_rr_s", "f8"),
    ("longest_rr_s", "f8"),  # of late, leaving out the pauses after V beats
    ("run_from_rr_s", "f8"),  # the interval before the rate last jumped up
    ("run_beats", "i8"),  # since then, while it has stayed up
    ("normal_rr_s", "f8"),
    ("slow_rr_s", "f8"),
    ("unrest", "f8"),  # the usual change from one interval to the next
    ("normal_unrest", "f8"),
    ("s_share", "f8"),
    ("v_share", "f8"),
]
SCRATCH = [("logits", "f4", CLASSES), ("changes", "f4", INTERVALS), ("traced", "i8")]


@kernel
def following(patient: Record) -> int:
    """The place in the queue of the next likely beat after the oldest candidate, or -1."""
    for index in range(patient.queue_head + 1, patient.queue_tail):
        if patient.queued_chance[index % QUEUE] > LIKELY_CHANCE:
            return int(index % QUEUE)
    return -1


@kernel
def is_due(patient: Record) -> bool:
    if patient.queue_head == patient.queue_tail:
        return False
    waited_s = (patient.step + 1) * STEP_S - seconds(patient, patient.queued_at[patient.queue_head % QUEUE])
    return waited_s > WAIT_S or following(patient) >= 0


@kernel
def classify(patient: Record, leads: Record, weights: Record, scratch: Record, trace: Record) -> int:
    """Takes the oldest candidate from the queue. Returns REJECTED, or its label after making it the last beat."""
    place, after = patient.queue_head % QUEUE, following(patient)
    patient.queue_head += 1
    at = patient.queued_at[place]
    t = seconds(patient, at)
    span_s = (at - patient.beat_at) / WAVE_HZ if patient.beat_at else 0.0
    if patient.beat_at and span_s < REFRACTORY_S:
        return REJECTED
    rr_s = _interval(patient, t, span_s)
    next_at = patient.queued_at[after] if after >= 0 else 0.0
    next_s = (next_at - at) / WAVE_HZ if after >= 0 else _glimpse(patient, leads, place)
    features, logits = scratch.features, scratch.logits
    _timing(patient, place, after, rr_s, next_s, features[TIMING:])
    for k in range(CLASSES):
        logits[k] = 0
    familiar = False
    noise = run = 0.0
    for lead in leads:
        trust = lead.queued_trust[place]
        shapes.compare(lead, at, next_at, scratch, features[SHAPE:])
        familiar |= lead.likeness > shapes.SAME_SHAPE and trust > 0.2
        for head in range(HEADS):
            features[head] = clip(lead.queued_logits[place, head], -LOGIT_LIMIT, LOGIT_LIMIT)
        features[SHAPE + shapes.FEATURES] = sigmoid(lead.queued_logits[after, IS_VENTRICULAR]) if after >= 0 else 0.0
        judge(weights, scratch)
        # The classifier corrects the waveform network's own opinion.
        scratch.verdict[SUPRAVENTRICULAR] += 0.5 * features[IS_EARLY]
        scratch.verdict[VENTRICULAR] += 0.5 * features[IS_VENTRICULAR]
        scratch.verdict[NOT_A_BEAT] -= features[TIMING]
        for k in range(CLASSES):
            logits[k] += trust * scratch.verdict[k]
        noise += trust * sigmoid(features[IS_NOISE])
        run += trust * sigmoid(features[IS_VENTRICULAR_RUN])
        if scratch.traced < len(trace):
            row = trace[scratch.traced]
            row.t, row.trust = t, trust
            for k in range(INPUTS):
                row.features[k] = features[k]
            scratch.traced += 1
    noise = max(noise, patient.noise) if patient.visible else noise
    unhurried = rr_s > 0.95 * max(patient.longest_rr_s, patient.normal_rr_s, patient.slow_rr_s)
    if unhurried or not rr_s or patient.interval_count < 2:  # such a beat cannot be called early
        logits[SUPRAVENTRICULAR] -= 4
    label = _decide(logits, noise)
    sure = (
        logits[NOT_A_BEAT] if label == REJECTED else max(logits[VENTRICULAR], logits[NORMAL] + logits[SUPRAVENTRICULAR])
    )
    damaged = longest_hole_s(patient, t - QRS_REACH_S, t + QRS_REACH_S) > 0
    if damaged and label in (VENTRICULAR, FUSION) and patient.v_run < 2:
        label = UNKNOWN  # a lost packet makes any beat look wide
    if sure < SURE and not damaged:
        patient.doubt_t = t
    if label == REJECTED or _is_too_small(patient, place, familiar):
        return REJECTED
    if label == NORMAL and patient.holds[SVT] and 0 < rr_s < 60 / SVT_BPM and patient.unrest < REGULAR:
        label = SUPRAVENTRICULAR
    elif label == SUPRAVENTRICULAR and patient.holds[AF]:
        label = NORMAL  # fibrillating atria have no early beat
    for k in range(CLASSES):
        patient.beat_chances[k] = logits[k]
    if run < 0.5 and not patient.fibrillating and not damaged:
        early, pause = log_ratio(rr_s, patient.usual_rr_s), log_ratio(next_s, patient.usual_rr_s)
        for lead in leads:
            if lead.visible and lead.queued_mv[place] > SMALLEST_BEAT_MV / 2 and lead.noise < 0.9:
                ventricular = 0.5 * (logits[VENTRICULAR] + sigmoid(lead.queued_logits[place, IS_VENTRICULAR]))
                late = rr_s > 0.85 * patient.longest_rr_s
                shapes.learn(lead, lead.queued_mv[place], ventricular, early, pause, label == NORMAL, late)
    _remember_interval(patient, scratch, span_s, rr_s, label)
    calm_s, visible_s = patient.queued_calm_s[place], patient.queued_visible_s[place]
    patient.beat_clear = (calm_s - patient.beat_calm_s + STEP_S) / (span_s + STEP_S)
    patient.beat_at, patient.beat_t, patient.beat_rr_s, patient.beat_label = at, t, rr_s, label
    patient.beat_noise, patient.beat_run = noise, run
    patient.beat_calm_s, patient.beat_visible_s = calm_s, visible_s
    return label


@kernel
def _is_too_small(patient: Record, place: int, familiar: bool) -> bool:
    """When beats stop, the network's gain rises until P waves look like beats. A shrunken beat keeps its shape."""
    size, chance = patient.queued_size[place], patient.queued_chance[place]
    if size > SMALL or size == 0:
        return bool(size == 0)
    in_between = (patient.queued_at[place] - patient.beat_at) / WAVE_HZ < 0.8 * patient.usual_rr_s
    return not (chance > 0.9 or (chance > 0.6 and (familiar or in_between)))


@kernel
def _decide(logits: Floats, noise: float) -> int:
    """Turns the logits into chances, in place."""
    total = 0.0
    for k in range(CLASSES):
        logits[k] = math.exp(clip(logits[k], -40.0, 40.0))
        total += logits[k]
    for k in range(CLASSES):
        logits[k] /= total
    if logits[NOT_A_BEAT] > 0.5:
        return REJECTED
    label = NORMAL
    for k in (SUPRAVENTRICULAR, VENTRICULAR, FUSION):
        if logits[k] > logits[label]:
            label = k
    return UNKNOWN if logits[label] < 0.5 and noise > 0.5 else label


@kernel
def _interval(patient: Record, t: float, span_s: float) -> float:
    """The time since the last beat, or 0 if a beat in between may have gone unseen."""
    if patient.beat_t < patient.blind_t:
        return 0.0
    hole_s = longest_hole_s(patient, patient.beat_t, t)
    shortest = min(patient.spans[0], patient.spans[1], patient.spans[2])
    return 0.0 if hole_s >= GAP_S or (hole_s and span_s > 1.5 * shortest) else span_s


@kernel
def _glimpse(patient: Record, leads: Record, place: int) -> float:
    """The time to the next steep wave in signal that the network has yet to speak of, or else to the present."""
    lead = leads[best_lead(leads, place)]
    at = round(patient.queued_at[place])
    known = (patient.step + 1) * WAVE_STEP - at
    first = round(0.78 * WAVE_HZ)
    for ahead in range(first, known - SWING_LAG):
        wave = window(lead, at + ahead)
        if abs(wave[SWING_LAG] - wave[0]) > 0.55 * lead.beat_mv:
            return (ahead + SWING_LAG + 1) / WAVE_HZ
    return np.float64(known / WAVE_HZ)


@kernel
def best_lead(leads: Record, place: int) -> int:
    """The first lead, unless another is clearly better."""
    best = 0
    for k in range(1, len(leads)):
        if leads[k].queued_trust[place] > 2 * leads[best].queued_trust[place]:
            best = k
    return best


@kernel
def _timing(patient: Record, place: int, after: int, rr_s: float, next_s: float, features: Floats) -> None:
    usual, count = patient.usual_rr_s, patient.interval_count
    last, earlier = (
        np.float64(patient.intervals[(count - 1) % INTERVALS]),
        np.float64(patient.intervals[(count - 2) % INTERVALS]),
    )
    early = log_ratio(rr_s, patient.normal_rr_s)
    values = (
        logit(np.float64(patient.queued_chance[place])),
        1.0 * (rr_s == 0 or count < 3),
        log_ratio(rr_s, 0.8),
        log_ratio(rr_s, usual),
        early,
        log_ratio(rr_s, last),
        log_ratio(rr_s, patient.long_rr_s),
        log_ratio(rr_s, patient.slow_rr_s),
        log_ratio(last, usual),
        log_ratio(earlier, usual),
        log_ratio(next_s, usual),
        log_ratio(next_s, rr_s),
        log_ratio(rr_s + next_s, 2 * usual) if rr_s else 0.0,
        min(abs(log_ratio(rr_s + next_s, usual)), 0.4) if rr_s else 0.4,
        np.float64(patient.queued_chance[after]) if after >= 0 else 0.95,
        log_ratio(patient.unrest + 0.005, 0.04),
        log_ratio(patient.normal_unrest + 0.005, 0.04),
        math.asinh(early / (patient.normal_unrest + 0.01)),
        math.asinh(log_ratio(rr_s, last) / (patient.unrest + 0.01)),
        np.float64(patient.af_chance),
        np.float64(patient.beat_chances[SUPRAVENTRICULAR]),
        np.float64(patient.beat_chances[VENTRICULAR]),
        np.float64(patient.beat_chances[NOT_A_BEAT]),
        math.sqrt(patient.s_share),
        math.sqrt(patient.v_share),
        log_ratio(rr_s, patient.longest_rr_s),
        log_ratio(rr_s, patient.run_from_rr_s) if patient.run_beats else 0.0,
        math.log(1 + min(patient.run_beats, 30)),
        min(abs(log_ratio(2 * rr_s, patient.longest_rr_s)), 0.3),
        log_ratio(patient.queued_size[place], 1.0),
    )
    for k in range(TIMING_FEATURES):
        features[k] = values[k]


@kernel
def _remember_interval(patient: Record, scratch: Record, span_s: float, rr_s: float, label: int) -> None:
    patient.spans[2], patient.spans[1], patient.spans[0] = patient.spans[1], patient.spans[0], span_s
    patient.s_share += 0.02 * ((label == SUPRAVENTRICULAR) - patient.s_share)
    patient.v_share += 0.02 * ((label == VENTRICULAR) - patient.v_share)
    if not rr_s:
        return
    rr_s = min(rr_s, 3.0)
    intervals = patient.intervals
    if label != VENTRICULAR and patient.beat_label != VENTRICULAR:
        patient.longest_rr_s += (0.5 if rr_s > patient.longest_rr_s else 0.03) * (rr_s - patient.longest_rr_s)
        last_s = intervals[(patient.interval_count - 1) % INTERVALS]
        if patient.run_beats and rr_s < 0.85 * patient.run_from_rr_s:
            patient.run_beats += 1
        else:
            patient.run_beats, patient.run_from_rr_s = rr_s < 0.8 * last_s, last_s
    intervals[patient.interval_count % INTERVALS] = rr_s
    patient.interval_count += 1
    count = patient.interval_count
    known = min(count, INTERVALS)
    middle = ranked(intervals[:known], known // 2) + ranked(intervals[:known], (known - 1) // 2)
    patient.usual_rr_s = middle / 2
    patient.long_rr_s = ranked(intervals[:known], known * 13 // 16)
    patient.slow_rr_s += max(1 / count, 0.004) * (rr_s - patient.slow_rr_s)
    for k in range(known - 1):
        scratch.changes[k] = abs(intervals[(count - 1 - k) % INTERVALS] - intervals[(count - 2 - k) % INTERVALS])
    patient.unrest = ranked(scratch.changes[: known - 1], known // 3) / patient.usual_rr_s if known > 2 else 0.04
    if not patient.normal_rr_s:
        patient.normal_rr_s, patient.normal_unrest = rr_s, 0.04
    change = log_ratio(rr_s, patient.normal_rr_s)
    if label == NORMAL and patient.beat_label == NORMAL:
        patient.normal_rr_s *= math.exp(0.3 * clip(change, -0.3, 0.3))
        patient.normal_unrest += 0.05 * (min(abs(change), 0.25) - patient.normal_unrest)
    else:
        patient.normal_rr_s *= math.exp((0.08 if label == NORMAL else 0.01) * change)
