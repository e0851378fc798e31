"""System A: records of sender id, signal id, high byte and low byte. A packet holds one or more from one sender."""

import struct

from heartward.radio.sensors.sensor import Arguments, BadPayload, Reading, Samples, Sensor, Value

RECORD = struct.Struct(">BBH")
ECG, HEART_RATE, SPO2, PLETH = 1, 2, 3, 4
ANY_SENDER = 0
NO_HEART_RATE, NO_SPO2 = 511, 127  # as its oximeter gives them


class SystemA(Sensor):
    jitter_s = 0.05
    names_itself = True
    period_s = 60.0

    @classmethod
    def recognises(cls, payload: bytes) -> bool:
        """Another sensor's flat line at mid-scale reads as a row of heart rates."""
        signals = payload[1 :: RECORD.size]
        return signals.count(HEART_RATE) <= 1 and signals.count(SPO2) <= 1 and super().recognises(payload)

    @staticmethod
    def sender(payload: bytes) -> int:
        """A router puts its own address on what it passes on."""
        if not payload or len(payload) % RECORD.size or len(set(payload[:: RECORD.size])) > 1:
            raise BadPayload(f"{len(payload)} bytes that are not four-byte records of one sender; check its sensor")
        return payload[0]

    def decode(self, payload: bytes) -> list[Reading]:
        self.sender(payload)
        words: dict[int, list[int]] = {ECG: [], HEART_RATE: [], SPO2: [], PLETH: []}
        for _, signal, word in RECORD.iter_unpack(payload):
            if signal not in words or word > 0x7FFF:
                raise BadPayload(f"signal id {signal} with value {word}, where ids 1 to 4 were expected")
            words[signal].append(word)
        readings: list[Reading] = [self.ecg(tuple(words[ECG]))] if words[ECG] else []
        if pleth := words[PLETH]:
            readings.append(Samples("pleth", struct.pack(f"<{len(pleth)}h", *pleth), self.pleth_fs))
        readings += [Value("heart_rate", rate if rate < NO_HEART_RATE else None) for rate in words[HEART_RATE]]
        readings += [Value("spo2", percent if percent <= 100 else None) for percent in words[SPO2]]
        return readings

    def encode(self, name: str, arguments: Arguments, sender: int = ANY_SENDER) -> bytes:
        return bytes([sender]) + super().encode(name, arguments)
