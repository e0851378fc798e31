"""Sends up a stored period on request, a little at a time, and says how far it has come."""

import collections
import functools
from dataclasses import dataclass

from heartward.bridge.selection import Batch
from heartward.bridge.triage.archive import Archive
from heartward.messages.gateway import Command, CommandResult

# Small enough that an urgent message does not wait long behind one on a slow link.
PIECE_BYTES = 2000
PIECES_PER_TICK = 50
# Of all requests together. The spool sends oldest first, so new excerpts wait behind at most this many pieces.
MAX_UNCONFIRMED = 100
SETTLED_AFTER_US = 4_000_000  # by then the last block of a period is in the archive
CLOCKS_AGREE_US = 5_000_000
PROGRESS_STEPS = 20  # each step costs a status message


def _duration(length_us: int) -> str:
    """Answers speak of ages, which need neither a time zone nor a node that knows the date."""
    for unit, unit_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if length_us >= 2e6 * unit_s:
            return f"{length_us / 1e6 / unit_s:.1f} {unit}"
    return f"{length_us / 1e6:.0f} s"


@dataclass
class _Request:
    waiting: collections.deque[int]
    total: int
    expires_us: int
    shortfall: str
    unconfirmed: int = 0
    confirmed: int = 0
    lost: int = 0


class Fetcher:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._requests: dict[int, _Request] = {}

    def advance(self, command: Command, now_us: int) -> CommandResult:
        device = command.device or ""
        start_us, end_us = int(command.arguments["start_us"]), int(command.arguments["end_us"])
        if command.id not in self._requests:
            if end_us > now_us + CLOCKS_AGREE_US:
                return CommandResult(
                    command.id, "failed", f"the period ends {_duration(end_us - now_us)} in the future"
                )
            if end_us > now_us - SETTLED_AFTER_US:
                return CommandResult(command.id, "sent", progress=0.0)
            if not (found := self._archive.find(device, start_us, end_us)):
                return CommandResult(command.id, "failed", self._why_none(device, start_us, now_us))
            numbers = collections.deque(number for _, _, number in found)
            shortfall = self._shortfall(found, start_us, end_us)
            self._requests[command.id] = _Request(numbers, len(numbers), command.expires_us, shortfall)
        request = self._requests[command.id]
        if request.waiting or request.unconfirmed:
            steps = PROGRESS_STEPS * request.confirmed // request.total
            return CommandResult(command.id, "sent", request.shortfall, steps / PROGRESS_STEPS)
        del self._requests[command.id]
        if request.lost:
            return CommandResult(command.id, "failed", "part of the period was overwritten meanwhile, or is damaged")
        return CommandResult(command.id, "confirmed", request.shortfall, 1.0)

    def pieces(self, now_us: int) -> list[Batch]:
        self._requests = {key: request for key, request in self._requests.items() if request.expires_us > now_us}
        room = min(PIECES_PER_TICK, MAX_UNCONFIRMED - sum(request.unconfirmed for request in self._requests.values()))
        pieces: list[Batch] = []
        for request in self._requests.values():
            while request.waiting and len(pieces) < room:
                if (piece := self._piece(request)).waveforms:
                    pieces.append(piece)
        return pieces

    def _piece(self, request: _Request) -> Batch:
        piece = Batch(live=False)
        while request.waiting and sum(len(block.counts) for block in piece.waveforms) < PIECE_BYTES:
            if block := self._archive.read(request.waiting.popleft()):
                piece.waveforms.append(block)
            else:
                request.lost += 1
        if piece.waveforms:
            request.unconfirmed += 1
            piece.on_safe = functools.partial(_confirm, request, len(piece.waveforms))
        return piece

    def _why_none(self, device: str, start_us: int, now_us: int) -> str:
        oldest_us = self._archive.oldest_us(device)
        if oldest_us is None:
            return "no ECG of this device is held"
        if start_us < oldest_us:
            return f"that period is no longer held, or never was: the ECG goes back {_duration(now_us - oldest_us)}"
        return "the device measured nothing in that period"

    @staticmethod
    def _shortfall(found: list[tuple[int, int, int]], start_us: int, end_us: int) -> str:
        held_us, reached_us = 0, start_us
        for first_us, last_us, _ in found:
            held_us += max(0, min(last_us, end_us) - max(first_us, reached_us))
            reached_us = max(reached_us, last_us)
        if end_us - start_us - held_us < 1_000_000:
            return ""
        return f"only {_duration(held_us)} of the {_duration(end_us - start_us)} are held"


def _confirm(request: _Request, blocks: int) -> None:
    request.unconfirmed -= 1
    request.confirmed += blocks
