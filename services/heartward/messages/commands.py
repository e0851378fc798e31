"""The commands that a gateway and its nodes take, and their arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from heartward.messages.readings import ECG_RATES_HZ

MAX_TEXT_BYTES = 48  # with its header it fits one encrypted Zigbee packet
MAX_FETCH_US = 3_600_000_000
LATEST_US = 7_258_118_400_000_000


@dataclass(frozen=True)
class Whole:
    low: float
    high: float
    required: bool = True

    def check(self, value: object) -> None:
        if isinstance(value, bool) or not isinstance(value, int | float) or not self.low <= value <= self.high:
            raise ValueError(f"must be {self}, but is {value!r}")
        if value != int(value):
            raise ValueError(f"must be {self}, but is {value!r}")

    def __str__(self) -> str:
        return f"a whole number from {self.low:.0f} to {self.high:.0f}"


@dataclass(frozen=True)
class Line:
    max_bytes: int
    required: bool = True

    def check(self, value: object) -> None:
        if not isinstance(value, str) or not value.isprintable() or not 0 < len(value.encode()) <= self.max_bytes:
            raise ValueError(f"must be {self}")

    def __str__(self) -> str:
        return f"one line of text of 1 to {self.max_bytes} bytes"


@dataclass(frozen=True)
class CommandKind:
    summary: str
    arguments: Mapping[str, Whole | Line] = field(default_factory=dict)
    for_gateway: bool = False


_PORT = Line(64, required=False)

COMMANDS: Mapping[str, CommandKind] = {
    "start": CommandKind("Start measuring."),
    "stop": CommandKind("Stop measuring until started. The silence raises no alarm."),
    "interval": CommandKind("Set the time between reports.", {"seconds": Whole(1, 255)}),
    "sampling": CommandKind(
        "Set the ECG's sampling rate, and optionally its resolution.",
        {"fs": Whole(*ECG_RATES_HZ), "bits": Whole(8, 15, required=False)},
    ),
    "text": CommandKind("Show the patient a line of text.", {"text": Line(MAX_TEXT_BYTES)}),
    "shut_down": CommandKind("Switch the node off. Only a person can switch it on again."),
    "fetch": CommandKind(
        "Send up ECG that a triaging gateway has kept.",
        {"start_us": Whole(0, LATEST_US), "end_us": Whole(0, LATEST_US)},
    ),
    "permit_join": CommandKind(
        "Let nodes join for a time; 0 closes the network.", {"seconds": Whole(0, 254), "port": _PORT}, for_gateway=True
    ),
    "bind": CommandKind(
        "Wait for one new node, and report its id.",
        {"seconds": Whole(1, 254, required=False), "port": _PORT},
        for_gateway=True,
    ),
    "unbind": CommandKind("Remove a node from the network.", {"device": Line(64)}, for_gateway=True),
    "period": CommandKind(
        "Give each node that takes turns one turn in this time; 0 lets all of them stream.",
        {"seconds": Whole(0, 86_400), "port": _PORT},
        for_gateway=True,
    ),
}


def check_command(name: str, arguments: Mapping[str, object]) -> None:
    """Raises ValueError, with a text that starts with the field at fault."""
    if name not in COMMANDS:
        raise ValueError(f"name: {name!r} is not a command; there are {', '.join(COMMANDS)}")
    expected = COMMANDS[name].arguments
    for argument in arguments:
        if argument not in expected:
            raise ValueError(f"{argument}: not an argument of {name}, which takes {', '.join(expected) or 'none'}")
    for argument, rule in expected.items():
        try:
            if argument in arguments:
                rule.check(arguments[argument])
            elif rule.required:
                raise ValueError(f"{name} needs it, as {rule}")
        except ValueError as error:
            raise ValueError(f"{argument}: {error}") from None
    start_us, end_us = arguments.get("start_us"), arguments.get("end_us")
    if isinstance(start_us, int | float) and isinstance(end_us, int | float):
        _check_period(end_us - start_us)


def _check_period(length_us: float) -> None:
    if not 0 < length_us <= MAX_FETCH_US:
        raise ValueError(f"end_us: must be after start_us, by at most {MAX_FETCH_US // 60_000_000} minutes")
