"""Joins the leads' opinions, and queues each peak of the joint opinion as a candidate beat."""

import numpy as np

from heartward.ecg.compiled import Record, kernel, sigmoid
from heartward.ecg.conditioning import FILTER_DELAY_S, STEP_S, SWING_LAG, WAVE_HZ, window
from heartward.ecg.network import DELAY, FRAME, FRAMES, HEADS, IS_BEAT

CANDIDATE_CHANCE = 0.1
LIKELY_CHANCE = 0.5
SMALL = 0.3  # of a normal beat's size; a P wave can be so large
SMALLEST_BEAT_MV = 0.04
REACH = 2  # frames on either side that a peak must top, which makes 312 beats a minute the limit
FRAME_RING = 8
QUEUE = 16
HORIZON_S = (DELAY + (REACH + 1) * FRAME) / WAVE_HZ + FILTER_DELAY_S  # candidates are known up to so long ago
ALIVE_DECAY = 0.98  # a frame: a lead that shows no beats loses its say within seconds
FOCUS = 9  # wave samples on either side of a beat's centre that hold its steep part
_FOCUS_WEIGHTS = np.hanning(2 * FOCUS + 3)[1:-1].astype(np.float32)

LEAD_FIELDS = [
    ("alive", "f4"),
    ("frame_logits", "f4", (FRAME_RING, HEADS)),
    ("frame_trust", "f4", FRAME_RING),
    ("queued_logits", "f4", (QUEUE, HEADS)),
    ("queued_mv", "f4", QUEUE),
    ("queued_trust", "f4", QUEUE),  # sums to 1 over the leads
]
FIELDS = [
    ("chances", "f4", FRAME_RING),
    ("queue_head", "i8"),
    ("queue_tail", "i8"),
    ("queued_at", "f8", QUEUE),  # in wave samples
    ("queued_chance", "f4", QUEUE),
    ("queued_size", "f4", QUEUE),  # against a normal beat, in the lead where that is most
    ("queued_calm_s", "f8", QUEUE),
    ("queued_visible_s", "f8", QUEUE),
]


@kernel
def seconds(patient: Record, at: float) -> float:
    """The time of a place in the wave. Averaging onto the grid shifts it by half of each sample's length."""
    return float(at / WAVE_HZ - FILTER_DELAY_S + 0.25 / WAVE_HZ - 0.5 / patient.fs)


@kernel
def detect(patient: Record, leads: Record) -> None:
    chances = patient.chances
    for f in range(FRAMES):
        frame = patient.step * FRAMES + f
        here = frame % FRAME_RING
        total, weight = 0.0, 1e-12
        for lead in leads:
            odds = lead.logits[f, IS_BEAT]
            chance = sigmoid(odds) if odds > -6 else 0.0
            lead.alive = max(chance * chance, lead.alive * ALIVE_DECAY, 0.05)
            # Beside a gap or a flat stretch a lead still counts, but only if no other does.
            trust = (1.03 - lead.noise) ** 3 * lead.alive * (1.0 if lead.visible else 1e-5)
            lead.frame_trust[here] = trust
            for head in range(HEADS):
                lead.frame_logits[here, head] = lead.logits[f, head]
            total += trust * chance
            weight += trust
        chances[here] = total / weight
        peak = frame - REACH
        height = chances[peak % FRAME_RING]
        is_peak = height > CANDIDATE_CHANCE and peak * FRAME >= DELAY
        for away in range(1, REACH + 1):
            is_peak = is_peak and chances[(peak - away) % FRAME_RING] < height >= chances[(peak + away) % FRAME_RING]
        if is_peak:
            _enqueue(patient, leads, peak)


@kernel
def _enqueue(patient: Record, leads: Record, frame: int) -> None:
    here, place = frame % FRAME_RING, patient.queue_tail % QUEUE
    before, height, after = (
        patient.chances[(frame - 1) % FRAME_RING],
        patient.chances[here],
        patient.chances[(frame + 1) % FRAME_RING],
    )
    weight = 0.0
    for lead in leads:
        weight += lead.frame_trust[here]
    for lead in leads:
        lead.queued_trust[place] = lead.frame_trust[here] / weight
        for head in range(HEADS):
            lead.queued_logits[place, head] = lead.frame_logits[here, head]
    rough = (frame + (after - before) / (before + height + after)) * FRAME - DELAY
    at = _centre(leads, place, _centre(leads, place, rough))
    if not 0 <= seconds(patient, at) < patient.now:
        return
    patient.queued_at[place] = at
    patient.queued_chance[place] = height
    patient.queued_size[place] = 0
    for lead in leads:
        wave, size_mv = window(lead, round(at) - FOCUS - SWING_LAG // 2), np.float32(0)
        for k in range(2 * FOCUS + 1):
            size_mv = max(size_mv, abs(wave[k + SWING_LAG] - wave[k]))
        lead.queued_mv[place] = size_mv
        if size_mv > SMALLEST_BEAT_MV and lead.queued_trust[place] > 0.02:
            patient.queued_size[place] = max(patient.queued_size[place], size_mv / lead.beat_mv if lead.beat_mv else 1)
    # The clocks stand at the horizon of the step before.
    since_s = seconds(patient, at) - (patient.step * STEP_S - HORIZON_S)
    patient.queued_calm_s[place] = patient.calm_s + since_s
    patient.queued_visible_s[place] = patient.visible_s + since_s
    patient.queue_tail += 1


@kernel
def _centre(leads: Record, place: int, near: float) -> float:
    """The middle of the steep part. Unlike the tallest peak, it does not jump between R and S."""
    middle = round(near)
    moment, mass = 0.0, 1e-9
    for lead in leads:
        wave = window(lead, middle - FOCUS - 1)
        weight = lead.queued_trust[place] / lead.scale_mv**2
        for k in range(2 * FOCUS + 1):
            energy = weight * _FOCUS_WEIGHTS[k] * (wave[k + 2] - wave[k]) ** 2
            moment += energy * (k - FOCUS)
            mass += energy
    return middle + moment / mass
