"""What is remembered about one patient between batches, beside the analyser's own state."""

from dataclasses import dataclass, field

from heartward.messages.findings import LARGEST, TREND_US, Condition, Report, Trend

# The order of `ecg.results.VITALS`.
Vitals = tuple[float, bool, float, float, float, float, float, float, float, float, float, int, int, int]


@dataclass(slots=True)
class Watch:
    patient: str
    device: str
    fs: float
    leads: int
    slot: int
    # The same moment, the end of the signal so far, on the world's timeline and on the analyser's.
    end_us: int
    samples: int = 0
    hole_end_us: int = 0  # from here on, the analysis has had all of the signal
    pleth_end_us: int = 0
    report_due_us: int = 0
    fed: bool = True
    conditions: dict[int, Condition] = field(default_factory=dict)
    ended: list[Condition] = field(default_factory=list)
    beats: bytes = b""
    trend_start_us: int = 0
    trend_rates: list[float] = field(default_factory=list)
    totals: tuple[float, ...] = (0,) * 6

    def time_us(self, analyser_s: float) -> int:
        return max(0, self.end_us + round((analyser_s - self.samples / self.fs) * 1e6))

    def analyser_s(self, time_us: int) -> float:
        return self.samples / self.fs + (time_us - self.end_us) / 1e6

    def change(self, kind: int, name: str, start_s: float, raised_s: float, end_s: float | None) -> None:
        condition = self.conditions.pop(kind, None) or Condition(name, self.time_us(start_s), self.time_us(raised_s))
        if end_s is None:
            self.conditions[kind] = condition
        else:
            self.ended.append(Condition(name, condition.start_us, condition.raised_us, self.time_us(end_s)))

    def report(self, vitals: Vitals, last: bool) -> Report:
        _, settled, rate, quality, v_per_minute, baseline, sdnn_ms, rmssd_ms, *totals = vitals
        heart_rate = _known(rate)
        if heart_rate is not None:
            self.trend_rates.append(heart_rate)
        trend = (
            self._trend(totals, sdnn_ms, rmssd_ms) if last or self.end_us >= self.trend_start_us + TREND_US else None
        )
        report = Report(
            self.device,
            self.end_us,
            settled,
            heart_rate,
            _known(quality) or 0.0,
            _known(v_per_minute) or 0.0,
            _known(baseline),
            [*self.ended, *self.conditions.values()],
            self.beats,
            trend,
            self.patient,
        )
        self.ended, self.beats = [], b""
        return report

    def _trend(self, totals: list[float], sdnn_ms: float, rmssd_ms: float) -> Trend:
        added = [min(max(now - before, 0), LARGEST) for now, before in zip(totals, self.totals, strict=True)]
        analysed_s, noise_s, af_s, beats, s_beats, v_beats = added
        rates = self.trend_rates
        trend = Trend(
            self.trend_start_us,
            analysed_s,
            noise_s,
            af_s,
            int(beats),
            int(s_beats),
            int(v_beats),
            sum(rates) / len(rates) if rates else None,
            min(rates, default=None),
            max(rates, default=None),
            _known(sdnn_ms),
            _known(rmssd_ms),
        )
        self.trend_start_us, self.trend_rates, self.totals = self.end_us // TREND_US * TREND_US, [], tuple(totals)
        return trend


def _known(value: float) -> float | None:
    """The analyser says NaN for unknown, which fails both comparisons."""
    return value if 0 <= value <= LARGEST else None
