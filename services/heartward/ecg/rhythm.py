"""Episodes that are read from the beats: rates, runs, patterns and pauses."""

from heartward.ecg.compiled import Record, kernel
from heartward.ecg.episodes import begin, finish
from heartward.ecg.pleth import steady_rate
from heartward.ecg.results import (
    AF,
    ASYSTOLE,
    BIGEMINY,
    BRADY,
    COUPLET,
    EXTREME_BRADY,
    EXTREME_TACHY,
    FUSION,
    NOISE,
    PAUSE,
    SUPRAVENTRICULAR,
    SVT,
    TACHY,
    TRIGEMINY,
    VENTRICULAR,
    VT,
)

RING = 32
PAUSE_S = 2.0
ASYSTOLE_S = 4.0
# Kind, beats a minute, and the intervals over which that is measured: 5 beats have 4 between them.
SLOW = ((EXTREME_BRADY, 40, 4), (BRADY, 50, 8))
FAST = ((EXTREME_TACHY, 140, 16), (TACHY, 120, 16))
RELEASE = 0.07  # a rate episode ends once the rate is this far on the good side of its limit
VT_BEATS = 5
VT_BPM = 100
VT_BELIEF = 0.04  # of the waveform network, on a clean signal
MAY_BE_V = 0.08  # the classifier's chance
SVT_BEATS = 8
SVT_BPM = 130
PATTERN_REPEATS = 3

FIELDS = [
    ("rate_count", "i8"),
    ("rate_intervals", "f4", RING),
    ("rate_starts", "f8", RING),
    ("rate_doubts", "f4", RING),  # from 0 to 1: a beat here may be false, or missing
    ("recent_times", "f8", RING),
    ("v_history", "i8"),  # a bit for each recent beat that was V, the newest lowest
    ("v_run", "i8"),
    ("doubtful_run", "i8"),  # beats in a row that are V, or may be
    ("v_run_belief", "f8"),
    ("fast_run", "i8"),  # beats since an abrupt start
    ("s_run", "i8"),  # the last of them that were not V
    ("vt_t", "f8"),  # when VT was last seen
]


@kernel
def mean_rate(patient: Record, intervals: int) -> tuple[float, float, float]:
    """The rate over the last known intervals, when they began, and their mean doubt."""
    total = doubt = 0.0
    for back in range(1, intervals + 1):
        total += patient.rate_intervals[(patient.rate_count - back) % RING]
        doubt += patient.rate_doubts[(patient.rate_count - back) % RING]
    return 60 * intervals / total, patient.rate_starts[(patient.rate_count - intervals) % RING], doubt / intervals


@kernel
def watch(patient: Record) -> None:
    """Takes the last beat."""
    t, rr_s = patient.beat_t, patient.beat_rr_s
    patient.recent_times[patient.beats % RING] = t
    if rr_s:
        place = patient.rate_count % RING
        patient.rate_intervals[place], patient.rate_starts[place] = rr_s, t - rr_s
        patient.rate_doubts[place] = max(patient.beat_noise, 1 - patient.beat_clear if rr_s > 1 else 0.0)
        patient.rate_count += 1
        _slow_rates(patient)
        _fast_rates(patient)
    asystole = patient.holds[ASYSTOLE] or patient.ends[ASYSTOLE] > t - rr_s + 0.2
    if rr_s > PAUSE_S and patient.beat_clear > 0.8 and not asystole and not steady_rate(patient, t - rr_s):
        # An asystole that only just reaches its limit is over before the watch on silence can be sure of it.
        kind = ASYSTOLE if rr_s >= ASYSTOLE_S and patient.overload_t < t - rr_s + ASYSTOLE_S else PAUSE
        begin(patient, kind, t - rr_s)
        finish(patient, kind, t)
    _ventricular_runs(patient)
    _patterns(patient)
    _supraventricular_runs(patient)


@kernel
def time_of(patient: Record, beats_ago: int) -> float:
    return float(patient.recent_times[(patient.beats - beats_ago) % RING])


@kernel
def _slow_rates(patient: Record) -> None:
    for kind, limit, intervals in SLOW:
        if patient.rate_count < intervals:
            continue
        rate, start, doubt = mean_rate(patient, intervals)
        slow, shortest = 0, 60 / rate
        for back in range(1, intervals + 1):
            interval = patient.rate_intervals[(patient.rate_count - back) % RING]
            slow, shortest = slow + (interval > 0.8 * 60 / limit), min(shortest, interval)
        # One early beat does not hide a slow rhythm, and one long pause does not make one.
        if patient.beat_label != VENTRICULAR and not patient.v_history & 0b1111:  # the pause after a V beat is normal
            rate = max(60 * (intervals - 1) / (60 * intervals / rate - shortest), 0.87 * rate)
        overruled = steady_rate(patient, patient.now - 4) > max(limit * (1 + RELEASE), 1.3 * rate)
        uneven = 2 * slow >= intervals and shortest < 0.5 * 60 / limit  # its rate swings with each beat
        if (rate > limit * (1 + RELEASE) and not uneven) or overruled:
            finish(patient, kind, patient.beat_t)
        elif rate < limit and 4 * slow >= 3 * intervals and doubt < 0.4:
            begin(patient, kind, start)


@kernel
def _fast_rates(patient: Record) -> None:
    for kind, limit, intervals in FAST:
        if patient.rate_count < intervals:
            continue
        rate, start, doubt = mean_rate(patient, intervals)
        if rate < limit * (1 - RELEASE):
            finish(patient, kind, patient.beat_t)
        elif rate > limit and (doubt < 0.6 or steady_rate(patient, patient.now - 4) > 0.9 * limit):
            begin(patient, kind, start)


@kernel
def _ventricular_runs(patient: Record) -> None:
    is_v = patient.beat_label == VENTRICULAR
    if not is_v and patient.v_history & 0b111 == 0b011 and patient.beat_noise < 0.5:
        begin(patient, COUPLET, time_of(patient, 2))
        finish(patient, COUPLET, time_of(patient, 1))
    patient.v_history = (patient.v_history << 1 | is_v) & 0xFFFF
    patient.v_run = patient.v_run + 1 if is_v else 0
    # A run often starts with a fusion beat, or holds one that is hard to call. Neither may hide VT.
    chance = patient.beat_chances[VENTRICULAR] + patient.beat_chances[FUSION]
    may_be_v = is_v or (chance > MAY_BE_V and patient.beat_noise < 0.5)
    patient.doubtful_run = patient.doubtful_run + 1 if may_be_v else 0
    patient.v_run_belief = max(0.8 * patient.v_run_belief, patient.beat_run) if may_be_v else 0.0
    v_beats = 0
    for back in range(VT_BEATS):
        v_beats += patient.v_history >> back & 1
    if patient.doubtful_run >= VT_BEATS and 2 * v_beats > VT_BEATS:
        start = time_of(patient, VT_BEATS - 1)
        rate = 60 * (VT_BEATS - 1) / (patient.beat_t - start)
        # VT may well have a pulse, but not a slow one that goes on undisturbed.
        undisturbed = 0 < steady_rate(patient, start - 1) < 0.75 * rate
        needed = 0.9 if undisturbed or patient.holds[NOISE] else VT_BELIEF + 0.5 * patient.beat_noise
        if rate > VT_BPM and patient.v_run_belief > needed:
            begin(patient, VT, start)
            patient.vt_t = patient.beat_t


@kernel
def _patterns(patient: Record) -> None:
    """Bigeminy is N V three times over, and trigeminy N N V."""
    for kind, period, pattern in ((BIGEMINY, 2, 0b010101), (TRIGEMINY, 3, 0b001001001)):
        length = period * PATTERN_REPEATS
        if patient.v_history & ((1 << length) - 1) == pattern and patient.beats >= length and not patient.holds[NOISE]:
            begin(patient, kind, time_of(patient, length - 1))
        elif (patient.v_history ^ patient.v_history >> period) & 1:
            finish(patient, kind, time_of(patient, 1))


@kernel
def _supraventricular_runs(patient: Record) -> None:
    """A fast run that starts abruptly, with an ectopic beat, is no sinus rhythm. It is SVT while it is not V beats."""
    rr_s = patient.beat_rr_s
    if not rr_s:
        return
    beside_v = patient.v_history & 0b11
    if patient.holds[SVT] and beside_v and patient.v_run < 3:
        return
    fast = rr_s < 60 / SVT_BPM * (1 + RELEASE * (patient.fast_run >= SVT_BEATS)) and not patient.holds[AF]
    abrupt = patient.beat_label in (SUPRAVENTRICULAR, VENTRICULAR) and rr_s < 0.8 * patient.slow_rr_s
    patient.fast_run = patient.fast_run + 1 if fast and (patient.fast_run or abrupt) else 0
    patient.s_run = patient.s_run + 1 if patient.fast_run and patient.beat_label != VENTRICULAR else 0
    if not patient.s_run:
        finish(patient, SVT, time_of(patient, 1))
    elif patient.s_run >= SVT_BEATS and patient.beat_noise < 0.5 and not patient.holds[VT]:
        begin(patient, SVT, time_of(patient, min(patient.s_run, RING) - 1))


@kernel
def interrupt(patient: Record, t: float) -> None:
    """Ends what was read from the beats, when there are none to read any more."""
    for kind in (EXTREME_BRADY, BRADY, EXTREME_TACHY, TACHY, AF, SVT, BIGEMINY, TRIGEMINY):
        finish(patient, kind, t)
    patient.v_history = patient.v_run = patient.doubtful_run = patient.fast_run = patient.s_run = patient.af_count = 0
    patient.af_evidence = 0.0
