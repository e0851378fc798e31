"""The report's first page: what was found, in sentences and in panels of numbers."""

import numpy as np

from heartward.recordings.timeline import Span
from heartward.reports.figures import Figures, total
from heartward.reports.model import Finding, Panel
from heartward.reports.words import GRAVE, NOTHING, count, duration, kind_name, number, percent

POOR_COVERAGE = 0.8
LONG_PAUSE_S = 3.0
LOW_SPO2 = 90


def longest(spans: list[Span]) -> Span:
    return max(spans, key=lambda span: span[1] - span[0])


def findings(figures: Figures) -> list[Finding]:
    analysed_s = total(figures.analysed)
    found = []
    if not analysed_s:
        found.append(Finding("No ECG could be analysed in this period, so nothing can be said of the rhythm.", True))
    elif analysed_s < POOR_COVERAGE * figures.duration_s:
        share = percent(analysed_s, figures.duration_s)
        found.append(Finding(f"Only {share} of the period could be analysed; events in the rest are unknown.", True))
    found += [_episodes(figures, kind) for kind in GRAVE if figures.spans(kind)]
    if analysed_s:
        found += _rhythm(figures)
    if len(figures.spo2):
        low_s = float(figures.spo2_s[figures.spo2 < LOW_SPO2].sum())
        below = f"below {LOW_SPO2}% for {duration(low_s)}" if low_s else f"never below {LOW_SPO2}%"
        found.append(Finding(f"SpO2 averaged {figures.spo2.mean():.0f}% and was {below}."))
    return found


def _episodes(figures: Figures, kind: str, more: str = "") -> Finding:
    spans = figures.spans(kind)
    start, end = longest(spans)
    which = ", the longest" if len(spans) > 1 else " of"
    when = f"{duration(end - start)} at {figures.source.clock.when(start)}"
    return Finding(f"{kind_name(kind)}: {count(len(spans), 'episode')}{which} {when}{more}.", kind in GRAVE)


def _rhythm(figures: Figures) -> list[Finding]:
    found = []
    if figures.spans("af"):
        found.append(_episodes(figures, "af", f"; burden {percent(total(figures.af), total(figures.analysed))}"))
    found += [_episodes(figures, kind) for kind in ("pause", "svt") if figures.spans(kind)]
    beats = len(figures.t)
    if len(figures.rates):
        extremes = f"from {figures.rates.min():.0f} to {figures.rates.max():.0f}"
        found.append(Finding(f"The heart rate averaged {figures.mean_rate():.0f} a minute, and ranged {extremes}."))
    if not beats:
        return [*found, Finding("No beats were found.", True)]
    v, s = len(figures.times_of(b"V")), len(figures.times_of(b"S"))
    found.append(
        Finding(
            f"Of {count(beats, 'beat')}, {v:,} ({percent(v, beats)}) were ventricular "
            f"and {s:,} ({percent(s, beats)}) supraventricular ectopics."
        )
    )
    sought = {"VF": ("vf",), "VT": ("vt",), "atrial fibrillation": ("af",), "pauses": ("pause", "asystole")}
    if absent := [name for name, kinds in sought.items() if not figures.spans(*kinds)]:
        found.append(Finding(f"Not detected in the analysed time: {', '.join(absent)}."))
    return found


def panels(figures: Figures) -> list[Panel]:
    oximetry = [_oximetry(figures)] if len(figures.spo2) else []
    if not figures.analysed:
        return [_coverage(figures), *oximetry]
    return [
        _coverage(figures),
        _rate(figures),
        _variability(figures),
        _ectopy(figures, "Ventricular ectopy", b"V"),
        _ectopy(figures, "Supraventricular ectopy", b"S"),
        _fibrillation(figures),
        _pauses(figures),
        *oximetry,
    ]


def _coverage(figures: Figures) -> Panel:
    analysed_s, noise_s, off_s = (
        total(figures.analysed),
        total(figures.spans("noise")),
        total(figures.spans("lead_off")),
    )
    absent_s = max(0.0, figures.duration_s - analysed_s - total(figures.spans("noise", "lead_off")))
    return Panel(
        "Coverage",
        [
            ("Analysed", f"{duration(analysed_s)} ({percent(analysed_s, figures.duration_s)})"),
            ("Noise", duration(noise_s)),
            ("Lead off", duration(off_s)),
            ("No signal", duration(absent_s)),
            ("Beats", number(len(figures.t))),
        ],
    )


def _rate(figures: Figures) -> Panel:
    rows = [("Mean", number(figures.mean_rate(), " /min"))]
    for name, pick in (("Lowest", np.argmin), ("Highest", np.argmax)) if len(figures.rates) else ():
        at = pick(figures.rates)
        rows.append((name, f"{figures.rates[at]:.0f} at {figures.source.clock.when(figures.rate_t[at])}"))
    rows.append(("Bradycardia", duration(total(figures.spans("brady", "extreme_brady")))))
    rows.append(("Tachycardia", duration(total(figures.spans("tachy", "extreme_tachy")))))
    return Panel("Heart rate", rows)


def _variability(figures: Figures) -> Panel:
    if not (found := figures.variability()):
        return Panel("Variability", [("Too few normal intervals", NOTHING)])
    return Panel(
        "Variability",
        [
            ("SDNN", number(found.sdnn_ms, " ms")),
            ("SDANN", number(found.sdann_ms, " ms")),
            ("RMSSD", number(found.rmssd_ms, " ms")),
            ("pNN50", percent(found.pnn50, 1)),
            ("Normal intervals", number(found.intervals)),
        ],
    )


def _ectopy(figures: Figures, title: str, label: bytes) -> Panel:
    runs = figures.runs(label)
    beats, long = int(runs.lengths.sum()), runs.lengths >= 3
    at = np.argmax(runs.lengths) if long.any() else None
    return Panel(
        title,
        [
            ("Beats", f"{beats:,} ({percent(beats, len(figures.t))})"),
            ("Per analysed hour", number(3600 * beats / total(figures.analysed))),
            ("Isolated / couplets", f"{np.sum(runs.lengths == 1):,} / {np.sum(runs.lengths == 2):,}"),
            ("Runs of 3 or more", number(long.sum())),
            ("Longest run", NOTHING if at is None else f"{runs.lengths[at]:,} at {runs.rates[at]:.0f} /min"),
        ],
    )


def _fibrillation(figures: Figures) -> Panel:
    spans = figures.spans("af")
    return Panel(
        "Atrial fibrillation",
        [
            ("Burden", percent(total(figures.af), total(figures.analysed))),
            ("Time", duration(total(figures.af))),
            ("Episodes", number(len(spans))),
            ("Longest", duration(total([longest(spans)])) if spans else NOTHING),
            ("Mean rate", number(figures.mean_rate(spans), " /min")),
        ],
    )


def _pauses(figures: Figures) -> Panel:
    lengths = [end - start for start, end in figures.pauses]
    return Panel(
        "Pauses",
        [
            ("Over 2 s", number(len(lengths))),
            (f"Over {LONG_PAUSE_S:g} s", number(sum(length > LONG_PAUSE_S for length in lengths))),
            ("Longest", duration(max(lengths)) if lengths else NOTHING),
            ("At", figures.source.clock.when(longest(figures.pauses)[0]) if lengths else NOTHING),
        ],
    )


def _oximetry(figures: Figures) -> Panel:
    lowest, measured_s = np.argmin(figures.spo2), float(figures.spo2_s.sum())
    low_s = float(figures.spo2_s[figures.spo2 < LOW_SPO2].sum())
    return Panel(
        "SpO2",
        [
            ("Mean", number(figures.spo2.mean(), "%")),
            ("Lowest", f"{figures.spo2[lowest]:.0f}% at {figures.source.clock.when(figures.spo2_t[lowest])}"),
            (f"Below {LOW_SPO2}%", f"{duration(low_s)} ({percent(low_s, measured_s)})"),
            ("Measured", duration(min(measured_s, figures.duration_s))),
        ],
    )
