"""A Nonin oximeter on a port of its own. Its bytes are passed on as they are, just as a radio would carry them."""

from heartward.radio.link import Event, LinkSettings, Packet, Radio
from heartward.radio.sensors.nonin import ADVICE, NoninFramer


class NoninCable(Radio):
    baud = 9600
    usual_sensor = "nonin"
    advice = ADVICE

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self._framer = NoninFramer(self.tally)

    def is_global(self, address: str) -> bool:
        return False

    def receive(self, data: bytes) -> list[Event]:
        self._framer.feed(data)  # only to count
        return [Packet("", data)]
