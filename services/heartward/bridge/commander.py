"""Carries commands down, one at a time for each node, and keeps trying until they are confirmed or expire."""

import itertools
from dataclasses import dataclass, field
from typing import Literal

from heartward.bridge.device import Device
from heartward.bridge.network import Network
from heartward.bridge.port import Port
from heartward.bridge.selection import Selector
from heartward.bridge.turns import Turns
from heartward.messages.commands import COMMANDS, check_command
from heartward.messages.gateway import Command, CommandResult
from heartward.radio.link import Outcome, Unsupported
from heartward.radio.sensors.sensor import Arguments

RETRY_US = 2_000_000
SOONEST_RETRY_US = 200_000
OUTCOME_WITHIN_US = 35_000_000  # Zigbee holds a packet for a sleeping child for up to 30 s
REMEMBER_US = 600_000_000
BIND_S = 60
MAX_JOBS = 500

State = Literal["queued", "sent", "confirmed", "failed", "expired"]


@dataclass
class Job:
    command: Command
    state: State = "queued"
    detail: str = ""
    progress: float | None = None
    tried_us: int = 0
    tokens: set[int] = field(default_factory=set)
    known_before: frozenset[str] = frozenset()

    @property
    def is_open(self) -> bool:
        return self.state in ("queued", "sent")

    @property
    def is_own(self) -> bool:
        """The bridge's own commands have negative ids, and are not reported."""
        return self.command.id < 0


class Commander:
    def __init__(self, network: Network, turns: Turns, selector: Selector) -> None:
        self._network, self._turns, self._selector = network, turns, selector
        self._jobs: dict[int, Job] = {}
        self._news: dict[int, Job] = {}
        self._tokens, self._own_ids = itertools.count(1), itertools.count(-1, -1)

    @property
    def has_news(self) -> bool:
        return bool(self._news)

    def results(self) -> list[CommandResult]:
        """A result that is lost is told again, because the server repeats the command."""
        news, self._news = self._news, {}
        return [CommandResult(number, job.state, job.detail[:200], job.progress) for number, job in news.items()]

    def accept(self, command: Command) -> None:
        if command.id < 0:
            return
        if command.id not in self._jobs:
            if len(self._jobs) >= MAX_JOBS:
                self._jobs = {number: job for number, job in self._jobs.items() if job.is_open}
                if len(self._jobs) >= MAX_JOBS:
                    return
            job = self._jobs[command.id] = Job(command)
            try:
                check_command(command.name, command.arguments)
                if COMMANDS[command.name].for_gateway != (command.device is None):
                    raise ValueError(f"{command.name} is for a {'gateway' if command.device else 'device'}")
            except ValueError as error:
                self._move(job, "failed", str(error))
        self._news[command.id] = self._jobs[command.id]

    def order(self, device: Device, name: str, arguments: Arguments, expires_us: int) -> None:
        """A command of the bridge's own. It replaces any that it makes pointless."""
        kin = ("start", "stop") if name in ("start", "stop") else (name,)
        for job in self._jobs.values():
            if job.is_own and job.is_open and job.command.device == device.name and job.command.name in kin:
                job.state = "expired"
        number = next(self._own_ids)
        self._jobs[number] = Job(Command(number, device.name, name, dict(arguments), expires_us))

    def advance(self, now_us: int, correction_us: int) -> None:
        busy: set[str | None] = set()
        for number, job in sorted(self._jobs.items()):
            overdue_us = now_us + correction_us - job.command.expires_us
            if not job.is_open:
                if job.is_own or overdue_us > REMEMBER_US:
                    del self._jobs[number]
            elif overdue_us > 0:
                self._move(job, "expired", job.detail)
            else:
                try:
                    self._advance(job, busy, now_us)
                except Unsupported as error:
                    self._move(job, "failed", str(error))

    def settle(self, outcome: Outcome, time_us: int) -> None:
        job = next((job for job in self._jobs.values() if outcome.token in job.tokens), None)
        # A radio may still deliver what has expired here, and then the node has changed all the same.
        if job is None or not (job.is_open or (job.state, outcome.state) == ("expired", "confirmed")):
            return
        if outcome.state != "confirmed":
            job.tried_us = time_us
            self._move(job, "queued" if outcome.state == "unreached" else "failed", outcome.detail)
            return
        job.tokens.discard(outcome.token)
        command = job.command
        if command.name == "bind" or (command.name == "permit_join" and job.tokens):
            return
        if command.name == "unbind":
            self._network.devices.pop(str(command.arguments["device"]), None)
        elif (device := self._network.devices.get(command.device or "")) and not job.is_own:
            device.obeyed(command.name, command.arguments, time_us)
        self._move(job, "confirmed")

    def joined(self, device: Device) -> None:
        for job in self._jobs.values():
            if job.command.name == "bind" and job.state == "sent":
                self._move(job, "confirmed", device.name)

    def _advance(self, job: Job, busy: set[str | None], now_us: int) -> None:
        command = job.command
        if command.name == "fetch":
            result = self._selector.fetch(command)
            self._move(job, result.state, result.detail, result.progress)
        elif command.name == "period":
            self._turns.set_period(self._ports(command), float(command.arguments["seconds"]), now_us)
            self._move(job, "confirmed")
        elif command.name in ("permit_join", "bind"):
            self._open_network(job, now_us)
        else:
            name = command.device or str(command.arguments["device"])
            if job.is_own or name not in busy:
                self._to_node(job, name, now_us)
            if job.is_open and not job.is_own:
                busy.add(name)

    def _to_node(self, job: Job, name: str, now_us: int) -> None:
        command, device = job.command, self._network.devices.get(name)
        if device is None:
            self._move(job, "queued", "this gateway has not heard the node yet")
            return
        port, memory = self._network.ports[device.memory.port], device.memory
        woke = (device.heard_us or 0) > job.tried_us
        wait_us = OUTCOME_WITHIN_US if job.state == "sent" else SOONEST_RETRY_US if woke else RETRY_US
        if now_us - job.tried_us < wait_us:
            return
        if not port.is_open:
            self._move(job, "queued", f"port {port.config.name} is not open")
            return
        job.tokens = job.tokens or {next(self._tokens)}
        (token,) = job.tokens
        if command.name == "unbind":
            port.ask(lambda radio: radio.unbind(token, memory.address))
        else:
            payload = device.sensor.encode(command.name, command.arguments, memory.sender)
            port.ask(lambda radio: radio.send(token, memory.address, payload))
        job.tried_us = now_us
        self._move(job, "sent", job.detail)

    def _open_network(self, job: Job, now_us: int) -> None:
        seconds = int(job.command.arguments.get("seconds", BIND_S))
        if job.state == "sent" and job.command.name == "bind":
            if arrived := sorted(self._network.devices.keys() - job.known_before):
                self._move(job, "confirmed", arrived[0])
            elif now_us - job.tried_us > seconds * 1_000_000:
                self._move(job, "failed", f"no node joined within {seconds} s")
            return
        if now_us - job.tried_us < (OUTCOME_WITHIN_US if job.state == "sent" else RETRY_US):
            return
        ports = [port for port in self._ports(job.command) if port.radio.has_joining]
        if not ports:
            raise Unsupported("no such port has a radio that nodes can join")
        job.tokens, job.tried_us, job.known_before = set(), now_us, frozenset(self._network.devices)
        for port in [port for port in ports if port.is_open]:
            job.tokens.add(token := next(self._tokens))
            port.ask(lambda radio: radio.permit_join(token, seconds))
        self._move(job, *(("sent", "") if job.tokens else ("queued", "the port is not open")))

    def _ports(self, command: Command) -> list[Port]:
        ports, name = self._network.ports, command.arguments.get("port")
        if name is not None and name not in ports:
            raise Unsupported(f"there is no port {name}; there are {', '.join(ports)}")
        return list(ports.values()) if name is None else [ports[str(name)]]

    def _move(self, job: Job, state: State, detail: str = "", progress: float | None = None) -> None:
        if (job.state, job.detail, job.progress) != (state, detail, progress):
            job.state, job.detail, job.progress = state, detail, progress
            if not job.is_own:
                self._news[job.command.id] = job
