"""The time of day as messages carry it, and work that recurs."""

import time


def now_us() -> int:
    return time.time_ns() // 1000


class Every:
    """`due()` is true at most once a period."""

    def __init__(self, seconds: float, *, at_once: bool = False) -> None:
        self._seconds = seconds
        self._due_at = time.monotonic() + (0 if at_once else seconds)

    def due(self) -> bool:
        if time.monotonic() < self._due_at:
            return False
        self._due_at = time.monotonic() + self._seconds
        return True
