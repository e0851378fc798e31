"""Lossless compression of the ECG that triaging gateways send. Ingest undoes it, so nothing after ingest meets it.

Lead after lead, each count becomes its difference from the one before, modulo 2^16, zigzagged so that small is small.
All low bytes come first and then all high bytes, in one zlib stream.
"""

import zlib

import msgspec
import numpy as np

from heartward.messages.readings import COUNT, Waveform

MAX_INFLATED_WAVEFORM_BYTES = 131_072  # over ten seconds of three leads at the highest rate
MAX_INFLATED_MESSAGE_BYTES = 2_000_000


def deflate(waveform: Waveform) -> Waveform:
    """Returns the waveform itself if that is no larger."""
    if waveform.deflated or not waveform.counts or len(waveform.counts) % (COUNT.itemsize * waveform.leads):
        return waveform
    steps = np.diff(waveform.as_counts().T.ravel(), prepend=np.int16(0))
    zigzags = ((steps << 1) ^ (steps >> 15)).astype(COUNT)
    packed = zlib.compress(zigzags.view(np.uint8).reshape(-1, 2).T.tobytes())
    if len(packed) >= len(waveform.counts):
        return waveform
    return msgspec.structs.replace(waveform, counts=packed, deflated=True)


def inflate(waveforms: list[Waveform]) -> None:
    """Takes one message's waveforms. One that is damaged or over a limit stays deflated, for the checks to refuse."""
    room = MAX_INFLATED_MESSAGE_BYTES
    for waveform in waveforms:
        if not waveform.deflated or room <= 0:
            continue
        stream, most = zlib.decompressobj(), min(room, MAX_INFLATED_WAVEFORM_BYTES)
        try:
            planes = stream.decompress(waveform.counts, most)
        except zlib.error:
            room -= most
            continue
        room -= len(planes)
        if stream.eof and not len(planes) % (COUNT.itemsize * waveform.leads):
            low, high = np.frombuffer(planes, np.uint8).reshape(2, len(planes) // 2).astype(np.int64)
            zigzags = low | high << 8
            counts = np.cumsum((zigzags >> 1) ^ -(zigzags & 1)).astype(COUNT)
            waveform.counts = counts.reshape(waveform.leads, len(counts) // waveform.leads).T.tobytes()
            waveform.deflated = False
