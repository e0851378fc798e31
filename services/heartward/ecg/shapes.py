"""Learns the shapes of one lead's beats, and measures a beat against them.

Beats are grouped by the shape of their QRS. The normal group is the one with most recent members that look neither
ventricular nor early, so it follows a change of lead and is never a run of VT.
"""

import math

import numpy as np

from heartward.ecg.compiled import Floats, Record, clip, kernel, log_ratio
from heartward.ecg.conditioning import LARGE_BEAT_MV, WAVE_HZ, window

PART = 32  # wave samples in each of a beat's three parts
P, QRS, T = range(3)
PART_STARTS = np.array([-41, -14, 14])  # from the beat's centre
GROUPS = 6
SAME_SHAPE = 0.9  # correlation
SAME_SIZE = 0.6  # log ratio
MEMORY = 0.99  # a beat
LOST_BEATS = 10  # the normal group is forgotten quickly once so many other normal-looking beats came in a row
FEATURES = 26

_RAMP = np.linspace(-1, 1, PART, dtype=np.float32)
_RAMP /= np.linalg.norm(_RAMP)
_TAPER = np.minimum(1, 2 * np.hanning(PART + 2)[1:-1]).astype(np.float32)

FIELDS = [
    ("shape", "f4", (3, PART)),  # of the beat in hand
    ("last_shape", "f4", (3, PART)),
    ("group", "i8"),  # of the beat in hand, or -1
    ("likeness", "f4"),  # of the beat in hand to the nearest group, whatever their sizes
    ("group_shapes", "f4", (GROUPS, 3, PART)),
    ("group_weights", "f4", GROUPS),
    ("group_ventricular", "f4", GROUPS),
    ("group_early", "f4", GROUPS),
    ("group_pause", "f4", GROUPS),
    ("normal", "i8"),
    ("normal_missed", "i8"),
    ("learned", "i8"),
    ("usual_p", "f4", PART),  # from beats that came on time
    ("late_p", "f4", PART),
    ("late_p_distance", "f4"),
    ("p_direction", "f4", PART),  # the mean of unit P waves, which is long where they repeat and short in AF
    ("p_agreement", "f4"),
    ("usual_p_match", "f4"),
    ("usual_p_distance", "f4"),
    ("usual_distance", "f4"),
    ("beat_mv", "f4"),  # of a normal beat
]
SCRATCH = [("other_part", "f4", PART)]


@kernel
def _dot(a: Floats, b: Floats) -> float:
    total = np.float32(0)
    for k in range(PART):
        total += a[k] * b[k]
    return np.float64(total)


@kernel
def _match(a: Floats, b: Floats) -> float:
    return _dot(a, b) / math.sqrt(_dot(a, a) * _dot(b, b) + 1e-20)


@kernel
def _distance(a: Floats, b: Floats) -> float:
    return math.sqrt(max(_dot(a, a) + _dot(b, b) - 2 * _dot(a, b), 1e-12))


@kernel
def _sharpness(part: Floats) -> float:
    """In effect the main frequency, which is low for a wide beat."""
    total = np.float32(1e-12)
    for k in range(PART - 1):
        total += (part[k + 1] - part[k]) ** 2
    return math.sqrt(total / (_dot(part, part) + 1e-12))


@kernel
def _spread(match: float) -> float:
    """Stretches correlations near 1, where the differences that matter lie."""
    return -0.5 * math.log(1.005 - match)


@kernel
def _cut(lead: Record, at: float, part: Floats) -> None:
    """A stretch of the wave from a place between samples, less its straight-line trend."""
    first = math.floor(at)
    wave, share = window(lead, first), np.float32(at - first)
    mean = np.float32(0)
    for k in range(PART):
        part[k] = wave[k] + share * (wave[k + 1] - wave[k])
        mean += part[k]
    mean /= np.float32(PART)
    tilt = np.float32(_dot(part, _RAMP))
    for k in range(PART):
        part[k] = (part[k] - mean - tilt * _RAMP[k]) * _TAPER[k]


@kernel
def _blend(usual: Floats, new: Floats, share: float) -> None:
    for k in range(PART):
        usual[k] += np.float32(share) * (new[k] - usual[k])


@kernel
def compare(lead: Record, at: float, next_at: float, scratch: Record, features: Floats) -> None:
    """Takes the beat at `at` in hand, and writes FEATURES numbers about it."""
    shape, weights = lead.shape, lead.group_weights
    normal = lead.group_shapes[lead.normal]
    qrs = shape[QRS]
    # Notches and noise move the centre a little, so the beat may slide to fit the normal one.
    best_shift, best = 0.0, 0.7
    for shift in (0.0, -1.0, 1.0, -2.0, 2.0):
        _cut(lead, at + shift + PART_STARTS[QRS], qrs)
        match = _match(qrs, normal[QRS])
        if match > best:
            best_shift, best = shift, match
        if best > 0.985:
            break
    for part in range(3):
        _cut(lead, at + best_shift + PART_STARTS[part], shape[part])
    size = math.sqrt(_dot(qrs, qrs))

    nearest, likeness, total = 0, -1.0, 1.0
    for group in range(GROUPS):
        total += weights[group]
        if weights[group] > 0:
            match = _match(qrs, lead.group_shapes[group, QRS])
            if match > likeness:
                nearest, likeness = group, match
    own = lead.group_shapes[nearest, QRS]
    belongs = likeness > SAME_SHAPE and abs(log_ratio(size, math.sqrt(_dot(own, own)))) < SAME_SIZE
    lead.group, lead.likeness = nearest if belongs else -1, likeness
    if not lead.learned:
        normal = shape[:]
    normal_size = math.sqrt(_dot(normal[QRS], normal[QRS])) + 1e-6
    next_match = 0.0
    if next_at:
        _cut(lead, next_at + PART_STARTS[QRS], scratch.other_part)
        next_match = _spread(_match(qrs, scratch.other_part))
    sharpness, normal_sharpness = _sharpness(qrs), _sharpness(normal[QRS])
    p_size = math.sqrt(_dot(lead.usual_p, lead.usual_p))
    values = (
        _spread(_match(qrs, normal[QRS])),
        log_ratio(_distance(qrs, normal[QRS]) / normal_size, 2 * lead.usual_distance),
        log_ratio(np.float64(lead.usual_distance), 0.2),
        log_ratio(size, normal_size),
        log_ratio(sharpness, normal_sharpness),
        log_ratio(normal_sharpness, 0.5),
        _spread(likeness),
        belongs * math.sqrt(weights[nearest] / total),
        1.0 * (lead.group == lead.normal),
        belongs * (lead.group_ventricular[nearest] - 0.5),
        belongs * np.float64(lead.group_early[nearest]),
        belongs * np.float64(lead.group_pause[nearest]),
        np.float64(lead.group_ventricular[lead.normal]),
        weights[lead.normal] / total,
        _spread(_match(qrs, lead.last_shape[QRS])),
        next_match,
        _match(shape[T], normal[T]),
        log_ratio(_distance(shape[T], normal[T]) + 1e-6, 0.15 * normal_size),
        _match(shape[P], lead.usual_p),
        np.float64(lead.usual_p_match),
        log_ratio(_distance(shape[P], lead.usual_p), np.float64(lead.usual_p_distance)),
        log_ratio(math.sqrt(_dot(shape[P], shape[P])), p_size),
        _match(shape[P], lead.last_shape[P]),
        _match(shape[P], lead.late_p),
        log_ratio(_distance(shape[P], lead.late_p), np.float64(lead.late_p_distance)),
        min(lead.learned, 20) / 20,
    )
    for k in range(FEATURES):
        features[k] = values[k]


@kernel
def learn(
    lead: Record, size_mv: float, ventricular: float, early: float, pause: float, is_normal: bool, late: bool
) -> None:
    """Adds the beat in hand. `early` and `pause` compare the intervals before and after it with the usual one.

    A `late` beat ended one of the longest recent intervals, and so most likely came from the sinus node.
    """
    shape, weights = lead.shape, lead.group_weights
    group = lead.group
    if group < 0:
        for other in range(GROUPS):
            if other != lead.normal and (group < 0 or weights[other] < weights[group]):
                group = other
        weights[group] = 0
    for other in range(GROUPS):
        weights[other] *= MEMORY if other != lead.normal or ventricular < 0.5 else 1.0
        weights[other] *= weights[other] > 1e-3
    weights[group] += 1
    share = max(1 / weights[group], 0.08)
    for part in range(3):
        _blend(lead.group_shapes[group, part], shape[part], share)
        _blend(lead.last_shape[part], shape[part], 1.0)
    lead.group_ventricular[group] += share * (ventricular - lead.group_ventricular[group])
    lead.group_early[group] += share * (early - lead.group_early[group])
    lead.group_pause[group] += share * (pause - lead.group_pause[group])
    lead.normal_missed = 0 if group == lead.normal else lead.normal_missed + (ventricular < 0.3)
    if lead.normal_missed > LOST_BEATS:
        weights[lead.normal] *= 0.7
    best = -1.0
    for other in range(GROUPS):
        merit = weights[other] * (1.05 - lead.group_ventricular[other]) ** 2
        merit *= clip(1 + 3 * lead.group_early[other], 0.2, 1.0)
        if merit > best:
            lead.normal, best = other, merit
    lead.learned += 1
    if ventricular < 0.5:
        if lead.noise < 0.5:
            share = max(1 / lead.learned, 0.06) if lead.beat_mv else 1.0
            lead.beat_mv += share * (min(size_mv, 2 * lead.beat_mv if lead.beat_mv else LARGE_BEAT_MV) - lead.beat_mv)
        _learn_usual(lead, is_normal, early, late)


@kernel
def _learn_usual(lead: Record, is_normal: bool, early: float, late: bool) -> None:
    shape, normal = lead.shape, lead.group_shapes[lead.normal, QRS]
    share = max(1 / lead.learned, 0.06)
    distance = _distance(shape[QRS], normal) / math.sqrt(_dot(normal, normal) + 1e-12)
    lead.usual_distance += share * (clip(distance, 0.02, 1.0) - lead.usual_distance)
    if early > -0.1:
        length = np.float32(math.sqrt(_dot(shape[P], shape[P])) + 1e-9)
        for k in range(PART):
            lead.p_direction[k] += np.float32(0.1) * (shape[P, k] / length - lead.p_direction[k])
        lead.p_agreement = math.sqrt(_dot(lead.p_direction, lead.p_direction))
    if late:
        lead.late_p_distance += 0.15 * (_distance(shape[P], lead.late_p) - lead.late_p_distance)
        _blend(lead.late_p, shape[P], 0.15)
    if is_normal:
        lead.usual_p_match += share * (_match(shape[P], lead.usual_p) - lead.usual_p_match)
        lead.usual_p_distance += share * (_distance(shape[P], lead.usual_p) - lead.usual_p_distance)
        _blend(lead.usual_p, shape[P], share)


_REACH = 16  # wave samples from a beat's centre to the farthest that its QRS may start or end
_FILTER_WIDENING_S = 0.016


@kernel
def marks(lead: Record, at: float) -> tuple[float, float, float, float]:
    """Where R is in the wave; then the QRS's width, and the times from Q to R and from R to S."""
    origin = round(at) - _REACH - 1
    wave = window(lead, origin)
    centre, last = _REACH + 1, 2 * _REACH + 1
    steepest = np.float32(0)
    for k in range(centre - 8, centre + 9):
        steepest = max(steepest, abs(wave[k + 1] - wave[k - 1]))
    onset = offset = centre
    for k in range(centre, 0, -1):
        if abs(wave[k + 1] - wave[k - 1]) > 0.14 * steepest and onset - k <= 3:
            onset = k
    for k in range(centre, last + 1):
        if abs(wave[k + 1] - wave[k - 1]) > 0.17 * steepest and k - offset <= 3:
            offset = k
    level = 0.5 * (wave[onset - 1] + wave[offset + 1])
    r = centre
    for k in range(max(onset, centre - 6), min(offset, centre + 6) + 1):
        if abs(wave[k] - level) > abs(wave[r] - level):
            r = k
    up = 1.0 if wave[r] > level else -1.0
    q, s = r - 1, r + 1
    while q > onset and up * wave[q - 1] < up * wave[q]:
        q -= 1
    while s < offset and up * wave[s + 1] < up * wave[s]:
        s += 1
    bend = wave[r - 1] - 2 * wave[r] + wave[r + 1]
    nudge = clip(0.5 * (wave[r - 1] - wave[r + 1]) / bend, -0.5, 0.5) if bend else 0.0
    width_s = max((offset - onset + 2) / WAVE_HZ - _FILTER_WIDENING_S, 0.04)
    return origin + r + nudge, width_s, (r + nudge - q) / WAVE_HZ, (s - r - nudge) / WAVE_HZ
