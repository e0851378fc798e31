"""System B: ten samples of two bytes."""

from heartward.radio.sensors.sensor import Reading, Sensor

SAMPLES = 10


class SystemB(Sensor):
    def decode(self, payload: bytes) -> list[Reading]:
        return [self.ecg(self.words(payload, SAMPLES))]
