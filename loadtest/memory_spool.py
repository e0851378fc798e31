"""A spool for generated gateways. Thousands of SQLite files would load the machine more than the system under test."""

import itertools
from collections.abc import Iterable
from pathlib import Path

from heartward.bridge.spool import Spooled


class MemorySpool:
    """Never full, with nothing urgent in it, and under a clock that is right."""

    id, path, used = 1, Path("memory"), 0.0

    def __init__(self) -> None:
        self.last_sequence = 0
        self._uplinks: dict[int, tuple[bytes, int]] = {}

    def add(self, sequence: int, payload: bytes, urgent: bool, start_us: int, end_us: int) -> None:
        self.last_sequence, self._uplinks[sequence] = sequence, (payload, end_us)

    def read(self, sequence: int) -> Spooled | None:
        return Spooled(self._uplinks[sequence][0], 0)

    def first_in_turn(self, count: int) -> list[int]:
        return list(itertools.islice(self._uplinks, count))

    def trim(self, ranges: Iterable[tuple[int, int]]) -> None:
        for first, last in ranges:
            for sequence in range(first, last + 1):
                del self._uplinks[sequence]

    def oldest_routine_us(self) -> int | None:
        return next((end_us for _, end_us in self._uplinks.values()), None)

    def noted(self, name: str) -> bytes | None:
        return None

    def drop_oldest(self) -> tuple[int, int] | None:
        raise NotImplementedError

    def shift(self, after_sequence: int, by_us: int) -> None:
        raise NotImplementedError

    def note(self, name: str, value: int | bytes) -> None:
        raise NotImplementedError
