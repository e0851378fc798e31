"""Setting aside a message that cannot be used, so that it stalls nobody."""

import time

from prometheus_client import Counter

from heartward.messages.encoding import encode
from heartward.messages.pipeline import DEAD_LETTER_BYTES, DeadLetter, Topic
from heartward.runtime.clock import now_us
from heartward.runtime.logs import get_logger
from heartward.transport.ports import Record

MAX_TEXT = 500
LOG_EVERY_S = 1.0  # a babbling sender must not fill the disk with log lines

DEAD_LETTERS = Counter("heartward_dead_letters", "Messages that could not be used", ["service"])

log = get_logger(__name__)
_logged_at: dict[str, float] = {}


def dead_letter(service: str, source: str, payload: bytes, reason: object) -> Record:
    """Counts and logs the message, and gives the record for the caller to send."""
    source, reason = source[:MAX_TEXT], str(reason)[:MAX_TEXT].encode(errors="replace").decode()
    DEAD_LETTERS.labels(service).inc()
    if time.monotonic() >= _logged_at.get(service, 0.0) + LOG_EVERY_S:
        _logged_at[service] = time.monotonic()
        log.warning("a message was set aside", service=service, source=source, reason=reason)
    letter = DeadLetter(now_us(), service, source, reason, len(payload), payload[:DEAD_LETTER_BYTES])
    return Record(Topic.DEAD_LETTERS, 0, encode(letter))
