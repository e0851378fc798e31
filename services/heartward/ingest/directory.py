"""Who wore which device when, and which gateway may speak for it."""

import collections
from collections.abc import Iterable, Iterator

from heartward.messages.gateway import MAX_NODES
from heartward.messages.names import unassigned
from heartward.messages.readings import Waveform

FOREVER_US = 2**62

Span = tuple[int, int, str]


class Directory:
    def __init__(self) -> None:
        self._owners: dict[str, str] = {}
        self._owned: collections.Counter[str] = collections.Counter()
        self._spans: dict[str, list[Span]] = {}
        # Each device's gateway, and its open assignment: all that nearly every waveform needs, in one look-up.
        self.present: dict[str, tuple[str, int, str]] = {}
        self.claims: dict[str, str] = {}  # made here, and not yet seen in the database

    def load(self, owners: dict[str, str], assignments: Iterable[tuple[str, int, int | None, str]]) -> None:
        """`assignments` are device, start, end and patient, in order of their start."""
        self.claims = {device: gateway for device, gateway in self.claims.items() if device not in owners}
        self._owners = self.claims | owners
        self._owned = collections.Counter(self._owners.values())
        self._spans = {}
        for device, start_us, end_us, patient in assignments:
            self._spans.setdefault(device, []).append((start_us, FOREVER_US if end_us is None else end_us, patient))
        self.present = {
            device: (self._owners[device], spans[-1][0], spans[-1][2])
            for device, spans in self._spans.items()
            if spans[-1][1] == FOREVER_US and device in self._owners
        }

    def gateways(self) -> list[str]:
        return list(self._owned)

    def refusal(self, gateway: str, device: str) -> str | None:
        """Why this gateway may not speak for the device. The first to speak for one that is free gets it."""
        owner = self._owners.get(device)
        if owner is None:
            if self._owned[gateway] >= MAX_NODES:
                return f"the gateway already has {MAX_NODES} devices, which is the limit"
            self._owners[device] = self.claims[device] = gateway
            self._owned[gateway] += 1
        elif owner != gateway:
            return f"the device {device} belongs to another gateway; `heartward patient move-device` changes that"
        return None

    def wearer(self, device: str, time_us: int) -> str:
        for start_us, end_us, patient in reversed(self._spans.get(device, ())):
            if start_us <= time_us < end_us:
                return patient
        return unassigned(device)

    def by_wearer(self, waveform: Waveform) -> Iterator[Waveform]:
        """The waveform with its `patient` filled in, in pieces if the device changed hands during it."""
        spans = self._spans.get(waveform.device, ())
        edges = {edge for span in spans for edge in span[:2] if waveform.start_us < edge < waveform.end_us}
        start_us = waveform.start_us
        for end_us in [*sorted(edges), waveform.end_us]:
            if piece := waveform.between(start_us, end_us):
                piece.patient = self.wearer(waveform.device, start_us)
                yield piece
            start_us = end_us
