"""The bridge's time: steady whatever the system clock does, and in agreement with the server's."""

import collections
import time

TOLERANCE_US = 2_000_000  # a smaller difference may be the network's delay, so it is eased away and not stepped
CLOSE_ENOUGH_US = 250_000
EASE_US = 200  # a receipt, so about 200 parts in a million: more than any crystal drifts
AGREEING_RECEIPTS = 5


def _elapsed_us() -> int:
    # Unlike CLOCK_MONOTONIC, it counts a suspension.
    return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) // 1000


class Clock:
    """Samples are timed in steady time, which never steps. `correction_us` is added as they leave."""

    def __init__(self, not_before_us: int) -> None:
        self._origin_us = max(time.time_ns() // 1000, not_before_us) - _elapsed_us()
        self._leads: collections.deque[int] = collections.deque(maxlen=AGREEING_RECEIPTS)
        self.correction_us = 0
        self.checked = False

    def steady_us(self) -> int:
        return _elapsed_us() + self._origin_us

    def now_us(self) -> int:
        return self.steady_us() + self.correction_us

    @property
    def error_s(self) -> float:
        """How far the system clock is ahead of the server's."""
        error_us = time.time_ns() // 1000 - self.now_us()
        return error_us / 1e6 if self.checked and abs(error_us) > TOLERANCE_US / 2 else 0.0

    def check(self, server_us: int, asked_us: int, received_us: int) -> None:
        """Takes a time that the server read between two steady times."""
        lead_us = received_us + self.correction_us - server_us  # the error, plus the delay on the way down
        if not self.checked:
            self.checked = True
            if not asked_us - TOLERANCE_US <= server_us <= received_us + TOLERANCE_US:
                self.correction_us -= lead_us
            return
        self._leads.append(lead_us)
        least_us = min(self._leads)
        steady = len(self._leads) == AGREEING_RECEIPTS and max(self._leads) - least_us < CLOSE_ENOUGH_US
        if least_us < -TOLERANCE_US or (steady and least_us > TOLERANCE_US):
            self.correction_us -= least_us
            self._leads.clear()
        elif steady and abs(least_us) > CLOSE_ENOUGH_US:
            self._origin_us -= EASE_US if least_us > 0 else -EASE_US
