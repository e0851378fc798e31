"""The JSON that any other device may publish on `heartward/v1/<gateway>/up/json`."""

import codecs
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from heartward.messages.encoding import BadMessage
from heartward.messages.gateway import MAX_MESSAGE_BYTES
from heartward.messages.names import ID_PATTERN, ID_RULE, SIGNAL_PATTERN, is_id, is_signal
from heartward.messages.readings import (
    COUNT,
    ECG_RATES_HZ,
    MAX_LEADS,
    MAX_WAVEFORM_US,
    MISSING,
    Measurement,
    Waveform,
)

MAX_AHEAD_US = 5_000_000
EARLIEST = datetime(2000, 1, 1, tzinfo=UTC)
MAX_COUNT = 32767
ECG_STEP_MV = 0.001

# Wide on purpose: these catch a wrong unit, such as Fahrenheit, and must never refuse a sick patient.
RANGES = {
    "heart_rate": (0, 400, "beats a minute"),
    "pulse": (0, 400, "beats a minute"),
    "spo2": (0, 100, "percent"),
    "respiration": (0, 200, "breaths a minute"),
    "temperature": (0, 50, "degrees Celsius"),
    "systolic": (0, 400, "mmHg"),
    "diastolic": (0, 400, "mmHg"),
    "glucose": (0, 3000, "mg/dL"),
    "battery": (0, 60, "volts"),
    "fall": (0, 1, "true or false"),
    "latitude": (-90, 90, "degrees"),
    "longitude": (-180, 180, "degrees"),
}

Number = Annotated[float, Meta(ge=-1e9, le=1e9)]
Signal = Annotated[str, Meta(extra_json_schema={"pattern": SIGNAL_PATTERN})]
Value = Number | bool | Annotated[str, Meta(max_length=64)] | None


class JsonWaveform(Struct, forbid_unknown_fields=True):
    signal: Signal
    fs: Annotated[float, Meta(ge=1, le=2000, description="samples a second")]
    values: Annotated[
        list[Number | list[Number | None] | None],
        Meta(min_length=1, description="a number for each sample, or a list of up to three leads; null is missing"),
    ]
    unit: Annotated[Literal["mV", "uV"], Meta(description="of an ECG")] = "mV"


class JsonReadings(Struct, forbid_unknown_fields=True):
    """What one device measured."""

    device: Annotated[str, Meta(extra_json_schema={"pattern": ID_PATTERN})]
    time: Annotated[
        Annotated[datetime, Meta(tz=True)] | Annotated[float, Meta(ge=0, le=1e14)] | None,
        Meta(description="of the measurements and of each waveform's first sample: RFC 3339, or seconds since 1970"),
    ] = None
    measurements: Annotated[dict[Signal, Value], Meta(max_length=64)] = {}
    waveforms: Annotated[list[JsonWaveform], Meta(max_length=8)] = []


_decoder = msgspec.json.Decoder(JsonReadings)


def parse_json(payload: bytes, received_us: int) -> tuple[list[Waveform], list[Measurement]]:
    """Without a `time`, measurements are from the moment they were received. Waveforms need one."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise BadMessage(f"{len(payload)} bytes, over the limit of {MAX_MESSAGE_BYTES}")
    try:
        message = _decoder.decode(payload.removeprefix(codecs.BOM_UTF8))
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise BadMessage(f"not JSON readings: {error}") from error
    if not is_id(message.device):
        raise BadMessage(f"device must be {ID_RULE}")
    if not message.measurements and not message.waveforms:
        raise BadMessage("there are neither measurements nor waveforms")
    for signal in (*message.measurements, *(waveform.signal for waveform in message.waveforms)):
        if not is_signal(signal):
            raise BadMessage(f"signal {signal[:40]!r} must be up to 32 small letters, digits or '_', a letter first")
    if message.waveforms and message.time is None:
        raise BadMessage("a waveform needs the time of its first sample, or its pieces would not join")
    time_us = received_us if message.time is None else _time_us(message.time)
    waveforms = [piece for given in message.waveforms for piece in _waveforms(message.device, given, time_us)]
    ahead_us = max([time_us, *(waveform.end_us for waveform in waveforms)]) - received_us
    if ahead_us > MAX_AHEAD_US:
        raise BadMessage(f"time is {ahead_us / 1e6:.0f} s in the future; check the clock, and that it is in seconds")
    values = message.measurements.items()
    return waveforms, [Measurement(message.device, signal, time_us, _value(signal, value)) for signal, value in values]


def _time_us(time: datetime | float) -> int:
    seconds = (time - EARLIEST) / timedelta(seconds=1) + EARLIEST.timestamp() if isinstance(time, datetime) else time
    if seconds < EARLIEST.timestamp():
        raise BadMessage(f"time is before {EARLIEST.year}; set the device's clock")
    return round(seconds * 1e6)


def _value(signal: str, value: Value) -> float | str | None:
    if value is not None and signal in RANGES:
        low, high, unit = RANGES[signal]
        if isinstance(value, str) or not low <= value <= high:
            raise BadMessage(f"{signal} must be a number from {low} to {high} ({unit}), but is {value!r}")
    if isinstance(value, str) and not value.isprintable():
        raise BadMessage(f"{signal} holds control characters")
    return float(value) if isinstance(value, bool) else value


def _waveforms(device: str, given: JsonWaveform, start_us: int) -> list[Waveform]:
    rows = [row if isinstance(row, list) else [row] for row in given.values]
    leads = max(map(len, rows))
    rows = [row * leads if row == [None] else row for row in rows]
    if not 1 <= leads <= MAX_LEADS or any(len(row) != leads for row in rows):
        raise BadMessage(f"every sample of {given.signal} must have the same number of leads, 1 to {MAX_LEADS}")
    values = np.array(rows, dtype=float)
    if given.signal == "ecg":
        values *= 0.001 if given.unit == "uV" else 1.0
    peak = float(np.nanmax(np.abs(values), initial=0.0))
    if given.signal == "ecg":
        _check_ecg(given.fs, peak)
        scale = ECG_STEP_MV
    else:
        # A power of ten keeps whole numbers and short decimals exact.
        scale = 10.0 ** float(np.ceil(np.log10(max(peak, 1.0) / MAX_COUNT)))
    counts = np.where(np.isnan(values), MISSING, np.rint(values / scale)).astype(COUNT)
    step = int(given.fs * MAX_WAVEFORM_US / 1e6)
    pieces = []
    for first in range(0, len(counts), step):
        piece = counts[first : first + step]
        begin_us, end_us = (start_us + round(index * 1e6 / given.fs) for index in (first, first + len(piece)))
        pieces.append(Waveform(device, given.signal, begin_us, end_us, given.fs, leads, scale, 0, piece.tobytes()))
    return pieces


def _check_ecg(fs: float, peak_mv: float) -> None:
    if not ECG_RATES_HZ[0] <= fs <= ECG_RATES_HZ[1]:
        raise BadMessage(f"an ECG's fs must be from {ECG_RATES_HZ[0]:g} to {ECG_RATES_HZ[1]:g} Hz, but is {fs:g}")
    if peak_mv > MAX_COUNT * ECG_STEP_MV:
        raise BadMessage(f'an ECG of {peak_mv:g} mV is not in millivolts; convert counts, or give "unit": "uV"')
