"""A capture's bytes as plain records, with no times of their own but the capture's."""

import array
from collections.abc import Iterator
from typing import Any

from heartward.messages.readings import MISSING
from heartward.radio.link import Event, Packet, Radio
from heartward.radio.sensors import SENSORS
from heartward.radio.sensors.sensor import BadPayload, Reading, Sensor, SensorSettings, Value

MAX_DEVICES = 4096

Record = dict[str, Any]


class CaptureDecoder:
    def __init__(self, radio: Radio, settings: SensorSettings, nameless: str) -> None:
        """With no sensor in `settings`, each device's is recognised. `nameless` is for a link without addresses."""
        self.radio, self._settings, self._nameless = radio, settings, nameless
        radio.replaying = True
        self._sensors: dict[str, Sensor] = {}
        self._usual = SENSORS[settings.sensor or radio.usual_sensor]
        self.refused = 0
        self.refusal = ""

    def feed(self, data: bytes) -> Iterator[Record]:
        return self._records(self.radio.receive(data))

    def finish(self) -> Iterator[Record]:
        return self._records(self.radio.finish())

    def _records(self, events: list[Event]) -> Iterator[Record]:
        self.radio.outgoing.clear()
        for packet in events:
            if not isinstance(packet, Packet):
                continue
            try:
                sensor = self._sensor(packet)
                readings = sensor.decode(packet.payload)
            except BadPayload as error:
                self.refused += 1
                self.refusal = str(error)
                continue
            device = f"{sensor.sender(packet.payload):02x}" if sensor.names_itself else packet.address or self._nameless
            extras = {"time_s": packet.time_s and round(packet.time_s, 6), "rssi_dbm": packet.rssi_dbm}
            for reading in readings:
                for fields in _fields(reading):
                    yield {"device": device, **fields, **{k: v for k, v in extras.items() if v is not None}}

    def _sensor(self, packet: Packet) -> Sensor:
        """A device keeps the first sensor that fits it, unless later only the link's usual one does."""
        known = self._sensors.get(packet.address)
        if known and (
            type(known) is self._usual or not self._usual.recognises(packet.payload) or known.recognises(packet.payload)
        ):
            return known
        guesses = SENSORS.values() if self.radio.carries_any_sensor and not self._settings.sensor else ()
        fitting = (kind for kind in (self._usual, *guesses) if kind.recognises(packet.payload))
        kind = next(fitting, None) if guesses else self._usual
        sensor = (kind or self._usual)(self._settings)
        sensor.verbatim = True
        if len(self._sensors) >= MAX_DEVICES:
            self._sensors.clear()
        if kind:
            self._sensors[packet.address] = sensor
        return sensor


def _fields(reading: Reading) -> Iterator[Record]:
    if isinstance(reading, Value):
        # Only the analysis needs to tell an oximeter's rate from an ECG's.
        yield {"signal": "heart_rate" if reading.signal == "pulse" else reading.signal, "values": [reading.value]}
        return
    counts = [None if count == MISSING else count for count in array.array("h", reading.counts)]
    for lead in range(reading.leads):
        fields: Record = {"signal": reading.signal, "values": counts[lead :: reading.leads], "fs": reading.fs}
        if reading.leads > 1:
            fields["lead"] = lead
        if reading.sequence is not None:
            fields["sequence"] = reading.sequence
        yield fields
