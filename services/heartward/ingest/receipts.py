"""Telling gateways what they may delete."""

from collections.abc import Iterator

from heartward.ingest.stage import Tick
from heartward.messages.gateway import Receipt

# Receipts are messages too, and cost as much as uplinks. A gateway waits 15 s before it sends anything again.
RECEIPT_EVERY_US = 2_000_000


class Receipts:
    """Names ranges, and not one high-water mark: live data overtakes the backlog, and ingest remembers nothing."""

    def __init__(self) -> None:
        self._owed: dict[tuple[str, int], tuple[int, list[int]]] = {}

    def add(self, tick: Tick, now_us: int) -> None:
        for key, sequences in tick.uplinks.items():
            due_us, owed = self._owed.get(key, (now_us + RECEIPT_EVERY_US, []))
            # A gateway sends more of its backlog only when it has the receipt.
            self._owed[key] = (0 if key[0] in tick.draining else due_us, owed + sequences)

    def take_due(self, now_us: int, everything: bool = False) -> Iterator[tuple[str, Receipt]]:
        for key in [key for key, (due_us, _) in self._owed.items() if everything or due_us <= now_us]:
            yield key[0], Receipt(now_us, key[1], _ranges(self._owed.pop(key)[1]))


def _ranges(sequences: list[int]) -> list[tuple[int, int]]:
    ranges: list[tuple[int, int]] = []
    for sequence in sorted(set(sequences)):
        first = ranges.pop()[0] if ranges and ranges[-1][1] == sequence - 1 else sequence
        ranges.append((first, sequence))
    return ranges
