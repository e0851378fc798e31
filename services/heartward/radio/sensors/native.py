"""Heartward's own payload, for new firmware. docs/devices.md gives it byte by byte."""

import struct

from heartward.messages.readings import ECG_RATES_HZ, MAX_LEADS, MISSING
from heartward.radio.sensors.sensor import BadPayload, Reading, Samples, Sensor, Value

WAVEFORM, VALUES = 0xB1, 0xB2
WAVEFORM_HEADER = struct.Struct("<BBHH")  # WAVEFORM, signal and leads, sequence, rate
VALUE = struct.Struct("<Bh")
WAVEFORM_SIGNALS = {1: ("ecg", ECG_RATES_HZ), 2: ("pleth", (10.0, 1000.0)), 3: ("resp", (1.0, 1000.0))}
# Each with its steps in one unit.
VALUE_SIGNALS = {
    1: ("heart_rate", 1),
    2: ("pulse", 1),
    3: ("spo2", 1),
    4: ("battery", 1000),
    5: ("temperature", 100),
    6: ("respiration", 1),
}


class Native(Sensor):
    bits = 12
    mv_per_count = 0.005
    zero = 0
    commands = Sensor.commands | {"interval"}
    jitter_s = 1.0  # the sequence numbers tell of loss

    @classmethod
    def recognises(cls, payload: bytes) -> bool:
        """Another sensor's samples may begin with the byte VALUES, but then the ids repeat."""
        keys = payload[1 :: VALUE.size]
        return super().recognises(payload) and (payload[0] == WAVEFORM or len(set(keys)) == len(keys))

    def decode(self, payload: bytes) -> list[Reading]:
        if len(payload) > WAVEFORM_HEADER.size and payload[0] == WAVEFORM:
            return [_samples(payload)]
        if len(payload) % VALUE.size == 1 and payload[0] == VALUES:
            known = [(*VALUE_SIGNALS[key], raw) for key, raw in VALUE.iter_unpack(payload[1:]) if key in VALUE_SIGNALS]
            return [Value(signal, None if raw == MISSING else raw / steps) for signal, steps, raw in known]
        raise BadPayload(f"{len(payload)} bytes that are not a Heartward payload; check its sensor")


def _samples(payload: bytes) -> Samples:
    _, kind, sequence, fs = WAVEFORM_HEADER.unpack_from(payload)
    counts, leads = payload[WAVEFORM_HEADER.size :], kind & 0xF
    if kind >> 4 not in WAVEFORM_SIGNALS or not 1 <= leads <= MAX_LEADS or len(counts) % (2 * leads):
        raise BadPayload(f"signal {kind >> 4} with {leads} leads in {len(counts)} bytes, which is not a waveform")
    signal, (lowest, highest) = WAVEFORM_SIGNALS[kind >> 4]
    if not lowest <= fs <= highest:
        raise BadPayload(f"{signal} at {fs} Hz, where {lowest:g} to {highest:g} Hz were expected")
    return Samples(signal, counts, float(fs), leads, sequence)
