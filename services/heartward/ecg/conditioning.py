"""Turns one step of one lead into a clean wave at a fixed low rate, and measures its size.

Samples arrive on a 250 Hz grid. Lost ones are bridged, a FIR filter removes hum and halves the rate, and a
high-pass filter removes the offset. Everything later works on that wave, one step of 256 ms at a time.
"""

import numpy as np

from heartward.ecg.compiled import Floats, Record, exact_kernel, inlined, kernel, ranked

GRID_HZ = 250
WAVE_HZ = 125
GRID_STEP = 64
GRID_SPARE = 4  # one slow input sample can reach this far into the next step
WAVE_STEP = 32
STEP_S = WAVE_STEP / WAVE_HZ
WAVE_RING = 512  # 4 s: a beat's P wave is still here when the beat is labelled
WINDOW_MAX = 96  # the longest stretch of it that is read in one piece

TAPS = 32
FILTER_DELAY_S = ((TAPS - 2) / 2 - 1) / GRID_HZ  # wave sample n ends on grid sample 2n + 1
HIGH_PASS_HZ = 0.7
BRIDGE_S = 0.15  # after a longer hole the level is not trusted to be the same
LIMIT_MV = 1e6  # keeps every product finite
SWING_LAG = 4  # a change over 32 ms: large for a QRS, small for a T wave or wander
SCALE_BLOCK_STEPS = 6  # long enough to hold a beat
SCALE_BLOCKS = 5  # their median ignores an artefact of 3 s, and follows a new size within 5 s
SCALE_FLOOR_MV = 0.03
LARGE_BEAT_MV = 3.0  # an artefact lifts the scale only slowly beyond this
FLAT_MV = 0.0015  # below the noise of any electrode on skin


def _low_pass() -> Floats:
    """Least squares: flat to 33 Hz, closed from 49 Hz, and most firmly at the two mains frequencies."""
    hz = np.concatenate([np.linspace(0, 33, 60), np.linspace(49, GRID_HZ / 2, 120), [49.7, 50.3, 59.7, 60.3]])
    weight = np.concatenate([np.ones(180), np.full(4, 60.0)])
    basis = np.cos(2 * np.pi * np.outer(hz, np.arange(TAPS - 1) - (TAPS - 2) / 2) / GRID_HZ)
    taps = np.linalg.lstsq(basis * weight[:, None], (hz < 40) * weight)[0]
    # The filter is fed differences, and each wave sample advances by two of them.
    return np.convolve(taps / taps.sum(), [1, 1]).astype(np.float32)


LOW_PASS = _low_pass()
LEAK = np.float32(np.exp(-2 * np.pi * HIGH_PASS_HZ / WAVE_HZ))

FIELDS = [
    ("grid", "f4", GRID_STEP + GRID_SPARE),  # the step being gathered; NaN where missing
    ("partial_mv", "f8"),  # the part of the next grid sample that has come
    ("slopes", "f4", TAPS + GRID_STEP),  # differences of the bridged grid, so that no offset reaches a filter
    ("wave", "f4", WAVE_RING + WINDOW_MAX),  # a ring whose start is repeated after its end, so no window wraps
    ("block_swings", "f4", SCALE_BLOCKS),
    ("level_mv", "f4"),
    ("hole", "i8"),  # grid samples missing up to now
    ("seen_steps", "i8"),
    ("missing", "i8"),  # grid samples missing in this step
    ("range_mv", "f4"),  # of this step, before any filter
    ("railed", "u1"),  # it was stuck both at its highest and at its lowest
    ("mean_mv", "f4"),  # likewise
    ("drift_mv", "f4"),  # of that mean, since the step before
    ("swing_mv", "f4"),  # of this step
    ("block_swing_mv", "f4"),
    ("typical_swing_mv", "f4"),
    ("scale_mv", "f4"),  # what the network takes as the size of a beat
]


@exact_kernel
def gather(lead: Record, samples: Floats, stride: int, seen: int, count: int, ratio: float, step: int) -> None:
    """Averages `count` samples onto the grid, by the time that each covers. `seen` samples came before them.

    A stride of 0 stands for samples that never arrived.
    """
    grid, partial = lead.grid, lead.partial_mv
    position = seen * ratio - step * GRID_STEP
    at = int(position)
    for i in range(count):
        value = samples[i * stride] if stride else np.float32(np.nan)
        end = (seen + i + 1) * ratio - step * GRID_STEP
        while end >= at + 1:
            grid[at] = partial + value * (at + 1 - position)
            at += 1
            partial, position = 0.0, at
        if end > position:
            partial += value * (end - position)
        position = end
    lead.partial_mv = partial


@kernel
def condition(lead: Record, step: int) -> None:
    _bridge(lead)
    wave, slopes = lead.wave, lead.slopes
    at = step * WAVE_STEP % WAVE_RING
    value = wave[(at - 1) % WAVE_RING]
    swing = np.float32(0)
    for n in range(WAVE_STEP):
        rise = np.float32(0)
        for k in range(TAPS):
            rise += LOW_PASS[k] * slopes[np.uint64(2 * n + k + 2)]
        value = LEAK * value + rise
        wave[at + n] = value
        swing = max(swing, abs(value - wave[(at + n - SWING_LAG) & (WAVE_RING - 1)]))
    if abs(value) < 1e-9:  # denormal numbers are slow
        wave[at + WAVE_STEP - 1] = 0
    if at < WINDOW_MAX:
        for n in range(at, at + WAVE_STEP):
            wave[WAVE_RING + n] = wave[n]
    for k in range(TAPS):
        slopes[k] = slopes[GRID_STEP + k]
    for k in range(GRID_SPARE):
        lead.grid[k] = lead.grid[GRID_STEP + k]
    lead.swing_mv = swing
    if lead.range_mv > FLAT_MV:
        _follow_scale(lead)
    lead.scale_mv = max(lead.scale_mv, SCALE_FLOOR_MV)


@inlined
def window(lead: Record, first: int) -> Floats:
    """The wave from sample `first`, good for WINDOW_MAX samples."""
    wave: Floats = lead.wave[first & (WAVE_RING - 1) :]
    return wave


@kernel
def _bridge(lead: Record) -> None:
    """Draws a straight line across each short hole. A hole that is still open holds the last level."""
    grid, slopes = lead.grid, lead.slopes
    level, hole = lead.level_mv, lead.hole
    low, high = np.float32(np.inf), np.float32(-np.inf)
    missing, total = 0, 0.0
    for i in range(GRID_STEP):
        value = grid[i]
        if not abs(value) < LIMIT_MV:
            slopes[TAPS + i] = 0
            hole += 1
            missing += 1
            continue
        slopes[TAPS + i] = value - level
        if hole:
            span = min(hole, i) + 1
            slope = (value - level) / span if hole <= BRIDGE_S * GRID_HZ else 0.0
            for k in range(span):
                slopes[TAPS + i - k] = slope
            hole = 0
        level = value
        total += value
        low, high = min(low, value), max(high, value)
    lead.level_mv, lead.hole, lead.missing = level, hole, missing
    lead.range_mv = max(high - low, 0)
    at_top = at_bottom = 0
    for i in range(GRID_STEP):
        at_top += grid[i] > high - FLAT_MV
        at_bottom += grid[i] < low + FLAT_MV
    lead.railed = lead.range_mv > 1 and min(at_top, at_bottom) > 4
    mean = total / (GRID_STEP - missing) if missing < GRID_STEP else lead.mean_mv
    lead.drift_mv, lead.mean_mv = abs(mean - lead.mean_mv) if lead.seen_steps else 0.0, mean


@kernel
def _follow_scale(lead: Record) -> None:
    credible_mv = max(3 * lead.typical_swing_mv, LARGE_BEAT_MV)
    lead.block_swing_mv = max(lead.block_swing_mv, min(lead.swing_mv, credible_mv))
    lead.seen_steps += 1
    blocks = lead.seen_steps // SCALE_BLOCK_STEPS
    if blocks == 0:
        lead.scale_mv = lead.block_swing_mv
        return
    if lead.seen_steps % SCALE_BLOCK_STEPS == 0:
        lead.block_swings[(blocks - 1) % SCALE_BLOCKS] = lead.block_swing_mv
        lead.block_swing_mv = 0
        known = min(blocks, SCALE_BLOCKS)
        lead.typical_swing_mv = max(ranked(lead.block_swings[:known], (known - 1) // 2), SCALE_FLOOR_MV)
    lead.scale_mv = np.sqrt(max(lead.scale_mv, SCALE_FLOOR_MV) * lead.typical_swing_mv)
