"""System C: three rounds of three channels, 12 bits each."""

from heartward.radio.sensors.sensor import Reading, Sensor

LEADS = 3
ROUNDS = 3


class SystemC(Sensor):
    bits = 12
    mv_per_count = 3000 / 4096 / 570  # a 3 V reference and a gain of 570
    zero = 2048  # the baseline is raised by 1.5 V

    def decode(self, payload: bytes) -> list[Reading]:
        return [self.ecg(self.words(payload, LEADS * ROUNDS), LEADS)]
