"""What a gateway and ingest say to each other over MQTT."""

from enum import StrEnum
from typing import Annotated, Literal

from msgspec import Meta, Struct

from heartward.messages.findings import Report
from heartward.messages.names import Microseconds
from heartward.messages.readings import Measurement, Waveform

MAX_MESSAGE_BYTES = 262_144
MAX_MERGED = 100
MAX_NODES = 1000
STATUS_EVERY_S = 5.0
TOPIC_ROOT = "heartward/v1"

Text = Annotated[str, Meta(max_length=200, pattern=r"^[^\x00]*$")]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Merged = Annotated[
    int, Meta(ge=0, le=MAX_MERGED, description="it also holds this many uplinks before `sequence`, which had to wait")
]
Number = Annotated[float, Meta(ge=-1e12, le=1e12)]


class Channel(StrEnum):
    """The last part of `heartward/v1/<gateway>/<up or down>/<channel>`."""

    LIVE = "up/live"
    BACKLOG = "up/backlog"
    STATUS = "up/status"
    JSON = "up/json"
    RECEIPTS = "down/receipts"
    COMMANDS = "down/commands"

    def topic(self, gateway: str) -> str:
        return f"{TOPIC_ROOT}/{gateway}/{self.value}"


class Uplink(Struct, tag="uplink/1", omit_defaults=True):
    """One tick of all of a gateway's devices. It stays in the spool until a receipt names it."""

    spool: Annotated[Count, Meta(description="a random number that names the spool, since a new one counts from 1")]
    sequence: Count
    waveforms: list[Waveform] = []
    measurements: list[Measurement] = []
    reports: list[Report] = []
    merged: Merged = 0


class Receipt(Struct, tag="receipt/1"):
    """These uplinks are safe, or were refused for good. One with no ranges answers a status, or else is a greeting.

    Ingest greets every gateway when it connects. What was on its way before that is lost, and can go again at once.
    """

    server_us: Annotated[Microseconds, Meta(description="the server's clock, against which a gateway checks its own")]
    spool: Count = 0
    ranges: Annotated[list[tuple[Count, Count]], Meta(description="first and last sequence numbers")] = []
    status_us: Annotated[Microseconds, Meta(description="`sent_us` of the status that it answers")] = 0

    @property
    def is_greeting(self) -> bool:
        return not self.ranges and not self.status_us


class Command(Struct, tag="command/1"):
    """An order for a node or its gateway. It is repeated until a status reports on it, so the id must be checked."""

    id: int
    device: Annotated[str | None, Meta(description="null for the gateway itself")]
    name: str
    arguments: dict[str, float | str]
    expires_us: Microseconds


class CommandResult(Struct, omit_defaults=True):
    id: Count
    state: Literal["queued", "sent", "confirmed", "failed", "expired"]
    detail: Text = ""
    progress: Annotated[float, Meta(ge=0, le=1)] | None = None


class NodeStatus(Struct, omit_defaults=True):
    """One device as its gateway sees it. Being listed announces a device for registration."""

    device: str
    sensor: Annotated[Text, Meta(description="the kind of payload that it sends")] = ""
    heard_us: Annotated[Microseconds | None, Meta(description="its last packet")] = None
    silent_until_us: Annotated[Microseconds | None, Meta(description="planned silence, as between turns")] = None
    stopped: Annotated[bool, Meta(description="silent on a stop command, until it is started")] = False
    interval_s: Annotated[Number | None, Meta(description="between reports, for a device that does not stream")] = None
    battery_v: Number | None = None
    battery: Literal["unknown", "ok", "low", "flat"] = "unknown"
    rssi_dbm: Number | None = None
    loss: Annotated[float, Meta(ge=0, le=1, description="the recent share of lost packets")] | None = None
    parent: Text | None = None


class PortStatus(Struct, omit_defaults=True):
    name: Text
    radio: Text
    alive: bool
    frames: Count = 0
    corrupt: Annotated[Count, Meta(description="frames that were skipped")] = 0
    problem: Annotated[Text, Meta(description="in plain words, with what to do")] = ""


class GatewayStatus(Struct, tag="status/1", omit_defaults=True):
    """Sent every five seconds and when a command moves on. The last will is one with `online` false."""

    online: bool
    sent_us: Microseconds = 0
    clock_error_s: Annotated[Number, Meta(description="how far the gateway found its own clock to be ahead")] = 0.0
    backlog_s: Annotated[Number, Meta(description="signal that waits in the spool")] = 0.0
    waited_s: Annotated[
        float, Meta(ge=0, le=3600, description="the longest that live data has waited to go, since the last status")
    ] = 0.0
    spool_used: Annotated[float, Meta(ge=0, le=1, description="the share of the spool's size limit")] = 0.0
    dropped: Annotated[
        list[tuple[Microseconds, Microseconds]], Meta(max_length=100, description="periods that a full spool gave up")
    ] = []
    ports: Annotated[list[PortStatus], Meta(max_length=64)] = []
    nodes: Annotated[list[NodeStatus], Meta(max_length=MAX_NODES)] = []
    results: Annotated[list[CommandResult], Meta(max_length=1000)] = []
