"""Passes on what triaging nodes send, on this gateway's clock, and carries requests for stored ECG down to them."""

from dataclasses import dataclass, field

from heartward.bridge.device import Device
from heartward.bridge.network import Network
from heartward.bridge.selection import Batch, Selector
from heartward.messages.checks import report_problem
from heartward.messages.deflating import deflate
from heartward.messages.encoding import BadMessage, decode, encode
from heartward.messages.findings import Report
from heartward.messages.gateway import Command, CommandResult
from heartward.messages.readings import Measurement, Waveform
from heartward.radio.sensors.sensor import BadPayload
from heartward.radio.sensors.system_b_triage import Assembler, Fetch, Lane, Parcel, TriagingSystemB, clock_of

# A node's times are moved by a fixed amount, so that a stretch that comes twice has the same time. It is set anew
# once drift or a restart has put it this far out.
CLOCKS_APART_US = 2_000_000
ASK_AGAIN_US = 3_000_000


@dataclass
class _Node:
    assembler: Assembler = field(default_factory=Assembler)
    behind_us: int | None = None


@dataclass
class _Request:
    command: Command
    result: CommandResult
    heard_us: int = 0
    sent: int = 0
    received: int = 0
    safe: int = 0

    def count_safe(self) -> None:
        self.safe += 1


class Relay:
    """A `selection.Selector` around the gateway's own, which goes on serving all other nodes.

    Triaged ECG from either is deflated here, on its way to the metered link.
    """

    def __init__(self, network: Network, selector: Selector) -> None:
        self._network, self._selector = network, selector
        self._nodes: dict[str, _Node] = {}
        self._requests: dict[int, _Request] = {}
        self._ready: list[Batch] = []
        self._now_us = 0

    def hear(self, device: Device, payload: bytes, time_us: int) -> None:
        if not isinstance(device.sensor, TriagingSystemB):
            return
        if device.name not in self._nodes:
            self._nodes = {name: node for name, node in self._nodes.items() if name in self._network.devices}
            self._nodes[device.name] = _Node()
        node = self._nodes[device.name]
        if (clock_us := clock_of(payload)) is not None:
            if node.behind_us is None or abs(time_us - clock_us - node.behind_us) > CLOCKS_APART_US:
                node.behind_us = time_us - clock_us
            return
        try:
            if (whole := node.assembler.add(payload)) and node.behind_us is not None:
                self._pass_on(device.name, *whole, node.behind_us)
        except (BadPayload, BadMessage):
            device.corrupt += 1

    def select(self, tick: Batch, now_us: int) -> list[Batch]:
        self._now_us = now_us
        self._requests = {key: each for key, each in self._requests.items() if each.command.expires_us > now_us}
        ready, self._ready = self._ready, []
        batches = ready + self._selector.select(tick, now_us)
        for batch in batches:
            batch.waveforms = [deflate(each) if each.analysed else each for each in batch.waveforms]
        return batches

    def fetch(self, command: Command) -> CommandResult:
        device = self._network.devices.get(command.device or "")
        if device is None or not isinstance(device.sensor, TriagingSystemB):
            return self._selector.fetch(command)
        waiting = CommandResult(command.id, "queued", "waiting for the node to answer")
        request = self._requests.setdefault(command.id, _Request(command, waiting))
        result = request.result
        if result.state in ("queued", "sent"):
            self._ask(device, request)
        elif result.state == "confirmed" and request.received < request.sent:
            return CommandResult(command.id, "failed", "part of the period was lost on the radio; ask again")
        elif result.state == "confirmed" and request.safe < request.received:
            return CommandResult(command.id, "sent", result.detail, 0.95)
        return result

    def redate(self, by_us: int, whole_run: bool) -> None:
        for node in self._nodes.values():
            node.behind_us = None if node.behind_us is None else node.behind_us + by_us
        for batch in self._ready:
            batch.move(by_us)
        self._selector.redate(by_us, whole_run)

    def close(self) -> None:
        self._selector.close()

    def _ask(self, device: Device, request: _Request) -> None:
        """A node that is asked again only says how far it has come."""
        behind_us = self._nodes.get(device.name, _Node()).behind_us
        port = self._network.ports[device.memory.port]
        if behind_us is None or not port.is_open or self._now_us - request.heard_us < ASK_AGAIN_US:
            return
        request.heard_us = self._now_us
        start_us, end_us = (int(request.command.arguments[name]) - behind_us for name in ("start_us", "end_us"))
        payload = Fetch(request.command.id, start_us, end_us).encode()
        port.ask(lambda radio: radio.send(0, device.memory.address, payload))

    def _pass_on(self, name: str, lane: Lane, parcel: Parcel, behind_us: int) -> None:
        urgent = lane <= Lane.URGENT
        batch = Batch(parcel.waveforms, parcel.measurements, parcel.reports, urgent=urgent, live=urgent)
        parts: list[Waveform | Measurement | Report] = [*batch.waveforms, *batch.measurements, *batch.reports]
        for part in parts:
            part.device, part.patient = name, ""
        if problem := next(filter(None, map(report_problem, batch.reports)), None):
            raise BadPayload(problem)
        batch.move(behind_us)
        decode(encode(parcel), Parcel)  # a time that is now out of range would make the server refuse a whole uplink
        self._ready.append(batch)
        request = parcel.result and self._requests.get(parcel.result.id)
        if parcel.result and request and request.command.device == name:
            request.heard_us = self._now_us
            if batch.waveforms:
                request.received += 1
                batch.on_safe = request.count_safe
            else:
                request.result, request.sent = parcel.result, parcel.pieces
