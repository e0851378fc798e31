"""Sensors' payloads. A new sensor is one file here and one line below."""

from collections.abc import Mapping

from heartward.radio.sensors.native import Native
from heartward.radio.sensors.nonin import Nonin
from heartward.radio.sensors.sensor import Sensor
from heartward.radio.sensors.system_a import SystemA
from heartward.radio.sensors.system_b import SystemB
from heartward.radio.sensors.system_b_triage import TriagingSystemB
from heartward.radio.sensors.system_c import SystemC
from heartward.radio.sensors.system_d import SystemD
from heartward.radio.sensors.system_e import SystemE

# `heartward decode` tries them in this order, so the least ambiguous come first.
SENSORS: Mapping[str, type[Sensor]] = {
    "heartward": Native,
    "nonin": Nonin,
    "system-e": SystemE,
    "system-b": SystemB,
    "system-a": SystemA,
    "system-c": SystemC,
    "system-d": SystemD,
    "system-b-triage": TriagingSystemB,
}
