"""System D: the node finds beats itself, and sends the rate as one byte."""

from heartward.radio.sensors.sensor import Arguments, BadPayload, Reading, Sensor, Value


class SystemD(Sensor):
    interval_s = 45.0  # its published reports came up to 43 s apart
    commands = frozenset({"interval"})

    def decode(self, payload: bytes) -> list[Reading]:
        if len(payload) != 1:
            raise BadPayload(f"a payload of {len(payload)} bytes where 1 was expected; check its sensor")
        # A node that finds no beats cannot tell a loose electrode from an arrest, so 0 is "cannot measure".
        return [Value("heart_rate", payload[0] or None)]

    def encode(self, name: str, arguments: Arguments, sender: int = 0) -> bytes:
        """The vendor's node firmware reads the first byte of any message as its interval."""
        return super().encode(name, arguments)[1:]
