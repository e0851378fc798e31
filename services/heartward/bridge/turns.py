"""System A's schedule: in each period every node gets one turn, with the idle time spread evenly between turns."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import msgspec

from heartward.bridge.device import Device
from heartward.bridge.network import Network
from heartward.bridge.port import Port
from heartward.radio.link import Unsupported
from heartward.radio.sensors import SENSORS
from heartward.radio.sensors.sensor import SensorSettings

INSIST_US = 2_000_000
GREET_FOR_US = 600_000_000
MAX_STRANGERS = 256

Switch = Literal["start", "stop"]


@dataclass
class _Schedule:
    period_us: int
    began_us: int = 0
    members: list[str] = field(default_factory=list)
    told: dict[str, tuple[Switch, int]] = field(default_factory=dict)


class Turns:
    def __init__(self, network: Network, remembered: bytes | None) -> None:
        self._network = network
        self._commanded = msgspec.msgpack.decode(remembered or b"\x80", type=dict[str, float])
        self._schedules: dict[str, _Schedule] = {}
        self._strangers: dict[tuple[Port, str], tuple[int, int]] = {}  # when it joined, and was last called
        for name, port in network.ports.items():
            usual_s = SENSORS[port.config.sensor].period_s
            if port.config.period_s is not None or usual_s:
                period_s = self._commanded.get(name, usual_s if port.config.period_s is None else port.config.period_s)
                if port.radio.talks:
                    self._schedules[name] = _Schedule(round(period_s * 1e6))

    def memories(self) -> bytes:
        return msgspec.msgpack.encode(self._commanded)

    def set_period(self, ports: list[Port], period_s: float, now_us: int) -> None:
        ports = [port for port in ports if port.config.name in self._schedules]
        if not ports:
            raise Unsupported("no nodes take turns on such a port")
        for port in ports:
            nodes = max(1, len(self._members(port)))
            if 0 < period_s < nodes * port.config.turn_s:
                raise Unsupported(f"{nodes} turns of {port.config.turn_s:g} s need {nodes * port.config.turn_s:g} s")
        for port in ports:
            self._commanded[port.config.name] = period_s
            self._schedules[port.config.name] = _Schedule(round(period_s * 1e6), now_us)

    def greet(self, port: Port, address: str, now_us: int) -> None:
        """A node of system A has joined. It sleeps until it is started, and only its packets say who it is."""
        if SENSORS[port.config.sensor].names_itself and port.radio.talks and len(self._strangers) < MAX_STRANGERS:
            self._strangers[port, address] = (now_us, 0)

    def advance(self, now_us: int) -> Iterator[tuple[Device, Switch]]:
        """Sets each node's planned silence, and yields what it must be told."""
        self._call_strangers(now_us)
        for name, schedule in self._schedules.items():
            port = self._network.ports[name]
            members = self._members(port)
            if [device.name for device in members] != schedule.members:
                schedule.members, schedule.began_us = [device.name for device in members], now_us
                schedule.told.clear()
            turn_us = round(port.config.turn_s * 1e6)
            period_us = max(schedule.period_us, turn_us * len(members))
            for index, device in enumerate(members):
                phase_us = (now_us - schedule.began_us - index * period_us // len(members)) % period_us
                due: Switch = "start" if phase_us < turn_us or not schedule.period_us else "stop"
                told, told_us = schedule.told.get(device.name, (None, 0))
                sending = (device.heard_us or 0) > max(told_us + INSIST_US // 2, now_us - INSIST_US // 2)
                obeys = sending == (due == "start")
                if due != told or (not obeys and now_us - told_us > INSIST_US):
                    schedule.told[device.name] = (due, now_us)
                    yield device, due
                # A node that missed its turn is lost, and its next planned silence must not hide that.
                if due == "stop" and due != told and (told is None or (device.heard_us or 0) >= told_us):
                    device.silent_until_us = now_us + period_us - phase_us
                elif due == "start" and sending:
                    device.silent_until_us = None

    def _call_strangers(self, now_us: int) -> None:
        for (port, address), (joined_us, called_us) in list(self._strangers.items()):
            known = any(device.memory.address == address for device in self._network.on(port))
            if known or now_us - joined_us > GREET_FOR_US:
                del self._strangers[port, address]
            elif now_us - called_us > INSIST_US:
                self._strangers[port, address] = (joined_us, now_us)
                start = SENSORS[port.config.sensor](SensorSettings()).encode("start", {})
                port.ask(operator.methodcaller("send", 0, address, start))

    def _members(self, port: Port) -> list[Device]:
        return [device for device in self._network.on(port) if not device.memory.stopped]
