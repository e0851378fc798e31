"""The published detectors on system E's own protocol, and every method on whole records."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heartward.ecg.published import METHODS, make_analyzer, system_c, system_d, system_e
from heartward.ecg.published.beats import Beats
from heartward.ecg.published.filters import Signal
from heartward.recordings.scoring import Score, Tally, score
from heartward.simulation.planning.presentation import table
from loadtest.planning.records import DS1, PACED, headers, load

MINUTE_S = 60
LEFT_OUT_BY_E = ("207", "208")
DETECTORS: dict[str, Callable[[Signal, float], Beats]] = {
    "C": system_c.detect,
    "D": system_d.detect,
    "E": system_e.detect,
    "E, searching back at 166%": functools.partial(system_e.detect, search_back=1.66),
}


def _shown(tally: Tally) -> str:
    return f"{tally.sensitivity:.2f} / {tally.predictivity:.2f}" if tally.hit else "none"


def minute_table() -> str:
    scores = dict.fromkeys(DETECTORS, Score())
    for record in (load(path) for path in headers("mitdb") if path.stem not in LEFT_OUT_BY_E):
        signal, labelled = record.first_lead[: round((MINUTE_S + 1) * record.fs)], record.reference
        inside = labelled.times < MINUTE_S
        reference = replace(labelled, times=labelled.times[inside], labels=labelled.labels[inside])
        for name, detect in DETECTORS.items():
            beats = detect(signal, record.fs)
            beats = beats[beats["t"] < MINUTE_S]
            scores[name] += score(reference, beats["t"], beats["label"], [], MINUTE_S, learning_s=0)
    rows = ([name, "99.83 / 99.67" if name == "E" else "", _shown(own.qrs)] for name, own in scores.items())
    return table(["Sensitivity / positive predictivity, %", "Published", "Here"], rows)


def records_table() -> str:
    everything, unseen = dict.fromkeys(METHODS, Score()), dict.fromkeys(METHODS, Score())
    for record in (load(path) for path in headers("mitdb") if path.stem not in PACED):
        for method in METHODS:
            analyzer = make_analyzer(method, record.fs)
            beats = np.concatenate([analyzer.push(record.millivolts[:, 0]).beats, analyzer.finish().beats])
            own = score(record.reference, beats["t"], beats["label"], [], len(record.millivolts) / record.fs)
            everything[method] += own
            if record.name not in DS1:
                unseen[method] += own
    rows = (
        [f"`{method}`", *map(_shown, (everything[method].qrs, unseen[method].qrs, unseen[method].v, unseen[method].s))]
        for method in METHODS
    )
    return table(["`--method`", "QRS, 44 records", "QRS, DS2", "V beats, DS2", "S beats, DS2"], rows)
