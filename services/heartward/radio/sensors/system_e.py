"""System E: 25 samples of two bytes, then the battery in millivolts, which is zero between renewals."""

from heartward.radio.sensors.sensor import Reading, Sensor, Value

SAMPLES = 25


class SystemE(Sensor):
    def decode(self, payload: bytes) -> list[Reading]:
        words = self.words(payload, SAMPLES + 1)
        ecg, battery_mv = self.ecg(words[:SAMPLES]), words[SAMPLES]
        return [ecg, Value("battery", battery_mv / 1000)] if battery_mv else [ecg]
