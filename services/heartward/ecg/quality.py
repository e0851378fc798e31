"""What each lead can be trusted with, and where samples are missing from all of them."""

import numpy as np

from heartward.ecg.compiled import Record, clip, kernel, sigmoid
from heartward.ecg.conditioning import FLAT_MV, GRID_HZ, GRID_STEP, LIMIT_MV, STEP_S, TAPS
from heartward.ecg.episodes import begin, finish
from heartward.ecg.network import FRAMES, IS_NOISE
from heartward.ecg.results import GAP

HOLE_S = 0.045  # a shorter hole cannot hide a beat
GAP_S = 0.25  # a shorter hole is a lost packet or two, and is not reported
HOLES = 16
DEAD_S = 1.0  # a lead that has been constant for so long shows nothing, not even asystole
FLOATING_HUM_MV = 0.08
USUAL_BEAT_MV = 0.5  # until the lead's own is known
JOLT_MV = 0.8  # in one step, and then
RECOVERY_MV = 0.8  # of slow drift one way, is an overloaded amplifier. It shows no beats for some seconds:
OVERLOAD_S = 9.0
RECOVERY_S = (0.6, 3.5)  # after the jolt; a tall beat passes for a jolt too, but is over by then
LAG_STEPS = 2  # the network speaks of the signal this long ago

LEAD_FIELDS = [
    ("off_s", "f4"),  # how long it has been constant, or all hum
    ("usual_hum_mv", "f4"),
    ("jolt_t", "f8"),
    ("jolted_mv", "f4"),  # the level that it left
    ("recovery_mv", "f4"),
    ("recent_swings", "f4", 6),
    ("loudness_mv", "f4"),  # the largest of them
    ("present", "i8"),  # a bit for each step that had most of its samples, the newest lowest
    ("visible", "u1"),  # at the time that the network speaks of
    ("noise", "f4"),  # from 0 to 1
]
FIELDS = [
    ("hole", "i8"),  # grid samples missing from every lead, up to now
    ("hole_count", "i8"),
    ("hole_starts", "f8", HOLES),
    ("hole_ends", "f8", HOLES),
    ("visible", "u1"),
    ("noise", "f4"),  # of the best lead
    ("would_show_beats", "u1"),  # some lead is neither overloaded nor about to be called dead
    ("overload_t", "f8"),  # when every visible lead last was overloaded
]


@kernel
def assess(patient: Record, leads: Record) -> None:
    patient.visible, patient.noise, patient.would_show_beats = False, 1.0, False
    working = False
    for lead in leads:
        _check_contact(lead, patient.now - patient.beat_t < 3.5 and patient.beats > 0)
        if patient.finishing and (patient.step - 1) * STEP_S < patient.now:  # until the clocks reach the last sample
            lead.present |= lead.present >> 1 & 1
        overloaded = _is_overloaded(patient, lead)
        lead.recent_swings[patient.step % len(lead.recent_swings)] = lead.swing_mv
        lead.loudness_mv = 0
        for swing in lead.recent_swings:
            lead.loudness_mv = max(lead.loudness_mv, swing)
        lead.visible = lead.present >> LAG_STEPS & 1 and lead.off_s < DEAD_S
        if lead.visible:
            # The network hears a faint hiss at full volume. Noise that could not hide a beat does not count.
            audible = clip(lead.loudness_mv / (lead.beat_mv if lead.beat_mv else USUAL_BEAT_MV) / 0.2 - 1, 0.0, 1.0)
            heard = sigmoid(0.5 * (lead.logits[1, IS_NOISE] + lead.logits[FRAMES - 1, IS_NOISE]))
            lead.noise += 0.4 * (max(heard * audible, lead.railed) - lead.noise)
            patient.visible, patient.noise = True, min(patient.noise, lead.noise)
            patient.would_show_beats |= not overloaded and lead.off_s < DEAD_S / 2
            working |= not overloaded
    if patient.visible and not working:
        patient.overload_t = patient.now


@kernel
def _is_overloaded(patient: Record, lead: Record) -> bool:
    if lead.present & 0b11 == 0b11:
        jolted = lead.drift_mv > JOLT_MV and patient.now - patient.beat_t < 3.5
    else:  # a gap, or the time before the start, may hide one
        recovering = lead.recovery_mv > RECOVERY_MV and patient.now - lead.jolt_t < OVERLOAD_S
        jolted = not recovering and patient.visible_s - patient.beat_visible_s < 3.5
    if jolted:
        lead.jolt_t, lead.recovery_mv = patient.now, 0
    since_s = patient.now - lead.jolt_t
    if since_s < RECOVERY_S[0]:
        lead.jolted_mv = lead.mean_mv
    elif since_s < RECOVERY_S[1] and lead.jolt_t:
        lead.recovery_mv = abs(lead.mean_mv - lead.jolted_mv)
    return bool(lead.recovery_mv > RECOVERY_MV and since_s < OVERLOAD_S)


@kernel
def _check_contact(lead: Record, beating: bool) -> None:
    present = lead.missing < GRID_STEP // 2
    lead.present = (lead.present << 1 | present) & 0xFF
    if not present:
        return
    total = np.float32(0)
    for k in range(TAPS):
        total += abs(lead.slopes[k])
    hum = total / TAPS
    floating = hum > max(FLOATING_HUM_MV, 4 * lead.usual_hum_mv, 6 * lead.swing_mv)
    lead.off_s = lead.off_s + STEP_S if floating or lead.range_mv <= FLAT_MV else 0.0
    if beating and not floating:
        lead.usual_hum_mv += 0.1 * (hum - lead.usual_hum_mv)


@kernel
def track_holes(patient: Record, leads: Record) -> None:
    """Reads the step's grid, and so comes before conditioning."""
    whole = 0
    first = leads[0].grid
    for i in range(GRID_STEP):
        whole += abs(first[i]) < LIMIT_MV
    if whole == GRID_STEP and patient.hole == 0:
        return
    for i in range(GRID_STEP):
        missing = True
        for lead in leads:
            missing &= not abs(lead.grid[i]) < LIMIT_MV
        t = (patient.step * GRID_STEP + i) / GRID_HZ
        if not missing:
            finish(patient, GAP, t)
            patient.hole = 0
            continue
        patient.hole += 1
        length = patient.hole / GRID_HZ
        if length >= HOLE_S:
            patient.hole_count += length - 1 / GRID_HZ < HOLE_S
            patient.hole_ends[patient.hole_count % HOLES] = t + 1 / GRID_HZ
            patient.hole_starts[patient.hole_count % HOLES] = t + 1 / GRID_HZ - length
        if length >= GAP_S and not patient.finishing:
            begin(patient, GAP, t + 1 / GRID_HZ - length)


@kernel
def longest_hole_s(patient: Record, start: float, end: float) -> float:
    longest = 0.0
    for k in range(HOLES):
        if patient.hole_ends[k] > start and patient.hole_starts[k] < end:
            longest = max(longest, patient.hole_ends[k] - patient.hole_starts[k])
    return longest
