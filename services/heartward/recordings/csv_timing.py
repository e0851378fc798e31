"""Finds the sampling rate and the gaps from a column of times, which may be rounded, coarse or jittery."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from heartward.recordings.csv_cells import DAY_S
from heartward.recordings.signals import Unreadable

MAX_GAPS = 200_000
# Less than a factor of 1,000 wide, so that at most one of seconds, milliseconds and so on gives a rate within it.
LIKELY_RATES_HZ = (10.0, 5000.0)
AGREEMENT = 0.02


@dataclass
class Timing:
    """Follows a time column, in whatever unit it has."""

    wraps: bool
    first: float = 0.0
    rows: int = 0
    breaks: list[tuple[int, float]] = field(default_factory=list)  # the row after each gap, and its time since `first`
    _last: float = 0.0
    _elapsed: float = 0.0
    _longest_step: float = 0.0
    _resolution: float = 0.0
    _period: float = 0.0
    _span: float = 0.0
    _steps: int = 0
    _repeats: int = 0

    def add(self, times: NDArray[np.float64]) -> None:
        if not self.rows:
            self.first = self._last = float(times[0])
        steps = np.diff(times, prepend=self._last)
        if self.wraps:  # past midnight, or past the hour where a spreadsheet shows only minutes and seconds
            for period in (DAY_S, 3600):
                steps[(steps < -0.75 * period) & (steps > -period)] += period
        if not self._longest_step:
            self._learn(steps[1:])
        if (back := np.flatnonzero(steps < -self._longest_step)).size:
            raise Unreadable(f"its time runs backwards at sample {self.rows + back[0] + 1:,}; sort it or split it")
        elapsed = self._elapsed + np.cumsum(steps)
        gaps = self._gaps(steps)
        self.breaks += zip((self.rows + np.flatnonzero(gaps)).tolist(), elapsed[gaps].tolist(), strict=True)
        if len(self.breaks) > MAX_GAPS:
            raise Unreadable(f"its times are too uneven: it has over {MAX_GAPS:,} gaps")
        self._count(steps[~gaps][0 if self.rows else 1 :])
        self._last, self._elapsed, self.rows = float(times[-1]), float(elapsed[-1]), self.rows + len(times)

    def _learn(self, steps: NDArray[np.float64]) -> None:
        if (forward := steps[steps > 0]).size:
            short, usual, longest = np.percentile(forward, [5, 95, 99], method="lower").tolist()
            self._period = float(forward[forward <= longest].sum()) / len(steps)
            if len(forward) == len(steps) and usual < 2.1 * short:
                self._resolution, self._longest_step = usual, 1.45 * usual
            else:  # rows that a phone stamped as they arrived come in bursts, and only a long silence is a gap
                self._resolution = longest
                self._longest_step = max(2.5 * longest, 50 * self._period)

    def _gaps(self, steps: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Times with a fixed number of digits grow coarse, and a step then makes up for the rows that repeated."""
        ticks = np.flatnonzero(steps)
        repeats = np.diff(ticks, prepend=-1 - self._repeats, append=len(steps)) - 1
        gaps = np.zeros(len(steps), bool)
        gaps[ticks] = steps[ticks] > self._longest_step + 1.5 * self._period * np.maximum(repeats[:-1], repeats[1:])
        self._resolution = max(self._resolution, float(steps[~gaps].max(initial=0)))
        return gaps

    def _count(self, steps: NDArray[np.float64]) -> None:
        """Only rows between two ticks of the clock count, since a coarse clock starts and ends within a tick."""
        ticks = np.flatnonzero(steps)
        if not ticks.size:
            self._repeats += len(steps) if self._repeats or self._steps else 0
            return
        coarse_start = not self._steps and not self._repeats and len(ticks) < len(steps) / 2
        start = int(ticks[0]) + 1 if coarse_start else 0
        self._steps += self._repeats + int(ticks[-1]) + 1 - start
        self._span += float(steps[start:].sum())
        self._repeats = len(steps) - 1 - int(ticks[-1])

    def likely_unit_s(self) -> float | None:
        """None also where the column goes up by one: that may be milliseconds, or just a count of the rows."""
        if self._span <= 0 or self._span == self._steps:
            return None
        lowest, highest = LIKELY_RATES_HZ
        return next((u for u in (1.0, 1e-3, 1e-6, 1e-9) if lowest <= self._steps / self._span / u <= highest), None)

    def rate_hz(self, unit_s: float) -> float | None:
        if self._span <= 0:
            return None
        rate = self._steps / self._span / unit_s
        # A whole number is meant if the rounding of the times explains the difference.
        doubt = min(self._resolution * (1 + len(self.breaks)) / self._span, AGREEMENT / 10)
        return float(round(rate)) if abs(rate - round(rate)) <= rate * doubt else rate

    def runs(self, samples_per_unit: float) -> list[tuple[int, int, int]]:
        """Position, length and first row of each unbroken run."""
        runs: list[tuple[int, int, int]] = []
        starts, end = [(0, 0.0), *self.breaks], 0
        for (row, elapsed), (next_row, _) in zip(starts, [*self.breaks, (self.rows, 0.0)], strict=True):
            position = max(end, round(elapsed * samples_per_unit))
            runs.append((position, next_row - row, row))
            end = position + next_row - row
        return runs
