"""System B's own protocol: 118 cycles of each of six classes, judged by the GLM tree and by the distance rule."""

import collections
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from heartward.ecg import results
from heartward.ecg.published import system_b, system_d
from heartward.ecg.published.filters import Signal
from heartward.recordings.scoring import FIBRILLATION, within
from heartward.simulation.planning.presentation import table
from loadtest.planning.records import DS1, PACED, Labelled, headers, load

CYCLES = 118
PUBLISHED_GLM = (90, 69, 90, 99, 96, 55)
PUBLISHED_DISTANCE = (95, 86, 96, 100, 86, 100)
NORMAL, ATRIAL, PVC, SVT, VT, VF = range(len(system_b.CLASSES))

# For each class, the coefficients of each record that has it.
Cycles = dict[int, list[Signal]]


class Split(NamedTuple):
    fitting: Cycles
    reporting: Cycles


def _within(record: Labelled, times_s: Signal, *rhythms: str) -> NDArray[np.bool_]:
    """Whether the whole cycle lies in one of these rhythms."""
    spans = record.reference.spans(rhythms)
    return within(times_s - system_b.BEFORE / system_b.FS, spans) & within(
        times_s + system_b.AFTER / system_b.FS, spans
    )


def _by_class(record: Labelled) -> dict[int, Signal]:
    """`vfdb` has no beat labels, so its cycles are around what the detector finds."""
    if len(times_s := record.reference.times):
        sinus = _within(record, times_s, "N")
        labels = {NORMAL: results.NORMAL, ATRIAL: results.SUPRAVENTRICULAR, PVC: results.VENTRICULAR}
        chosen = {index: sinus & (record.reference.labels == label) for index, label in labels.items()}
        chosen[SVT] = _within(record, times_s, "SVTA")
    else:
        times_s = system_d.detect(record.first_lead, record.fs)["t"]
        chosen = {VT: _within(record, times_s, "VT"), VF: _within(record, times_s, *FIBRILLATION)}
    coefficients = system_b.features(record.first_lead, record.fs, times_s)
    return {index: coefficients[mask & ~np.isnan(coefficients[:, 0])] for index, mask in chosen.items()}


def gather() -> Split:
    """The fitting records are DS1 and every other pair of `vfdb`."""
    split = Split(collections.defaultdict(list), collections.defaultdict(list))
    paths = [(path, path.stem in DS1) for path in headers("mitdb") if path.stem not in PACED]
    for path, fitting in paths + [(path, place % 4 < 2) for place, path in enumerate(headers("vfdb"))]:
        for index, coefficients in _by_class(load(path)).items():
            if len(coefficients):
                (split.fitting if fitting else split.reporting)[index].append(coefficients)
    return split


def _draw(records: list[Signal], count: int = CYCLES) -> Signal:
    """At random, and from the records in turn as far as each has cycles."""
    rng = np.random.default_rng(1)
    turns = np.concatenate([rng.permutation(len(cycles)) for cycles in records])
    return np.concatenate(records)[np.argsort(turns, kind="stable")[:count]]


def _fit(drawn: list[Signal]) -> Signal:
    return system_b.fit_tree(np.concatenate(drawn), np.repeat(np.arange(len(drawn)), [len(each) for each in drawn]))


def fitted_tree(split: Split) -> Signal:
    return _fit([_draw(split.fitting[index]) for index in range(len(system_b.CLASSES))])


def cycles_table(split: Split) -> str:
    classes = range(len(system_b.CLASSES))
    one_patient = [_draw([max(split.fitting[index], key=len)], 2 * CYCLES) for index in classes]
    own_tree, own_normal = _fit([cycles[::2] for cycles in one_patient]), one_patient[NORMAL][::2].mean(axis=0)

    def right(cycles: Signal, index: int, tree: Signal, normal: Signal) -> tuple[str, str]:
        by_tree = np.mean(system_b.classify(cycles, tree) == index)
        by_distance = np.mean(system_b.is_abnormal(cycles, normal) == (index != NORMAL))
        return f"{100 * by_tree:.0f}", f"{100 * by_distance:.0f}"

    rows = []
    for index, name in enumerate(system_b.CLASSES):
        same = right(one_patient[index][1::2], index, own_tree, own_normal)
        others = right(_draw(split.reporting[index]), index, system_b.TREE, system_b.NORMAL_COEFFICIENTS)
        rows.append([name, PUBLISHED_GLM[index], same[0], others[0], PUBLISHED_DISTANCE[index], same[1], others[1]])
    protocols = ("published", "one patient", "new patients")
    return table(["Right, %", *(f"{rule}: {each}" for rule in ("GLM", "Distance") for each in protocols)], rows)
