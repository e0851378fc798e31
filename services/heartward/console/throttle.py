"""The limit on guessing passwords."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

WINDOW_S = 300.0
# The tightest limit is for one name from one address, so that a stranger cannot easily lock a nurse out.
FOR_NAME_AT_ADDRESS = 5
FOR_ADDRESS = 30
FOR_NAME = 50
FOR_ALL = 5000  # bounds the memory, and the time that goes to hashing


class Attempt(NamedTuple):
    time_s: float
    name: str
    address: str


class LoginThrottle:
    """An attempt counts from its start, so that many at once gain nothing, and a success takes it back."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._attempts: deque[Attempt] = deque()

    def attempt(self, name: str, address: str) -> int:
        """Returns 0 if the attempt may go ahead, or else the seconds to wait."""
        now = self._clock()
        while self._attempts and self._attempts[0].time_s <= now - WINDOW_S:
            self._attempts.popleft()
        here = [each for each in self._attempts if each.address == address]
        for counted, limit in (
            ([each for each in here if each.name == name], FOR_NAME_AT_ADDRESS),
            (here, FOR_ADDRESS),
            ([each for each in self._attempts if each.name == name], FOR_NAME),
            (self._attempts, FOR_ALL),
        ):
            if len(counted) >= limit:
                return math.ceil(counted[0].time_s + WINDOW_S - now)
        self._attempts.append(Attempt(now, name, address))
        return 0

    def succeeded(self, name: str, address: str) -> None:
        self._attempts = deque(each for each in self._attempts if (each.name, each.address) != (name, address))
