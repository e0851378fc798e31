"""Fits the judge of AF on the intervals between annotated beats."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from heartward.ecg import atrial, state
from heartward.ecg.compiled import Floats, entry
from heartward.ecg.perceptron import INPUTS
from heartward.ecg.results import SUPRAVENTRICULAR
from heartward.recordings.scoring import read_reference, within
from training import corpus, perceptron
from training.strips import Array

WINDOWS = 2500  # from each record
STEPS = 3000


@entry
def _describe(windows: Floats, lengths: NDArray[np.int64], scratches: NDArray[np.void], features: Floats) -> None:
    scratch = scratches[0]
    for row in range(len(windows)):
        atrial.describe(windows[row, : lengths[row]], scratch)
        for k in range(INPUTS):
            features[row, k] = scratch.features[k]


def _series(fold: int | None) -> Iterator[tuple[Array, NDArray[np.bool_]]]:
    """For each record, the intervals that the analyser would use, and which of them are in AF."""
    for database in ("afdb", "mitdb", "svdb"):
        for name in corpus.fitted_on(database, fold):
            path = corpus.folder() / name
            rhythm = read_reference(path)
            beats = read_reference(path, "qrs") if database == "afdb" else rhythm
            times, intervals = beats.times[1:], np.diff(beats.times)
            usable = beats.labels <= SUPRAVENTRICULAR
            kept = (
                usable[1:] & usable[:-1] & (intervals > 0.2) & (intervals < 3) & ~within(times, rhythm.spans(["AFL"]))
            )
            if not rhythm.rhythms:  # AF is not marked here, so only the surroundings of S beats are surely not AF
                kept &= np.convolve(beats.labels[1:] == SUPRAVENTRICULAR, np.ones(atrial.WINDOW), "same") > 1
            if kept.sum() > 2 * atrial.WINDOW:
                yield intervals[kept], within(times[kept], rhythm.spans(["AFIB"]))


def fit(fold: int | None, seed: int) -> dict[str, Floats]:
    rng = np.random.default_rng(seed)
    parts = []
    for intervals, in_af in _series(fold):
        for wanted in (False, True):
            firsts = np.flatnonzero(in_af[: -atrial.WINDOW] == wanted)
            rows = rng.choice(firsts, min(len(firsts), WINDOWS), replace=False)[:, None] + np.arange(atrial.WINDOW)
            rows = rows[(in_af[rows] == wanted).all(axis=1)]
            parts.append((intervals[rows], np.full(len(rows), wanted)))
    windows, truth = (np.concatenate(column) for column in zip(*parts, strict=True))
    windows = np.log(windows + rng.normal(0, 0.003, windows.shape)) + rng.normal(0, 0.15, (len(windows), 1))
    lengths = np.where(
        rng.random(len(windows)) < 0.9, atrial.WINDOW, rng.integers(atrial.FEWEST, atrial.WINDOW, len(windows))
    )
    features = np.empty((len(windows), INPUTS), np.float32)
    _describe(windows.astype(np.float32), lengths, state.zeros(1, state.SCRATCH), features)
    # Class 0 is AF, and the analyser reads its logit alone.
    fitted = perceptron.fit(
        features, ~truth * 1, np.ones(len(truth)), np.zeros((len(truth), 2), np.float32), rng, STEPS, 0.15
    )
    fitted["last"][:, 0] -= fitted["last"][:, 1]
    fitted["last_bias"][0] -= fitted["last_bias"][1]
    return fitted
