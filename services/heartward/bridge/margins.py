"""Keeps live ECG in the spool a little longer, so that what the live analysis missed can go up with its surroundings.

The backlog is analysed apart from the live signal. Without margins, an event across the edge of a hole would be cut in
two, and each half might be too short to alarm.
"""

import math
from collections import OrderedDict
from collections.abc import KeysView

MARGIN_S = 15.0  # for the analysis to settle, and then to decide a lethal rhythm


class Margins:
    def __init__(self) -> None:
        self._kept: OrderedDict[int, float] = OrderedDict()
        self._unconfirmed: OrderedDict[int, float] = OrderedDict()
        self._missed: set[int] = set()
        self._margin_until_s = -math.inf

    @property
    def kept(self) -> KeysView[int]:
        return self._kept.keys()

    def keep(self, sequence: int, now_s: float) -> None:
        self._kept[sequence] = self._unconfirmed[sequence] = now_s

    def confirmed(self, sequence: int) -> None:
        self._unconfirmed.pop(sequence, None)
        self._missed.discard(sequence)

    def missed(self, sequence: int) -> None:
        if sequence in self._unconfirmed:
            self._missed.add(sequence)

    def settle(self, now_s: float) -> tuple[list[int], list[int]]:
        """Lets go of uplinks in order: those that may be deleted, and those that are now the backlog's."""
        done: list[int] = []
        backlog: list[int] = []
        while self._kept:
            sequence, made_s = next(iter(self._kept.items()))
            doubtful, doubtful_s = next(iter(self._unconfirmed.items()), (None, now_s))
            if doubtful_s - made_s > MARGIN_S and made_s > self._margin_until_s:
                done.append(sequence)
            elif doubtful in self._missed:
                backlog.append(sequence)
                if sequence == doubtful:
                    self.confirmed(sequence)
                    self._margin_until_s = made_s + MARGIN_S
            # The margin after a hole goes when it is complete, and so in few messages.
            elif sequence != doubtful and made_s <= self._margin_until_s < now_s:
                backlog.append(sequence)
            else:
                break
            del self._kept[sequence]
        return done, backlog
