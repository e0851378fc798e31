"""The server's answers to statuses. Statuses wait in the same queue as uplinks, and so show how far it has read."""

import collections
import math

PROMPT_S = 1.0  # an answer this much slower than the quickest shows a queue in front of the server
RESEND_AFTER_S = 15.0  # from when the server has read an uplink; the standalone runner takes up to 12 s to confirm
GIVE_UP_S = 60.0  # in case the server takes uplinks and refuses statuses
MOST_UNANSWERED = 200


class Answers:
    """Those of one connection."""

    def __init__(self) -> None:
        self._unanswered: collections.deque[tuple[int, float]] = collections.deque(maxlen=MOST_UNANSWERED)
        self._answered: collections.deque[tuple[float, float]] = collections.deque()
        self._quickest_s = math.inf
        self._lost_until_s = -math.inf

    def asked(self, status_us: int, now_s: float) -> None:
        self._unanswered.append((status_us, now_s))

    def answered(self, status_us: int, now_s: float) -> None:
        asked_s = next((asked_s for sent_us, asked_s in self._unanswered if sent_us == status_us), None)
        if asked_s is None:
            return
        while self._unanswered and self._unanswered[0][1] <= asked_s:
            self._unanswered.popleft()
        self._answered.append((asked_s, now_s))
        self._quickest_s = min(self._quickest_s, now_s - asked_s)

    def overdue(self, now_s: float) -> bool:
        """Never before the first answer, so that a gateway that cannot hear the server still speaks."""
        return bool(self._unanswered) and now_s - self._unanswered[0][1] > self._quickest_s + PROMPT_S

    def lost_until_s(self, now_s: float) -> float:
        """What was sent by then, and has no receipt, will get none. Sending it again sooner would feed a queue."""
        if self._quickest_s == math.inf:
            return now_s - RESEND_AFTER_S
        while self._answered and now_s - self._answered[0][1] > RESEND_AFTER_S:
            self._lost_until_s = self._answered.popleft()[0]
        return max(self._lost_until_s, now_s - GIVE_UP_S)
