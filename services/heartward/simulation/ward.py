"""Simulated patients whose radios speak real bytes on pseudo-terminals, in real time."""

import contextlib
import os
import selectors
import threading
import time
import tty
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from heartward.bridge.config import BridgeConfig, PortConfig
from heartward.bridge.port import TerminalSelector
from heartward.errors import UserError
from heartward.messages.readings import COUNT
from heartward.simulation.cast import Cast, recorded_cast, serial_of, synthetic_cast
from heartward.simulation.nodes import Counts, Node
from heartward.simulation.radios import Faults, SimulatedRadio

IDLE_S = 0.05
SETTLE_S = 0.1  # for the ports whose opening cannot be seen
MAX_PORTS = 64


@dataclass(frozen=True)
class SimulatedPatient:
    id: str
    name: str
    devices: tuple[str, ...]  # the one with the ECG comes first


class Terminal:
    """One radio behind a pseudo-terminal."""

    def __init__(self, radio: SimulatedRadio, name: str) -> None:
        self.radio, self.name = radio, name
        self.opened = not radio.is_asked
        self.master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self.master, False)
        self.path = os.ttyname(self._slave)

    def read(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self.radio.hear(os.read(self.master, 4096))
            self.opened = True

    def write(self) -> None:
        if self.radio.output:
            with contextlib.suppress(BlockingIOError):  # like a UART, it loses what nobody reads
                os.write(self.master, self.radio.output)
            self.radio.output.clear()

    def close(self) -> None:
        os.close(self.master)
        os.close(self._slave)


class SimulatedWard:
    """Each record is one patient, played once from its first sample. Without records the patients are synthetic.

    Devices' ids depend on `gateway`, so that two wards can share a server. `keep_sent` keeps every sample for `sent`.
    """

    def __init__(
        self,
        records: Sequence[Path] | None = None,
        *,
        gateway: str = "demo",
        cast: Cast | None = None,
        faults: Faults | None = None,
        keep_sent: bool = False,
    ) -> None:
        self.gateway, self._records, self._cast = gateway, records, cast
        self._faults, self._keep_sent = faults, keep_sent
        self.patients: list[SimulatedPatient] = []
        self.nodes: dict[str, Node] = {}
        self.terminals: list[Terminal] = []
        self.played_s = 0.0
        self._resources = contextlib.ExitStack()
        self._go, self._stop = threading.Event(), threading.Event()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            serial = serial_of(self.gateway)
            cast = self._cast or (
                recorded_cast(self._records, serial, stack) if self._records else synthetic_cast(serial)
            )
            if len(cast.radios) > MAX_PORTS:
                raise UserError(f"these patients need {len(cast.radios)} ports, and a gateway has at most {MAX_PORTS}")
            for radio in cast.radios:
                self._plug_in(radio, stack)
            devices = {node: device for device, node in self.nodes.items()}
            self.patients = [
                SimulatedPatient(role.id, role.name, tuple(devices[node] for node in role.nodes)) for role in cast.roles
            ]
            player = threading.Thread(target=self._play, name="simulated ward", daemon=True)
            player.start()
            stack.callback(player.join)
            stack.callback(self._stop.set)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def start(self) -> None:
        """Play begins as soon as a bridge has opened the ports, so that the first sample is not lost."""
        self._go.set()

    def pause(self) -> None:
        """Every node falls silent, and time stands still until `start`."""
        self._go.clear()

    def sent(self, device: str) -> Counts:
        """The counts that the device has sent so far: a row a sample, a column a lead."""
        node = self.nodes[device]
        if node.sent is None:
            raise ValueError("the ward was not made with keep_sent=True")
        return np.concatenate([np.empty((0, node.leads), COUNT), *node.sent])

    def bridge_config(self, gateway: str, spool_path: Path) -> BridgeConfig:
        if gateway != self.gateway and any(device.startswith(f"{self.gateway}-") for device in self.nodes):
            raise ValueError(f"some devices are named after the gateway; make the ward with gateway={gateway!r}")
        ports, devices = [], {}
        for terminal in self.terminals:
            radio, sensor = terminal.radio, terminal.radio.nodes[0].sensor_name
            ports.append(PortConfig(terminal.path, radio.name, terminal.name, sensor, link=radio.settings))
            for node in radio.nodes:
                settings = node.settings
                if node.sensor_name != sensor:
                    settings = settings.over(type(settings)(sensor=node.sensor_name))
                if settings.given():
                    devices[radio.device(node, f"{gateway}-{terminal.name}")] = settings
        return BridgeConfig(gateway, str(spool_path), ports, devices=devices)

    def _plug_in(self, radio: SimulatedRadio, stack: contextlib.ExitStack) -> None:
        alike = sum(terminal.radio.name == radio.name for terminal in self.terminals)
        terminal = Terminal(radio, f"{radio.name}{alike + 1}" if alike else radio.name)
        stack.callback(terminal.close)
        self.terminals.append(terminal)
        radio.faults = self._faults or radio.faults
        for node in radio.nodes:
            node.sent = [] if self._keep_sent else None
            self.nodes[radio.device(node, f"{self.gateway}-{terminal.name}")] = node

    def _play(self) -> None:
        terminals = {terminal.master: terminal for terminal in self.terminals}
        waiting = TerminalSelector()
        for descriptor in terminals:
            waiting.register(descriptor, selectors.EVENT_READ)
        began_s, wait_s = None, 0.0
        while not self._stop.is_set():
            ready = waiting.select(wait_s)
            wait_s, now_s = IDLE_S, time.monotonic()
            if not self._go.is_set() or not all(terminal.opened for terminal in self.terminals):
                began_s = None
            elif began_s is None:
                began_s = now_s + SETTLE_S - self.played_s
            elif now_s - began_s >= self.played_s:
                self.played_s = now_s - began_s
                for terminal in self.terminals:
                    terminal.radio.advance(self.played_s)
            for key, _ in ready:
                terminals[key.fd].read()
            for terminal in self.terminals:
                terminal.write()
            if began_s is not None:
                due_s = min(terminal.radio.due_s for terminal in self.terminals)
                wait_s = max(0.001, min(IDLE_S, began_s + due_s - time.monotonic()))
