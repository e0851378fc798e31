"""What every sensor's payload looks like to the bridge."""

import struct
from collections.abc import Mapping
from enum import IntEnum
from typing import Annotated, ClassVar, NamedTuple, Self

import msgspec
from msgspec import Meta, Struct

from heartward.messages.readings import ECG_RATES_HZ
from heartward.radio.link import Unsupported

Arguments = Mapping[str, float | str]
Volts = Annotated[float, Meta(ge=0, le=60)]


class Samples(NamedTuple):
    signal: str
    counts: bytes  # as in Waveform
    fs: float
    leads: int = 1
    sequence: int | None = None  # the number of the first sample, modulo 65536


class Value(NamedTuple):
    signal: str
    value: float | None


Reading = Samples | Value


class BadPayload(Exception):
    """The packet arrived whole, but is not what this sensor sends. The text says what was expected."""


class SensorSettings(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Settings of one device. What is None is as the port has it, or else as is usual for the sensor."""

    sensor: str | None = None
    fs: Annotated[float, Meta(ge=ECG_RATES_HZ[0], le=ECG_RATES_HZ[1])] | None = None
    bits: Annotated[int, Meta(ge=8, le=15)] | None = None
    mv_per_count: Annotated[float, Meta(ge=-1, le=1)] | None = None
    zero: Annotated[int, Meta(ge=-32767, le=32767)] | None = None
    big_endian: bool | None = None
    pleth_fs: Annotated[float, Meta(ge=10, le=1000)] | None = None
    interval_s: Annotated[float, Meta(ge=1, le=86_400)] | None = None
    battery_low_v: Volts | None = None
    battery_flat_v: Volts | None = None

    def __post_init__(self) -> None:
        if self.mv_per_count == 0:
            raise ValueError("mv_per_count cannot be 0")

    def given(self) -> dict[str, object]:
        return {name: value for name, value in msgspec.structs.asdict(self).items() if value is not None}

    def over(self, weaker: Self) -> Self:
        return msgspec.structs.replace(weaker, **self.given())


class Order(IntEnum):
    """The first byte of a downlink. No published system gives its own, so all but D are sent these."""

    START = 1
    STOP = 2
    INTERVAL = 3
    SAMPLING = 4
    TEXT = 5
    SHUT_DOWN = 6


class Sensor:
    """One instance for each device. A subclass overrides the defaults that differ, and `decode`."""

    fs = 250.0
    bits = 10
    mv_per_count = 3000 / 1024 / 500  # a 3 V reference and a gain of 500
    zero = 512
    big_endian = False
    pleth_fs = 75.0
    interval_s: float | None = None
    battery_low_v = 2.6
    battery_flat_v = 2.3
    verbatim = False  # for reading a capture: every value as it was sent, with none held back or blanked

    commands: ClassVar[frozenset[str]] = frozenset({"start", "stop", "sampling", "text", "shut_down"})
    # How late its packets may run before that counts as loss. None: most of one packet's length.
    jitter_s: ClassVar[float | None] = None
    names_itself: ClassVar[bool] = False  # the payload, and not the radio address, says who sent it
    period_s: ClassVar[float] = 0.0  # of its turns, if it takes any

    def __init__(self, settings: SensorSettings) -> None:
        for name, value in settings.given().items():
            setattr(self, name, value)
        if settings.bits is not None:  # the usual calibration is for the usual resolution
            factor = 2.0 ** (settings.bits - type(self).bits)
            self.mv_per_count = settings.mv_per_count or self.mv_per_count / factor
            self.zero = round(self.zero * factor) if settings.zero is None else settings.zero

    @classmethod
    def recognises(cls, payload: bytes) -> bool:
        try:
            return bool(cls(SensorSettings()).decode(payload))
        except BadPayload:
            return False

    @staticmethod
    def sender(payload: bytes) -> int:
        """For a sensor that names itself."""
        raise NotImplementedError

    def decode(self, payload: bytes) -> list[Reading]:
        raise NotImplementedError

    def encode(self, name: str, arguments: Arguments, sender: int = 0) -> bytes:
        if name not in self.commands:
            raise Unsupported(f"this sensor takes {', '.join(sorted(self.commands)) or 'no commands'}, and not {name}")
        order = bytes([Order[name.upper()]])
        match name:
            case "interval":
                return order + bytes([int(arguments["seconds"])])
            case "sampling":
                return order + struct.pack("<HB", int(arguments["fs"]), int(arguments.get("bits", self.bits)))
            case "text":
                return order + str(arguments["text"]).encode()
        return order

    def after(self, name: str, arguments: Arguments) -> SensorSettings:
        """The settings that change once the node has confirmed this command."""
        if name == "interval":
            return SensorSettings(interval_s=float(arguments["seconds"]))
        if name != "sampling":
            return SensorSettings()
        bits = int(arguments.get("bits", self.bits))
        if bits == self.bits:
            return SensorSettings(fs=float(arguments["fs"]))
        factor = 2.0 ** (bits - self.bits)
        zero = max(-32767, min(32767, round(self.zero * factor)))
        return SensorSettings(fs=float(arguments["fs"]), bits=bits, mv_per_count=self.mv_per_count / factor, zero=zero)

    def words(self, payload: bytes, count: int) -> tuple[int, ...]:
        if len(payload) != 2 * count:
            raise BadPayload(f"a payload of {len(payload)} bytes where {2 * count} were expected; check its sensor")
        return struct.unpack(f"{'>' if self.big_endian else '<'}{count}H", payload)

    def ecg(self, words: tuple[int, ...], leads: int = 1) -> Samples:
        if max(words) >> self.bits:
            raise BadPayload(f"a sample of {max(words)} does not fit {self.bits} bits; check bits and big_endian")
        return Samples("ecg", struct.pack(f"<{len(words)}h", *words), self.fs, leads)
