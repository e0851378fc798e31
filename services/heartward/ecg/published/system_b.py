"""System B's classifier (Zeng, 2011): each cycle as an AR(4) model by Burg's method, then a distance or a GLM tree.

Assumed: the beats come from system D's detector, and baseline wander is filtered out first. The tree's weights are
not published; `python -m loadtest.planning --fit` fits them as published, on the fitting records alone.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from heartward.ecg.published import system_d
from heartward.ecg.published.beats import Beats
from heartward.ecg.published.filters import Signal, filtered, high_pass, resampled
from heartward.ecg.results import LABELS, NORMAL, UNKNOWN, VENTRICULAR

FS = 250
BEFORE, AFTER = 100, 200
ORDER = 4
WANDER_HZ = 1.0
NORMAL_COEFFICIENTS = np.array([-2.477, 2.430, -1.188, 0.263])
ABNORMAL_DISTANCE = 1.0

CLASSES = ("normal", "atrial premature", "PVC", "SVT", "VT", "VF")
CLASS_LABELS = np.array([LABELS.index(label) for label in "NSVSVV"])
# Each discriminant's classes with target +1, and those with target -1.
SPLITS = (((4, 5), (0, 1, 2, 3)), ((4,), (5,)), ((3,), (0, 1, 2)), ((2,), (0, 1)), ((1,), (0,)))
# One row a discriminant: the weights of a1 to a4, then a constant.
TREE = np.array(
    [
        [0.0373, 0.6922, 3.0593, 4.6245, -0.2066],
        [-6.5998, -9.0569, -12.9896, -16.2838, -4.146],
        [5.1204, 5.2445, 5.399, 6.9082, 4.0065],
        [-18.3139, -18.7977, -18.2366, -18.2348, -16.8989],
        [-1.9313, -5.6462, -9.4663, -13.079, 1.0321],
    ]
)


@njit(cache=True)
def burg(cycle: Signal, order: int) -> Signal:
    """a1 to a`order` of the prediction error filter whose a0 is 1."""
    forward, backward = cycle - cycle.mean(), cycle - cycle.mean()
    model = np.zeros(order + 1)
    model[0] = 1.0
    for stage in range(1, order + 1):
        forward, backward = forward[1:], backward[:-1]
        power = (forward**2 + backward**2).sum()
        if power == 0:
            break
        reflection = -2 * (forward * backward).sum() / power
        forward, backward = forward + reflection * backward, backward + reflection * forward
        model[: stage + 1] = model[: stage + 1] + reflection * model[: stage + 1][::-1]
    return model[1:]


def features(signal: Signal, fs: float, times_s: NDArray[np.floating]) -> Signal:
    """One row of coefficients a beat, and NaN where its cycle is not all there."""
    ecg = filtered(resampled(signal, fs, FS), high_pass(WANDER_HZ, FS))
    return _model_cycles(ecg, np.round(times_s * FS).astype(np.int64))


@njit(cache=True)
def _model_cycles(ecg: Signal, peaks: NDArray[np.int64]) -> Signal:
    coefficients = np.full((len(peaks), ORDER), np.nan)
    for number, peak in enumerate(peaks):
        if BEFORE <= peak <= len(ecg) - AFTER:
            coefficients[number] = burg(ecg[peak - BEFORE : peak + AFTER], ORDER)
    return coefficients


def is_abnormal(coefficients: Signal, normal: Signal = NORMAL_COEFFICIENTS) -> NDArray[np.bool_]:
    return np.asarray(np.linalg.norm(coefficients - normal, axis=1) > ABNORMAL_DISTANCE)


def fit_tree(coefficients: Signal, classes: NDArray[np.int64]) -> Signal:
    design = np.column_stack([coefficients, np.ones(len(coefficients))])
    rows = []
    for plus, minus in SPLITS:
        used = np.isin(classes, plus + minus)
        rows.append(np.linalg.lstsq(design[used], np.where(np.isin(classes[used], plus), 1.0, -1.0))[0])
    return np.array(rows)


def classify(coefficients: Signal, tree: Signal = TREE) -> NDArray[np.int64]:
    """Indexes into CLASSES."""
    ventricular, vt, svt, pvc, atrial = (coefficients @ tree[:, :ORDER].T + tree[:, ORDER] > 0).T
    return np.select([ventricular & vt, ventricular, svt, pvc, atrial], [4, 5, 3, 2, 1], 0)


def _labelled(signal: Signal, fs: float, by_tree: bool) -> Beats:
    beats = system_d.detect(signal, fs)
    coefficients = features(signal, fs, beats["t"])
    # The distance rule says only "abnormal", which is scored as ventricular.
    labels = (
        CLASS_LABELS[classify(coefficients)] if by_tree else np.where(is_abnormal(coefficients), VENTRICULAR, NORMAL)
    )
    beats["label"] = np.where(np.isnan(coefficients[:, 0]), UNKNOWN, labels)
    return beats


def by_distance(signal: Signal, fs: float) -> Beats:
    return _labelled(signal, fs, by_tree=False)


def by_tree(signal: Signal, fs: float) -> Beats:
    return _labelled(signal, fs, by_tree=True)
