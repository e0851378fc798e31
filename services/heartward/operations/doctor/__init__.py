"""What `heartward doctor` examines. Each examination yields findings, and a failure of its own is one too."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

MOST_NAMED = 5


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "warning", "PROBLEM"]
    part: str
    text: str


def some(names: Sequence[str]) -> str:
    """Keeps an outage of a thousand gateways to one line."""
    more = f" and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
    return printable(", ".join(names[:MOST_NAMED]) + more)


def printable(text: str) -> str:
    """What a gateway says of itself must not be able to command the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def span(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"
