"""The small dense network that classifies beats and judges AF. `training.perceptron` fits it."""

from heartward.ecg.compiled import Record, kernel
from heartward.ecg.vectors import dense_layer, row_operation

INPUTS = 64
WIDE = 64
NARROW = 32
OUTPUTS = 8

WEIGHTS = [
    ("first", "f4", (INPUTS, WIDE)),
    ("first_bias", "f4", (WIDE,)),
    ("second", "f4", (WIDE, NARROW)),
    ("second_bias", "f4", (NARROW,)),
    ("last", "f4", (NARROW, OUTPUTS)),
    ("last_bias", "f4", (OUTPUTS,)),
]
SCRATCH = [("features", "f4", INPUTS), ("wide", "f4", WIDE), ("narrow", "f4", NARROW), ("verdict", "f4", OUTPUTS)]

_add_first, _add_second, _add_last = (dense_layer(1, size) for size in (WIDE, NARROW, OUTPUTS))
_copy_wide, _copy_narrow, _copy_outputs = (row_operation(size, "copy") for size in (WIDE, NARROW, OUTPUTS))
_rectify_wide, _rectify_narrow = (row_operation(size, "rectify") for size in (WIDE, NARROW))


@kernel
def judge(weights: Record, scratch: Record) -> None:
    """From `scratch.features` to the logits in `scratch.verdict`."""
    _copy_wide(weights.first_bias, scratch.wide)
    _add_first(scratch.features, weights.first, scratch.wide)
    _rectify_wide(scratch.wide, scratch.wide)
    _copy_narrow(weights.second_bias, scratch.narrow)
    _add_second(scratch.wide, weights.second, scratch.narrow)
    _rectify_narrow(scratch.narrow, scratch.narrow)
    _copy_outputs(weights.last_bias, scratch.verdict)
    _add_last(scratch.narrow, weights.last, scratch.verdict)
