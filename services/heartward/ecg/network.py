"""A small convolutional network that reads one lead's wave and says, every 64 ms, what it sees there.

The first layer keeps only the size of each filter's response, so an inverted lead gives the same answers. Dilated
residual layers then look 3 s back and 0.6 s ahead. `training.waveform` holds the same network for fitting.
"""

import numpy as np

from heartward.ecg.compiled import Record, kernel
from heartward.ecg.conditioning import WAVE_RING, WAVE_STEP
from heartward.ecg.vectors import dense_layer, row_operation

FRAME = 8  # wave samples
FRAMES = WAVE_STEP // FRAME
CHANNELS = 32
STEM_TAPS = CHANNELS
STEM_STRIDE = 4
STEM_ROWS = WAVE_STEP // STEM_STRIDE
STEM_SPAN = 4  # rows that make one frame
STEM_FLOOR = np.float32(0.02)
STEM_CEILING = np.float32(16)
DILATIONS = (1, 2, 4, 8, 16)
CENTRED = 3  # so many of the first layers look ahead as well as back
DELAY = 72  # frame f speaks of wave sample FRAME * f - DELAY

# The outputs, as logits. Whether a beat is ventricular or early means something only where there is a beat.
OUTPUTS = 16
IS_BEAT, IS_VENTRICULAR, IS_EARLY, IS_FIBRILLATION, IS_VENTRICULAR_RUN, IS_NOISE = range(6)
HEADS = 6

_RING_SIZES = np.array([1 << (2 * dilation + FRAMES - 1).bit_length() for dilation in DILATIONS])
_RING_STARTS = np.cumsum(_RING_SIZES) - _RING_SIZES
_DILATIONS = np.array(DILATIONS)

WEIGHTS = [
    ("stem", "f4", (STEM_TAPS, CHANNELS)),
    ("merge", "f4", (STEM_SPAN * CHANNELS, CHANNELS)),
    ("merge_bias", "f4", (CHANNELS,)),
    ("layers", "f4", (len(DILATIONS), 3 * CHANNELS, CHANNELS)),
    ("layer_biases", "f4", (len(DILATIONS), CHANNELS)),
    ("head", "f4", (CHANNELS, OUTPUTS)),
    ("head_bias", "f4", (OUTPUTS,)),
]
FIELDS = [
    ("history", "f4", (int(_RING_SIZES.sum()), CHANNELS)),  # a ring of past inputs for each layer
    ("stem_tail", "f4", 2 * CHANNELS),
    ("logits", "f4", (FRAMES, OUTPUTS)),
]
SCRATCH = [
    ("windows", "f4", (STEM_ROWS, STEM_TAPS)),
    ("responses", "f4", (STEM_ROWS + 2) * CHANNELS),
    ("spans", "f4", (FRAMES, STEM_SPAN * CHANNELS)),
    ("taps", "f4", (FRAMES, 3, CHANNELS)),
    ("hidden", "f4", (FRAMES, CHANNELS)),
]

_add_layer = dense_layer(FRAMES, CHANNELS)
_add_head = dense_layer(FRAMES, OUTPUTS)
_copy = row_operation(CHANNELS, "copy")
_add = row_operation(CHANNELS, "add")
_rectify = row_operation(CHANNELS, "rectify")


@kernel
def read_wave(lead: Record, step: int, model: Record, scratch: Record) -> None:
    """Fills `lead.logits` for this step's frames."""
    _stem(lead, step, model, scratch)
    hidden, taps, history = scratch.hidden, scratch.taps, lead.history
    for layer in range(len(_DILATIONS)):
        start, wrap, dilation = _RING_STARTS[layer], _RING_SIZES[layer] - 1, _DILATIONS[layer]
        for f in range(FRAMES):
            frame = step * FRAMES + f
            _copy(hidden[f], history[start + (frame & wrap)])
            for tap in range(3):
                _rectify(history[start + ((frame - (2 - tap) * dilation) & wrap)], taps[f, tap])
            kept = frame - dilation if layer < CENTRED else frame
            _copy(history[start + (kept & wrap)], hidden[f])
            _add(model.layer_biases[layer], hidden[f])
        _add_layer(taps, model.layers[layer], hidden)
    for f in range(FRAMES):
        _rectify(hidden[f], hidden[f])
        for k in range(OUTPUTS):
            lead.logits[f, k] = model.head_bias[k]
    _add_head(hidden, model.head, lead.logits)


@kernel
def _stem(lead: Record, step: int, model: Record, scratch: Record) -> None:
    responses = scratch.responses
    for row in range(STEM_ROWS):
        first = (step * WAVE_STEP + STEM_STRIDE * (row + 1) - STEM_TAPS) & (WAVE_RING - 1)
        _copy(lead.wave[first:], scratch.windows[row])
    for k in range(2 * CHANNELS):
        responses[k] = lead.stem_tail[k]
    for k in range(2 * CHANNELS, len(responses)):
        responses[k] = 0
    _add_layer(scratch.windows, model.stem, responses[2 * CHANNELS :])
    _add_layer(scratch.windows[FRAMES:], model.stem, responses[(2 + FRAMES) * CHANNELS :])
    gain = np.float32(1) / lead.scale_mv
    for k in range(2 * CHANNELS, len(responses)):
        size = abs(responses[k]) * gain
        responses[k] = np.sqrt((size if size < STEM_CEILING else STEM_CEILING) + STEM_FLOOR)
    for k in range(2 * CHANNELS):
        lead.stem_tail[k] = responses[STEM_ROWS * CHANNELS + k]
    for f in range(FRAMES):
        for row in range(STEM_SPAN):
            _copy(responses[(2 * f + row) * CHANNELS :], scratch.spans[f, row * CHANNELS :])
        _copy(model.merge_bias, scratch.hidden[f])
    _add_layer(scratch.spans, model.merge, scratch.hidden)
