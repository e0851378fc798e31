"""The radio links, by the name that a configuration gives them."""

from collections.abc import Mapping

from heartward.radio.cyfi import CyFi
from heartward.radio.cyfi_log import CyFiLog
from heartward.radio.ieee802154 import Ieee802154
from heartward.radio.link import Radio
from heartward.radio.nonin import NoninCable
from heartward.radio.trf6900 import Trf6900
from heartward.radio.xbee import XBee
from heartward.radio.znp import Znp

RADIOS: Mapping[str, type[Radio]] = {
    "xbee": XBee,
    "znp": Znp,
    "ieee802154": Ieee802154,
    "cyfi": CyFi,
    "cyfi-log": CyFiLog,
    "trf6900": Trf6900,
    "nonin": NoninCable,
}
