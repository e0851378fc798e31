"""The trends, on one shared time axis."""

import math
from collections.abc import Iterable

import numpy as np

from heartward.recordings.timeline import Span, between, merged
from heartward.reports import model
from heartward.reports.figures import Figures, Floats, count_by_bin, seconds_by_bin
from heartward.reports.model import WIDTH_MM, Drawing, Label, Lines, Points
from heartward.reports.source import DAY_S
from heartward.reports.summary import LOW_SPO2
from heartward.reports.words import duration

LEFT_MM, RIGHT_MM, TOP_MM, AXIS_MM = 22.0, WIDTH_MM - 4, 1.5, 5.0
STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10_800, 21_600, 43_200, DAY_S, 2 * DAY_S, 4 * DAY_S)
# A pause in a day of signal would otherwise be too thin to see.
THINNEST_MM = 0.35
LANES = (
    ("VF, VT", ("vf", "vt"), model.RED),
    ("Asystole, pause", ("asystole", "pause"), model.RED),
    ("AF", ("af",), model.PURPLE),
    ("SVT", ("svt",), model.AMBER),
    ("Bradycardia", ("brady", "extreme_brady"), model.BLUE),
    ("Tachycardia", ("tachy", "extreme_tachy"), model.AMBER),
    ("Bi-, trigeminy", ("bigeminy", "trigeminy"), model.TEAL),
)


def box(left: float, top: float, right: float, bottom: float) -> Points:
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)], float)


def segment(x1: float, y1: float, x2: float, y2: float) -> Points:
    return np.array([(x1, y1), (x2, y2)], float)


def unbroken(points: Points) -> list[Points]:
    """Parts a line where it has NaN, so that a gap is drawn as a gap."""
    edges = np.flatnonzero(np.diff(np.isfinite(points).all(axis=1), prepend=False, append=False))
    return [points[first:last] for first, last in edges.reshape(-1, 2)]


def _step(duration_s: float, most: int, least_s: int = 1) -> int:
    return next((step for step in STEPS_S if step >= least_s and duration_s / step <= most), STEPS_S[-1])


def _edges(duration_s: float, step_s: int) -> Floats:
    return np.append(np.arange(0.0, duration_s, step_s), duration_s)


class _Chart:
    def __init__(self, figures: Figures, title: str, caption: str, height: float) -> None:
        self.drawing = Drawing(title, caption, TOP_MM + height + AXIS_MM)
        self.bottom, self._duration_s = TOP_MM + height, figures.duration_s
        self._low, self._high = 0.0, 1.0
        clock, step_s = figures.source.clock, _step(figures.duration_s, 12)
        marks = clock.marks(step_s)
        self.add([segment(self.x(t), TOP_MM, self.x(t), self.bottom + 1) for t in marks], model.RULE, 0.12)
        self.add([segment(LEFT_MM, self.bottom, RIGHT_MM, self.bottom)], model.MUTED, 0.15)
        for t in marks:
            text = clock.time(t, seconds=step_s < 60 or (clock.start is None and step_s < 3600))
            text = clock.day(t) if step_s >= DAY_S or (text == "00:00" and step_s >= 3600) else text
            self.drawing.labels.append(Label(self.x(t), self.bottom + 3.8, text, "middle", size=2.3))

    def x(self, t: float) -> float:
        return LEFT_MM + (RIGHT_MM - LEFT_MM) * t / self._duration_s

    def y(self, value: float) -> float:
        return self.bottom - (self.bottom - TOP_MM) * (value - self._low) / (self._high - self._low)

    def add(self, runs: list[Points], colour: str, width: float = 0.0) -> None:
        self.drawing.lines.append(Lines(runs, colour, width))

    def scale(self, low: float, high: float, steps: Iterable[int]) -> None:
        step = next(step for step in steps if (high - low) / step <= (self.bottom - TOP_MM) / 5)
        self._low, self._high = step * math.floor(low / step), step * math.ceil(high / step)
        for value in range(int(self._low), int(self._high) + 1, step):
            self.add([segment(LEFT_MM, self.y(value), RIGHT_MM, self.y(value))], model.RULE, 0.12)
            self.drawing.labels.append(Label(LEFT_MM - 1.5, self.y(value) + 0.8, f"{value:,}", "end", size=2.3))

    def bands(self, spans: list[Span], top: float, bottom: float, colour: str, thinnest: float) -> None:
        places = merged((self.x(start), max(self.x(end), self.x(start) + thinnest)) for start, end in spans)
        self.add([box(left, top, right, bottom) for left, right in places], colour)

    def trend(self, edges: Floats, low: Floats, mean: Floats, high: Floats, colour: str) -> None:
        spread = zip(edges[:-1], edges[1:], low, high, strict=True)
        boxes = [box(self.x(a), self.y(hi), self.x(b), self.y(lo)) for a, b, lo, hi in spread if hi > lo]
        self.add(boxes, model.PALE_BLUE)
        middles = (edges[:-1] + edges[1:]) / 2
        runs = unbroken(np.array([(self.x(t), self.y(value)) for t, value in zip(middles, mean, strict=True)]))
        self.add([run if len(run) > 1 else run + np.array([(-0.3, 0), (0.3, 0)]) for run in runs], colour, 0.3)


def trends(figures: Figures) -> list[Drawing]:
    step_s = _step(figures.duration_s, 400, least_s=2 if figures.duration_s < 120 else 5)
    edges = _edges(figures.duration_s, step_s)
    drawings = [_rate(figures, edges, step_s)] if figures.timed.any() else []
    drawings.append(_rhythm(figures, edges))
    if len(figures.spo2):
        drawings.append(_oximetry(figures, edges, step_s))
    for title, label, colour in (("Ventricular", b"V", model.RED), ("Supraventricular", b"S", model.AMBER)):
        if len(times := figures.times_of(label)):
            drawings.append(_ectopy(figures, f"{title} ectopy", times, colour))
    return drawings


def _rate(figures: Figures, edges: Floats, step_s: int) -> Drawing:
    low, mean, high = figures.rates_by_bin(edges)
    chart = _Chart(figures, "Heart rate", f"beats a minute; mean and range of each {duration(step_s)}", 32)
    chart.scale(np.nanmin([40, *low, *mean]), np.nanmax([100, *high, *mean]), (20, 40, 50, 100, 1000, 10**5))
    chart.trend(edges, low, mean, high, model.BLUE)
    return chart.drawing


def _oximetry(figures: Figures, edges: Floats, step_s: int) -> Drawing:
    chart = _Chart(figures, "SpO2", f"percent; mean and range of each {duration(step_s)}", 20)
    chart.scale(min(85.0, figures.spo2.min()), 100, (5, 10, 20, 25))
    chart.add([segment(LEFT_MM, chart.y(LOW_SPO2), RIGHT_MM, chart.y(LOW_SPO2))], model.AMBER, 0.15)
    chart.trend(edges, *figures.spo2_by_bin(edges), model.TEAL)
    return chart.drawing


def _ectopy(figures: Figures, title: str, times: Floats, colour: str) -> Drawing:
    step_s = _step(figures.duration_s, 100, least_s=5)
    edges = _edges(figures.duration_s, step_s)
    counts = count_by_bin(times, edges)
    chart = _Chart(figures, title, f"beats in each {duration(step_s)}", 15)
    chart.scale(0, max(1, counts.max()), (digit * 10**power for power in range(7) for digit in (1, 2, 5)))
    bars = zip(edges[:-1], edges[1:], counts, strict=True)
    chart.add([box(chart.x(a) + 0.15, chart.y(n), chart.x(b) - 0.15, chart.bottom) for a, b, n in bars if n], colour)
    return chart.drawing


def _rhythm(figures: Figures, edges: Floats) -> Drawing:
    lanes = [(name, spans, colour, THINNEST_MM) for name, kinds, colour in LANES if (spans := figures.spans(*kinds))]
    if alarms := figures.source.alarms:
        lanes.append(("Alarms", [(max(0, a.started), max(0, a.started)) for a in alarms], model.INK, THINNEST_MM))
    # Not widened, or a few lost packets every minute would look like a day without signal. Many are summed by bin.
    lost = list(between(figures.analysed, figures.duration_s))
    if len(lost) > len(edges):
        lost = list(zip(edges[:-1], edges[:-1] + seconds_by_bin(lost, edges), strict=True))
    lanes.append(("Not analysed", lost, "#8d98a3", 0.0))
    chart = _Chart(figures, "Rhythm", "when each held", 4.0 * len(lanes))
    for row, (name, spans, colour, thinnest) in enumerate(lanes):
        top = TOP_MM + 4.0 * row
        chart.bands(spans, top + 0.6, top + 3.4, colour, thinnest)
        chart.drawing.labels.append(Label(LEFT_MM - 1.5, top + 2.8, name, "end", size=2.3))
    return chart.drawing
