"""The published detectors on system E's own protocol, and every method on whole records."""

import functools
from collections import Counter
from collections.abc import Callable

import numpy as np
from wfdb.processing import compare_annotations

from heartward.ecg.published import METHODS, make_analyzer, system_c, system_d, system_e
from heartward.ecg.published.beats import Beats
from heartward.ecg.published.filters import Signal
from heartward.ecg.results import VENTRICULAR
from heartward.simulation.planning.presentation import table
from loadtest.planning.records import CLASS_OF, DS1, PACED, Labelled, headers, load

MATCH_MS = 150
MINUTE_S, LEARNING_S = 60, 300
LEFT_OUT_BY_E = ("207", "208")
DETECTORS: dict[str, Callable[[Signal, float], Beats]] = {
    "C": system_c.detect,
    "D": system_d.detect,
    "E": system_e.detect,
    "E, searching back at 166%": functools.partial(system_e.detect, search_back=1.66),
}


def _count(record: Labelled, beats: Beats, start_s: float, end_s: float) -> Counter[str]:
    """Beats are matched one to one, and then those outside the period or in ventricular flutter are left out."""

    def scored(times_s: Signal) -> np.typing.NDArray[np.bool_]:
        kept = (times_s >= start_s) & (times_s < end_s)
        for first_s, last_s, name in record.rhythms:
            if name == "VFL":
                kept &= (times_s < first_s) | (times_s >= last_s)
        return kept

    near = record.beats_s < end_s + 1
    reference_s, classes = record.beats_s[near], np.array([CLASS_OF[symbol] for symbol in record.symbols[near]])
    partner = np.full(len(reference_s), -1)
    if len(beats):
        milliseconds = (np.rint(1000 * times_s).astype(int) for times_s in (reference_s, beats["t"]))
        partner = compare_annotations(*milliseconds, MATCH_MS + 1).matching_sample_nums
    called_v = np.append(beats["label"] == VENTRICULAR, False)
    extra = scored(beats["t"]) & ~np.isin(np.arange(len(beats)), partner)
    classes, partner = classes[scored(reference_s)], partner[scored(reference_s)]
    return Counter(
        qrs=len(partner),
        qrs_found=int(np.sum(partner >= 0)),
        qrs_false=int(extra.sum()),
        v=int(np.sum(classes == "V")),
        v_found=int(np.sum(called_v[partner] & (classes == "V"))),
        v_false=int(np.sum(called_v[partner] & np.isin(classes, ["N", "S"])) + np.sum(called_v[:-1] & extra)),
    )


def _shown(counts: Counter[str], kind: str) -> str:
    found, false = counts[f"{kind}_found"], counts[f"{kind}_false"]
    return f"{100 * found / counts[kind]:.2f} / {100 * found / (found + false):.2f}" if found + false else "none"


def minute_table() -> str:
    counts = {name: Counter[str]() for name in DETECTORS}
    for record in (load(path) for path in headers("mitdb") if path.stem not in LEFT_OUT_BY_E):
        signal = record.first_lead[: round((MINUTE_S + 1) * record.fs)]
        for name, detect in DETECTORS.items():
            counts[name] += _count(record, detect(signal, record.fs), 0, MINUTE_S)
    rows = ([name, "99.83 / 99.67" if name == "E" else "", _shown(own, "qrs")] for name, own in counts.items())
    return table(["Sensitivity / positive predictivity, %", "Published", "Here"], rows)


def records_table() -> str:
    everything, unseen = ({method: Counter[str]() for method in METHODS} for _ in range(2))
    for record in (load(path) for path in headers("mitdb") if path.stem not in PACED):
        for method in METHODS:
            analyzer = make_analyzer(method, record.fs)
            beats = np.concatenate([analyzer.push(record.millivolts[:, 0]).beats, analyzer.finish().beats])
            counts = _count(record, beats, LEARNING_S, len(record.millivolts) / record.fs)
            everything[method] += counts
            if record.name not in DS1:
                unseen[method] += counts
    rows = (
        [f"`{method}`", _shown(everything[method], "qrs"), _shown(unseen[method], "qrs"), _shown(unseen[method], "v")]
        for method in METHODS
    )
    return table(["`--method`", "QRS, 44 records", "QRS, DS2", "V beats, DS2"], rows)
