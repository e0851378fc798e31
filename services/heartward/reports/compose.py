"""Puts the report together."""

from collections import Counter

import numpy as np

from heartward.reports.charts import trends
from heartward.reports.figures import RATE_BEATS, Figures, count_by_bin, seconds_by_bin, total
from heartward.reports.model import Finding, Report, Section, Table
from heartward.reports.source import DAY_S, Alarm, Clock, Source
from heartward.reports.strips import strips
from heartward.reports.summary import findings, longest, panels
from heartward.reports.words import KIND_NAMES, NOTHING, count, duration, kind_name, number, percent

PRIORITIES = ("high", "medium", "low")
MOST_ALARMS = 40
METHOD = (
    f"The lowest and highest rates are over {RATE_BEATS} intervals. Beats in noise or in ventricular fibrillation are "
    "left out. Burdens are shares of the analysed time or of its beats. Variability uses the intervals between two "
    "normal beats outside atrial fibrillation, and compares only between periods of like length."
)
LEGEND = (
    "Above each strip are the beats (N normal, S supraventricular, V ventricular, F fusion, Q unclassified) and their "
    "intervals in milliseconds. A bar below marks the episode. The ECG is shown as recorded, and the step at the left "
    "is 1 mV. The scale is true when printed at 100%."
)


def compose(source: Source) -> Report:
    figures = Figures(source)
    summary = findings(figures)
    if source.alarms:
        tally = Counter(alarm.priority for alarm in source.alarms)
        priorities = ", ".join(f"{tally[priority]:,} {priority}" for priority in sorted(tally, key=_rank))
        summary.append(Finding(f"{count(len(source.alarms), 'alarm')} (priority: {priorities})."))
    drawn = strips(figures)
    sections = [
        Section("Summary", summary, panels(figures), notes=[METHOD]),
        Section("Trends", drawings=trends(figures)),
        _episodes(figures),
        _by_hour(figures),
        None if source.alarms is None else _alarms(source.alarms, source.clock),
        Section("Strips", drawings=drawn, notes=[LEGEND if drawn else "No ECG waveform is stored for these events."]),
    ]
    return Report(source.subject, [*source.details, *_period(source.clock)], [s for s in sections if s])


def _period(clock: Clock) -> list[tuple[str, str]]:
    ends = [("From", clock.at(0)), ("To", clock.at(clock.duration_s))]
    rows = [(name, f"{at.day} {at:%b %Y, %H:%M:%S %Z}".strip()) for name, at in ends if at]
    return [*rows, ("Length", duration(clock.duration_s) + ("" if rows else "; times count from its start"))]


def _episodes(figures: Figures) -> Section | None:
    rows = []
    for kind, name in KIND_NAMES.items():
        if spans := figures.spans(kind):
            start, end = longest(spans)
            lengths = duration(total(spans)), duration(end - start)
            rate = (
                number(figures.mean_rate([(start + 0.01, end + 0.01)]))
                if kind not in ("pause", "asystole")
                else NOTHING
            )
            rows.append([name, number(len(spans)), *lengths, figures.source.clock.when(start), rate])
    headings = ["Kind", "Episodes", "In all", "Longest", "Longest began", "Its rate"]
    return Section("Episodes", tables=[Table(headings, [30, 11, 15, 15, 19, 10], rows)]) if rows else None


def _by_hour(figures: Figures) -> Section | None:
    if figures.duration_s < 2 * 3600:
        return None
    clock, daily = figures.source.clock, figures.duration_s > 2 * DAY_S
    edges = np.unique([0.0, *clock.marks(DAY_S if daily else 3600), figures.duration_s])
    analysed_s = seconds_by_bin(figures.analysed, edges)

    def counts(times: object) -> list[str]:
        found = count_by_bin(np.asarray(times), edges)
        return [number(n) if seconds or n else NOTHING for n, seconds in zip(found, analysed_s, strict=True)]

    low, mean, high = ([number(rate) for rate in rates] for rates in figures.rates_by_bin(edges))
    columns = {
        "From": [clock.day(t) if daily else clock.when(t, seconds=False) for t in edges[:-1]],
        "Analysed": list(map(percent, analysed_s, np.diff(edges))),
        "Beats": counts(figures.t),
        "Lowest": low,
        "Mean": mean,
        "Highest": high,
        "V": counts(figures.times_of(b"V")),
        "S": counts(figures.times_of(b"S")),
        "AF": list(map(percent, seconds_by_bin(figures.af, edges), analysed_s)),
        "Pauses": counts([start for start, _ in figures.pauses]),
    }
    if len(figures.spo2):
        columns["Min SpO2"] = [number(value, "%") for value in figures.spo2_by_bin(edges)[0]]
    widths = [14.0, *[86 / (len(columns) - 1)] * (len(columns) - 1)]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Section("Day by day" if daily else "Hour by hour", tables=[Table(list(columns), widths, rows)])


def _rank(priority: str) -> int:
    return PRIORITIES.index(priority) if priority in PRIORITIES else len(PRIORITIES)


def _alarms(alarms: list[Alarm], clock: Clock) -> Section:
    if not alarms:
        return Section("Alarms", notes=["No alarm was raised in this period."])
    gravest = sorted(alarms, key=lambda alarm: (_rank(alarm.priority), alarm.raised))[:MOST_ALARMS]
    rows = [
        [
            clock.when(alarm.started, dated=alarm.started < 0),
            kind_name(alarm.kind),
            alarm.priority,
            alarm.verdict or NOTHING,
            "no" if alarm.acknowledged is None else f"after {duration(max(0, alarm.acknowledged - alarm.raised))}",
            "still open" if alarm.resolved is None else duration(max(0, alarm.resolved - alarm.raised)),
        ]
        for alarm in sorted(gravest, key=lambda alarm: alarm.started)
    ]
    headings = ["Began", "Kind", "Priority", "Judged", "Acknowledged", "Open for"]
    tables, notes = [Table(headings, [17, 29, 11, 10, 19, 14], rows, text_columns=4)], []
    if len(alarms) > MOST_ALARMS:
        tally = Counter((_rank(alarm.priority), kind_name(alarm.kind), alarm.priority) for alarm in alarms)
        totals = [[name, priority, number(n)] for (_, name, priority), n in sorted(tally.items())]
        tables.insert(0, Table(["Kind", "Priority", "Alarms"], [46, 40, 14], totals, text_columns=2))
        notes = [f"Of {len(alarms):,} alarms, the {MOST_ALARMS} of highest priority are listed below their totals."]
    return Section("Alarms", tables=tables, notes=notes)
