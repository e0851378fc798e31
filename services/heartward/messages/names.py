"""What ids and signal names may look like. They are safe in topics, URLs and Grafana variables."""

import re
from typing import Annotated

from msgspec import Meta

ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
ID_RULE = "1 to 64 letters, digits, '_', '.' or '-', starting with a letter or digit"
SIGNAL_PATTERN = r"^[a-z][a-z0-9_]{0,31}$"
UNASSIGNED_PREFIX = "device:"

Name = Annotated[str, Meta(max_length=80)]
# The year 2200: far enough, and within what PostgreSQL and `datetime` hold.
Microseconds = Annotated[int, Meta(ge=0, le=7_258_118_400_000_000)]
TransitTime = Annotated[Microseconds, Meta(description="how long messages then took from most gateways to ingest")]


def is_id(text: str) -> bool:
    return re.fullmatch(ID_PATTERN, text) is not None


def is_signal(text: str) -> bool:
    return re.fullmatch(SIGNAL_PATTERN, text) is not None


def unassigned(device: str) -> str:
    """The patient id under which a device's readings are kept while nobody wears it. No real id holds a colon."""
    return UNASSIGNED_PREFIX + device
