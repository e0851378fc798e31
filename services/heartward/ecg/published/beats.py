"""What every published method returns."""

import numpy as np
from numpy.typing import NDArray

from heartward.ecg.results import BEAT

Beats = NDArray[np.void]


def as_beats(times_s: NDArray[np.floating]) -> Beats:
    """Rows of `results.BEAT`, labelled normal."""
    beats = np.zeros(len(times_s), BEAT)
    beats["t"] = times_s
    beats["rr_s"][1:] = np.diff(times_s)
    return beats
