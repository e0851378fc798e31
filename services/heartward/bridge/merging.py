"""Sends uplinks that have waited as one, since the server's cost goes by messages and waveforms, and not by bytes."""

from collections.abc import Iterable, Iterator

from heartward.messages.encoding import decode, encode
from heartward.messages.gateway import MAX_MERGED, MAX_MESSAGE_BYTES, Uplink
from heartward.messages.joining import Run
from heartward.messages.readings import MAX_WAVEFORM_US, Waveform


def merged(uplinks: Iterable[tuple[int, bytes]]) -> Iterator[tuple[range, bytes]]:
    """Takes sequence numbers with their payloads, and gives messages with the numbers that each stands for."""
    first = size = 0
    payloads: list[bytes] = []
    for sequence, payload in uplinks:
        full = size + len(payload) > MAX_MESSAGE_BYTES // 2 or len(payloads) > MAX_MERGED
        if payloads and (full or sequence != first + len(payloads)):
            yield range(first, first + len(payloads)), _as_one(payloads)
            payloads = []
        if not payloads:
            first, size = sequence, 0
        payloads.append(payload)
        size += len(payload)
    if payloads:
        yield range(first, first + len(payloads)), _as_one(payloads)


def _as_one(payloads: list[bytes]) -> bytes:
    if len(payloads) == 1:
        return payloads[0]
    uplinks = [decode(payload, Uplink) for payload in payloads]
    return encode(
        Uplink(
            uplinks[-1].spool,
            uplinks[-1].sequence,
            _joined(waveform for uplink in uplinks for waveform in uplink.waveforms),
            [measurement for uplink in uplinks for measurement in uplink.measurements],
            [report for uplink in uplinks for report in uplink.reports],
            merged=len(uplinks) - 1,
        )
    )


def _joined(waveforms: Iterable[Waveform]) -> list[Waveform]:
    runs: list[Run] = []
    newest: dict[tuple[str, str], Run] = {}
    for new in waveforms:
        run = newest.get((new.device, new.signal))
        if not (run and run.takes(new)):
            runs.append(Run(new, MAX_WAVEFORM_US))
            newest[new.device, new.signal] = runs[-1]
    return [run.whole() for run in runs]
