"""Joins each tick's short waveforms into blocks of about a second.

A block is stored, sent and fetched whole, and never cut. So a sample has the same time however it reaches the server.
"""

import operator

import msgspec

from heartward.messages.readings import Waveform

BLOCK_US = 950_000  # under a second, so that four ticks of a quarter make a block in spite of drift
SILENT_AFTER_US = 3_000_000

_format_of = operator.attrgetter("fs", "leads", "scale", "zero")


class Blocks:
    def __init__(self) -> None:
        self._open: dict[tuple[str, str], Waveform] = {}

    def add(self, waveforms: list[Waveform], now_us: int) -> list[Waveform]:
        """Returns the blocks that are complete, or whose device has fallen silent."""
        closed = []
        for waveform in waveforms:
            key = waveform.device, waveform.signal
            block = self._open.pop(key, None)
            if block is not None and _continues(block, waveform):
                block.end_us, block.counts = waveform.end_us, block.counts + waveform.counts
            else:
                closed += [] if block is None else [block]
                block = msgspec.structs.replace(waveform, analysed=True, patient="")
            if block.end_us - block.start_us >= BLOCK_US:
                closed.append(block)
            else:
                self._open[key] = block
        silent = [key for key, block in self._open.items() if now_us - block.end_us > SILENT_AFTER_US]
        return closed + [self._open.pop(key) for key in silent]

    def close_all(self) -> list[Waveform]:
        closed, self._open = list(self._open.values()), {}
        return closed


def _continues(block: Waveform, waveform: Waveform) -> bool:
    return (
        abs(waveform.start_us - block.end_us) <= block.slack_us
        and _format_of(block) == _format_of(waveform)
        and waveform.end_us - block.start_us < 2 * BLOCK_US
    )
