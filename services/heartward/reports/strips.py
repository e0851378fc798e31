"""Chooses the moments that a reader will want to see, and draws them on ECG paper."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heartward.recordings.timeline import Span
from heartward.reports import model
from heartward.reports.charts import box, segment, unbroken
from heartward.reports.figures import Figures, within
from heartward.reports.model import WIDTH_MM, Drawing, Label, Lines
from heartward.reports.source import Ecg
from heartward.reports.summary import longest
from heartward.reports.words import KIND_NAMES, duration

MM_PER_S = 25.0
GAINS_MM_PER_MV = (10.0, 5.0, 2.5)
CALIBRATION_MM = 10.0
STRIP_S = (WIDTH_MM - CALIBRATION_MM) / MM_PER_S
LEAD_HEIGHT_MM = (15, 40)
MARKS_MM = 6.0
LEAD_IN_S = 2.0
MOST_STRIPS = 14
SHOWN_KINDS = ("vf", "asystole", "vt", "extreme_brady", "extreme_tachy", "pause", "af", "svt", "bigeminy", "trigeminy")
FINE_GRID, BOLD_GRID = "#f8e1df", "#eab0ab"
LABEL_COLOURS = {"V": model.RED, "F": model.RED, "S": model.AMBER}


class _Moment(NamedTuple):
    title: str
    t: float
    before_s: float = STRIP_S / 2
    span: Span | None = None


def strips(figures: Figures) -> list[Drawing]:
    drawn: list[tuple[float, Drawing]] = []
    for moment in _moments(figures):
        start = max(0.0, min(moment.t - moment.before_s, figures.duration_s - STRIP_S))
        same = next((drawing for other, drawing in drawn if abs(other - start) < LEAD_IN_S), None)
        if same and same.title.count(";") < 1:
            same.title += f"; {moment.title[0].lower()}{moment.title[1:]}"
        elif not same and len(drawn) < MOST_STRIPS:
            ecg = figures.source.ecg(start, start + STRIP_S)
            if ecg and np.isfinite(ecg.millivolts).any():
                drawn.append((start, _draw(figures, moment, start, ecg)))
    return [drawing for _, drawing in drawn]


def _moments(figures: Figures) -> Iterator[_Moment]:
    if (usual := _usual(figures)) is not None:
        yield _Moment("Usual rhythm", usual)
    for kind in SHOWN_KINDS:
        if spans := figures.spans(kind):
            start, end = longest(spans)
            length = f"{'longest, ' if len(spans) > 1 else ''}{duration(end - start)}"
            before_s = min(LEAD_IN_S, max(0.8, (STRIP_S - end + start) / 2)) if end - start < STRIP_S else LEAD_IN_S
            yield _Moment(f"{KIND_NAMES[kind]} ({length})", start, before_s, (start, end))
    for name, pick in (("Lowest", np.argmin), ("Highest", np.argmax)) if len(figures.rates) else ():
        at = pick(figures.rates)
        yield _Moment(f"{name} rate ({figures.rates[at]:.0f} /min)", figures.rate_t[at])
    for name, label, kind in (("Ventricular", b"V", "vt"), ("Supraventricular", b"S", "svt")):
        runs = figures.runs(label)
        if len(runs.starts) and runs.lengths.max() > 1 and not figures.spans(kind):
            at = np.argmax(runs.lengths)
            what = "couplet" if runs.lengths[at] == 2 else f"run ({runs.lengths[at]} beats)"
            yield _Moment(f"{name} {what}", runs.starts[at], LEAD_IN_S)
        if len(single := runs.starts[runs.lengths == 1]):
            yield _Moment(f"{name} ectopic", single[len(single) // 2])


def _usual(figures: Figures) -> float | None:
    """A moment at the median rate, with no ectopy or noise in sight if there is such a one."""
    if not len(figures.rates):
        return figures.source.recorded[0][0] if figures.source.recorded else None
    odd = np.sort([*figures.t[figures.labels != b"N"], *np.ravel(figures.unreadable), 0, figures.duration_s])
    times = figures.rate_t
    near = np.searchsorted(odd, times + STRIP_S / 2) - np.searchsorted(odd, times - STRIP_S / 2)
    in_af = within(figures.af, times)
    unusual = (near > 0) | (in_af != (in_af.mean() > 0.5))
    return float(times[np.argmin(np.abs(figures.rates - np.median(figures.rates)) + 1000 * unusual)])


def _draw(figures: Figures, moment: _Moment, start: float, ecg: Ecg) -> Drawing:
    leads = [(name, lead) for name, lead in zip(ecg.names, ecg.millivolts.T, strict=True) if np.isfinite(lead).any()]
    swings = [float(np.nanmax(lead) - np.nanmin(lead)) for _, lead in leads]
    least, most = LEAD_HEIGHT_MM
    gain = next((gain for gain in GAINS_MM_PER_MV if max(swings) * gain <= most), GAINS_MM_PER_MV[-1])
    heights = [min(most, max(least, 5 * math.ceil((swing * gain + 2) / 5))) for swing in swings]
    bottom = MARKS_MM + sum(heights)
    caption = f"from {figures.source.clock.when(start)} · {MM_PER_S:g} mm/s · {gain:g} mm/mV"
    drawing = Drawing(moment.title, caption, bottom + 1.5, _paper(bottom))

    def x(t: float) -> float:
        return min(WIDTH_MM, CALIBRATION_MM + (t - start) * MM_PER_S)

    top = MARKS_MM
    for (name, lead), height in zip(leads, heights, strict=True):
        middle = (np.nanmax(lead) + np.nanmin(lead)) / 2
        ys = np.clip(top + height / 2 - (lead - middle) * gain, top, top + height)
        xs = CALIBRATION_MM + np.arange(len(lead)) / ecg.fs * MM_PER_S
        base = top + height - 1
        pulse = np.array([(0.5, base), (2, base), (2, base - gain), (7, base - gain), (7, base), (8.5, base)])
        drawing.lines.append(Lines([pulse, *unbroken(np.column_stack([xs, ys]))], model.INK, 0.22))
        drawing.labels.append(Label(0.8, top + 2.9, name[:12], colour=model.INK, size=2.4, bold=True))
        top += height
    if moment.span:
        drawing.lines.append(Lines([box(x(moment.span[0]), bottom + 0.4, x(moment.span[1]), bottom + 1.3)], model.BLUE))
    beats = figures.source.beats
    for t, label, rr_s in beats[slice(*np.searchsorted(beats["t"], [start, start + STRIP_S - 0.05]))].tolist():
        letter = label.decode()
        drawing.labels.append(Label(x(t), 2.5, letter, "middle", LABEL_COLOURS.get(letter, model.INK), 2.7, True))
        if rr_s >= 0.25 and t - rr_s >= start:
            drawing.labels.append(Label(x(t - rr_s / 2), 5.1, f"{1000 * rr_s:.0f}", "middle", size=2.1))
    return drawing


def _paper(bottom: float) -> list[Lines]:
    def grid(step: int) -> list[model.Points]:
        upright = [segment(x, MARKS_MM, x, bottom) for x in range(0, int(WIDTH_MM) + 1, step)]
        return upright + [segment(0, y, WIDTH_MM, y) for y in range(int(MARKS_MM), int(bottom) + 1, step)]

    return [Lines(grid(1), FINE_GRID, 0.08), Lines(grid(5), BOLD_GRID, 0.15)]
