"""Episodes that need no beat to raise them: asystole, VF and sustained VT, and the faults that mimic them.

Their clocks and evidence run only while a lead is visible. So a gap neither raises nor ends one, nor starts it anew.
"""

from heartward.ecg.compiled import Record, clip, kernel, sigmoid
from heartward.ecg.conditioning import STEP_S
from heartward.ecg.detection import HORIZON_S, LIKELY_CHANCE, QUEUE, SMALL, seconds
from heartward.ecg.episodes import begin, finish
from heartward.ecg.network import FRAMES, IS_FIBRILLATION, IS_VENTRICULAR_RUN
from heartward.ecg.pleth import steady_rate
from heartward.ecg.quality import longest_hole_s
from heartward.ecg.results import ASYSTOLE, LEAD_OFF, NOISE, VENTRICULAR, VF, VT
from heartward.ecg.rhythm import ASYSTOLE_S, VT_BPM, interrupt, time_of

ASYSTOLE_CALM_S = 3.0  # of an asystole's first seconds, so many must be too quiet to hide a beat
MOST_HIDDEN_S = 3.0
LEAD_OFF_S = 3.0
NOISY = 0.5
NOISE_S = 5.0
UNEXPLAINED_S = 8.0  # without a beat or a diagnosis, the patient is not being watched
SMALLEST_VF_MV = 0.05
LARGEST_VF_MV, LARGEST_VF_BEATS = 10.0, 5.0  # a swing beyond both comes from no heart
# Evidence is the time integral of the network's belief above a level; it raises at ENOUGH and is capped at MOST.
VF_LEVEL, VF_ENOUGH_S, VF_MOST_S = 0.5, 1.2, 2.5
RUN_LEVEL, RUN_SUSPECT_S, RUN_ENOUGH_S = 0.15, 0.08, 1.5
VT_HOLD_S = 5.0
ONSET_S = 0.8  # the network needs about so much of a new rhythm to see it
SETTLED_S = 7.0

FIELDS = [
    ("visible_s", "f8"),
    ("calm_s", "f8"),
    ("settling_s", "f8"),  # visible since the start, or the last long gap
    ("unseen_s", "f8"),
    ("blind_t", "f8"),  # when beats last could not be seen for a reason other than missing samples
    ("fibrillating", "u1"),
    ("vf_evidence_s", "f8"),
    ("vf_onset_t", "f8"),
    ("vf_t", "f8"),  # when VF was last seen
    ("run_evidence_s", "f8"),
    ("run_onset_t", "f8"),
    ("suspect_t", "f8"),  # when a burst that is not yet judged last looked like VT
    ("noisy_s", "f8"),
    ("noise_onset_t", "f8"),
]


@kernel
def watch(patient: Record, leads: Record) -> None:
    t = patient.now - HORIZON_S
    _lead_off(patient, leads)
    _short_run(patient, t)
    if not patient.visible:
        patient.unseen_s += STEP_S
        if patient.unseen_s > ASYSTOLE_S:
            patient.settling_s = 0
        return
    vf, run = _beliefs(leads)
    patient.unseen_s = 0
    patient.settling_s += STEP_S
    patient.visible_s += STEP_S
    calm = patient.noise < NOISY and max(vf, run) < 0.5
    patient.calm_s += STEP_S * calm
    silent_s, calm_s = _silence(patient)
    _fibrillation(patient, t, vf)
    _sustained_run(patient, t, run)
    pulse = (patient.holds[ASYSTOLE] or silent_s >= ASYSTOLE_S) and steady_rate(patient, t - ASYSTOLE_S / 2) > 0
    if pulse or patient.holds[VF]:
        finish(patient, ASYSTOLE, t)
    elif calm and patient.would_show_beats and calm_s >= ASYSTOLE_CALM_S and _is_overdue(patient, silent_s):
        begin(patient, ASYSTOLE, max(patient.beat_t, t - silent_s - 1))
        if silent_s > 2 * ASYSTOLE_S:
            patient.blind_t, patient.rate_count = t, 0
            interrupt(patient, patient.beat_t)
    explained = patient.holds[ASYSTOLE] or patient.holds[VF] or patient.holds[VT]
    _noise(patient, t, not explained and (patient.noise > NOISY or silent_s > UNEXPLAINED_S - NOISE_S + 1))


@kernel
def beat_seen(patient: Record) -> None:
    if patient.beat_noise < NOISY or (patient.beat_rr_s and patient.beat_rr_s < 2):
        finish(patient, ASYSTOLE, patient.beat_t)


@kernel
def _silence(patient: Record) -> tuple[float, float]:
    """How long the signal has been visible, and calm, since the last beat or likely candidate."""
    visible_s, calm_s = patient.beat_visible_s, patient.beat_calm_s
    for index in range(patient.queue_head, patient.queue_tail):
        if patient.queued_chance[index % QUEUE] > LIKELY_CHANCE and patient.queued_size[index % QUEUE] > SMALL:
            visible_s, calm_s = patient.queued_visible_s[index % QUEUE], patient.queued_calm_s[index % QUEUE]
    return min(patient.visible_s - visible_s, patient.now - patient.beat_t), patient.calm_s - calm_s


@kernel
def _is_overdue(patient: Record, silent_s: float) -> bool:
    """If packets were lost just when the next beats were due, the wait starts from the last of those."""
    if silent_s < ASYSTOLE_S or _may_have_come(patient):
        return False
    hidden_s = 0.0
    for beat in range(1, 4):
        due_s = beat * patient.usual_rr_s
        if not longest_hole_s(patient, patient.beat_t + due_s - 0.12, patient.beat_t + due_s + 0.12):
            break
        hidden_s = due_s
    # In a rhythm with long pauses a beat is due at any time, and one lost beat is enough.
    longest_s = patient.longest_rr_s
    if longest_s > ASYSTOLE_S / 3 and longest_hole_s(patient, patient.beat_t + 0.3, patient.beat_t + 1.3 * longest_s):
        hidden_s = max(hidden_s, longest_s)
    return bool(silent_s >= ASYSTOLE_S + min(hidden_s, MOST_HIDDEN_S))


@kernel
def _may_have_come(patient: Record) -> bool:
    """Whether a candidate that is yet to be labelled came in time. As an overload ends, beats are still small."""
    if patient.queue_head == patient.queue_tail:
        return False
    oldest = patient.queue_head % QUEUE
    if seconds(patient, patient.queued_at[oldest]) < patient.overload_t:
        return bool(patient.queued_chance[oldest] > LIKELY_CHANCE)
    in_time = patient.queued_visible_s[oldest] - patient.beat_visible_s < ASYSTOLE_S
    return bool(in_time and patient.queued_size[oldest] > SMALL)


@kernel
def _beliefs(leads: Record) -> tuple[float, float]:
    """In VF, and in any fast ventricular rhythm. A clean lead with ordinary beats outvotes a shaken one."""
    vf = run = weight = 0.0
    for lead in leads:
        if lead.visible and SMALLEST_VF_MV < lead.loudness_mv < max(LARGEST_VF_MV, LARGEST_VF_BEATS * lead.beat_mv):
            trust = (1.1 - lead.noise) ** 2 * min(lead.loudness_mv / (4 * SMALLEST_VF_MV), 1.0)
            weight += trust * FRAMES
            for f in range(FRAMES):
                vf += trust * clip(lead.logits[f, IS_FIBRILLATION], -5.0, 5.0)
                run += trust * clip(lead.logits[f, IS_VENTRICULAR_RUN], -5.0, 5.0)
    return (sigmoid(vf / weight), sigmoid(run / weight)) if weight else (0.0, 0.0)


@kernel
def _fibrillation(patient: Record, t: float, belief: float) -> None:
    if patient.vf_evidence_s == 0:
        patient.vf_onset_t = t - ONSET_S
    if belief > VF_LEVEL:
        patient.vf_t = t
    # Chest compressions look like noise, and are no sign that VF has ended.
    pace = 0.25 if patient.holds[VF] and patient.noise > NOISY and belief < VF_LEVEL else 1.0
    patient.vf_evidence_s = clip(patient.vf_evidence_s + pace * STEP_S * (belief - VF_LEVEL), 0.0, VF_MOST_S)
    if patient.vf_evidence_s == 0 or steady_rate(patient, max(patient.vf_onset_t, t - 5)):
        finish(patient, VF, patient.vf_t)
    elif patient.vf_evidence_s >= VF_ENOUGH_S:
        begin(patient, VF, patient.vf_onset_t)
    patient.fibrillating = patient.holds[VF] and belief > VF_LEVEL
    if patient.fibrillating:
        patient.blind_t, patient.rate_count = t, 0
        patient.beat_visible_s, patient.beat_calm_s = patient.visible_s, patient.calm_s
        interrupt(patient, patient.vf_onset_t)


@kernel
def _sustained_run(patient: Record, t: float, belief: float) -> None:
    """VT whose beats run into each other, so that they cannot be counted."""
    if patient.run_evidence_s == 0 and not patient.suspect_t:
        patient.run_onset_t = t - ONSET_S
    level = RUN_LEVEL + 0.4 * patient.noise
    gain = belief - level if belief > level else 2 * (belief - level)
    patient.run_evidence_s = clip(patient.run_evidence_s + STEP_S * gain, 0.0, RUN_ENOUGH_S)
    # VT may well have a pulse, but not a slow one that goes on undisturbed.
    since = max(patient.run_onset_t, t - 5) - 1
    overruled = patient.run_evidence_s > 0 and 0 < steady_rate(patient, since) < 0.9 * VT_BPM
    if patient.holds[VF] or patient.holds[ASYSTOLE]:
        finish(patient, VT, t if patient.holds[VF] else patient.vt_t)
    elif belief > level and not overruled and (belief > 0.8 or not patient.holds[NOISE]):
        enough = patient.run_evidence_s >= RUN_ENOUGH_S and not _vf_is_near(patient, t)
        if enough or (patient.holds[VT] and belief > 0.5):
            begin(patient, VT, patient.run_onset_t)
            patient.vt_t = t
        elif patient.run_evidence_s >= RUN_SUSPECT_S:
            patient.suspect_t = t
    elif t - patient.vt_t > VT_HOLD_S and patient.settling_s > VT_HOLD_S and patient.run_evidence_s == 0:
        slowed = patient.beat_label != VENTRICULAR or patient.beat_rr_s > 0.65 or t - patient.beat_t > 2
        if slowed:
            finish(patient, VT, patient.vt_t + 0.2)


@kernel
def _vf_is_near(patient: Record, t: float) -> bool:
    """One arrest should be one alarm, and not VT followed at once by VF."""
    return bool(patient.vf_evidence_s > VF_ENOUGH_S / 3 and patient.vf_t == t and t - patient.run_onset_t < 5)


@kernel
def _short_run(patient: Record, t: float) -> None:
    """A burst that looked like VT is VT, unless its beats were all clear, and so are known to be too few."""
    labelled = t - patient.suspect_t > 1 or (patient.finishing and patient.queue_head == patient.queue_tail)
    if not (patient.suspect_t and labelled):
        return
    v_beats = 0
    for back in range(min(patient.beats, 12)):
        v_beats += time_of(patient, back) > patient.run_onset_t - 1.5 and patient.v_history >> back & 1
    unclear = patient.doubt_t > patient.run_onset_t - 1.5
    if v_beats >= 3 and unclear and not patient.holds[VF] and not patient.holds[NOISE]:
        begin(patient, VT, patient.run_onset_t)
        patient.vt_t = patient.suspect_t
    patient.suspect_t = 0


@kernel
def _lead_off(patient: Record, leads: Record) -> None:
    off_s, present = 1e9, False
    for lead in leads:
        if lead.present & 0b1111:
            off_s, present = min(off_s, lead.off_s), True
    if not present:
        return
    if off_s >= LEAD_OFF_S:
        begin(patient, LEAD_OFF, patient.now - off_s)
        finish(patient, NOISE, patient.now - off_s)
        interrupt(patient, patient.now - off_s)
        patient.blind_t, patient.rate_count, patient.noisy_s = patient.now - HORIZON_S, 0, 0
    elif off_s == 0:
        finish(patient, LEAD_OFF, patient.now - STEP_S)


@kernel
def _noise(patient: Record, t: float, noisy: bool) -> None:
    if patient.noisy_s == 0:
        patient.noise_onset_t = t
    patient.noisy_s = clip(patient.noisy_s + (STEP_S if noisy else -1.5 * STEP_S), 0.0, NOISE_S)
    if patient.noisy_s >= NOISE_S:
        begin(patient, NOISE, patient.noise_onset_t)
    elif patient.noisy_s == 0:
        finish(patient, NOISE, t - NOISE_S / 1.5)
