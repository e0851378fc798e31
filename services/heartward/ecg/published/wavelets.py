"""The discrete wavelet transform with the symlet of order five, mirrored at both ends."""

import numpy as np

from heartward.ecg.published.filters import Signal

SYM5_LOW = np.array(
    [
        0.027333068345077982, 0.029519490925774643, -0.039134249302383094, 0.1993975339773936, 0.7234076904024206,
        0.6339789634582119, 0.01660210576452232, -0.17532808990845047, -0.021101834024758855, 0.019538882735286728,
    ]
)  # fmt: skip
SYM5_HIGH = SYM5_LOW[::-1] * (-1) ** np.arange(1, len(SYM5_LOW) + 1)
TAPS = len(SYM5_LOW)


def decompose(signal: Signal, levels: int) -> tuple[Signal, list[Signal]]:
    """The last approximation, and the details from the finest to the coarsest."""
    details = []
    for _ in range(levels):
        mirrored = np.pad(signal, TAPS - 1, "symmetric")
        details.append(np.convolve(mirrored, SYM5_HIGH, "valid")[1::2].astype(np.float64))
        signal = np.convolve(mirrored, SYM5_LOW, "valid")[1::2].astype(np.float64)
    return signal, details


def reconstruct(approximation: Signal, details: list[Signal], length: int) -> Signal:
    for detail in reversed(details):
        spread = np.zeros((2, 2 * len(detail) + 1))
        spread[:, 1::2] = approximation[: len(detail)], detail
        low, high = np.convolve(spread[0], SYM5_LOW[::-1], "valid"), np.convolve(spread[1], SYM5_HIGH[::-1], "valid")
        approximation = (low + high).astype(np.float64)
    return approximation[:length]
