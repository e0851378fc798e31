"""What every radio link looks like to the bridge. A link does no I/O: it is fed bytes, and queues bytes to write."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, NamedTuple

from msgspec import Meta, Struct


class Packet(NamedTuple):
    address: str
    payload: bytes
    rssi_dbm: float | None = None
    time_s: float | None = None  # by the clock of a capture or a log


class Joined(NamedTuple):
    address: str
    parent: str | None = None


class Left(NamedTuple):
    address: str


class Strength(NamedTuple):
    address: str
    rssi_dbm: float


class Outcome(NamedTuple):
    """What came of the request that was given this token. "unreached" is worth another try, and "failed" is not."""

    token: int
    state: Literal["confirmed", "unreached", "failed"]
    detail: str = ""


Event = Packet | Joined | Left | Strength | Outcome


class Unsupported(Exception):
    """This link or sensor cannot do what was asked. The text says why."""


@dataclass
class Tally:
    frames: int = 0
    corrupt: int = 0  # stretches between good frames, however long
    skipped_bytes: int = 0


class LinkSettings(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    escaped: bool = False  # XBee: AP=2
    endpoint: Annotated[int, Meta(ge=1, le=240)] = 1  # Z-Stack
    profile: Annotated[int, Meta(ge=0, le=0xFFFF)] = 0xC105
    cluster: Annotated[int, Meta(ge=0, le=0xFFFF)] = 0xFC00
    hub_serial: Annotated[str, Meta(pattern="^[0-9A-Fa-f]{0,32}$")] = ""  # CyFi
    i2c_address: Annotated[int, Meta(ge=1, le=127)] = 5
    big_endian: bool = False  # TRF6900
    ignore_fcs: bool = False  # IEEE 802.15.4
    no_aps: bool = False


class Radio:
    """A link that only listens. Those that can talk override the requests, each of which ends in an `Outcome`."""

    baud: ClassVar[int] = 115_200
    usual_sensor: ClassVar[str]
    answers: ClassVar[bool] = False  # to a probe, so that silence means a fault
    has_history: ClassVar[bool] = False  # what its file held before the bridge started is worth sending up
    reuses_addresses: ClassVar[bool] = False  # an address that is not global may pass to another node
    carries_any_sensor: ClassVar[bool] = False
    talks: ClassVar[bool] = False
    has_joining: ClassVar[bool] = False
    advice: ClassVar[str] = "check the baud rate, and that it is this kind of radio"

    def __init__(self, settings: LinkSettings) -> None:
        self.settings = settings
        self.tally = Tally()
        self.outgoing: list[bytes] = []
        self.problem = ""
        self.clock_s: float | None = None  # of a log's latest row, whether or not that held a packet
        self.replaying = False  # a capture is being read, so nothing that is asked will be answered

    def receive(self, data: bytes) -> list[Event]:
        raise NotImplementedError

    def finish(self) -> list[Event]:
        """The input has ended or paused: gives up on an incomplete frame, which may be hiding whole ones."""
        return []

    def poll(self, now_s: float) -> None:
        """Called many times a second, for links that must ask for their data."""

    def probe(self) -> None:
        """Called on opening and every few seconds, to draw an answer from the radio."""

    def hint(self, recent: bytes) -> str:
        """What to change, given bytes that made little sense."""
        return self.advice

    def is_global(self, address: str) -> bool:
        """Whether no other node in the world has this address. Otherwise its id starts with the gateway's."""
        return True

    def send(self, token: int, address: str, payload: bytes) -> None:
        raise Unsupported("this link only listens")

    def permit_join(self, token: int, seconds: int) -> None:
        raise Unsupported("this link has no joining")

    def unbind(self, token: int, address: str) -> None:
        raise Unsupported("this link has no joining")


class Tokens:
    """Maps the one-byte ids that a radio echoes to the bridge's tokens. An id that comes round again is reused."""

    def __init__(self) -> None:
        self._last = 0
        self._waiting: dict[int, int | None] = {}

    def issue(self, token: int | None = None) -> int:
        self._last = self._last % 255 + 1
        self._waiting[self._last] = token
        return self._last

    def redeem(self, number: int) -> int | None:
        return self._waiting.pop(number, None)
