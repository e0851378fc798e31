"""How long readings take to reach ingest. Waits in gateways and in the broker show nowhere else, and delay alarms."""

import collections
import statistics

from heartward.messages.gateway import STATUS_EVERY_S, GatewayStatus

RECENT_US = round(2.5 * STATUS_EVERY_S * 1e6)
MOST_STATUSES = 200


class Transit:
    """Goes by the age of statuses, which wait in the same queue as readings. Gateways keep the server's time."""

    def __init__(self) -> None:
        self._statuses: collections.deque[tuple[int, int]] = collections.deque(maxlen=MOST_STATUSES)

    def note(self, status: GatewayStatus, received_us: int) -> None:
        self._statuses.append((received_us, max(0, received_us - status.sent_us) + round(status.waited_s * 1e6)))

    def usual_us(self, now_us: int) -> int:
        """One slow link among many does not count, nor a first status from a clock that is yet to be set."""
        ages_us = [age_us for received_us, age_us in self._statuses if now_us - received_us < RECENT_US]
        return statistics.median_low(ages_us) if len(ages_us) > 1 else 0
