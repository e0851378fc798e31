"""What sensors measured."""

from typing import Annotated, Self

import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from heartward.messages.names import Microseconds, Name

COUNT = np.dtype("<i2")
MISSING = -32768
MAX_WAVEFORM_US = 10_000_000
MAX_LEADS = 3
ECG_RATES_HZ = (100.0, 1000.0)


class Waveform(Struct, array_like=True, gc=False):
    """An unbroken run of samples from one device, at most ten seconds long.

    It continues the run before it if `start_us` is that run's `end_us`, to within half a sample. Anything longer is a
    gap. `fs` is the nominal rate; the true one, corrected for drift, follows from the two times.
    """

    device: Name
    signal: Annotated[Name, Meta(description="ecg, pleth, or any other name, which is stored and not analysed")]
    start_us: Microseconds
    end_us: Annotated[Microseconds, Meta(description="when the sample after the last one is due")]
    fs: Annotated[float, Meta(ge=1, le=2000)]
    leads: Annotated[int, Meta(ge=1, le=MAX_LEADS)]
    scale: Annotated[float, Meta(ge=-1e6, le=1e6, description="value = (count - zero) * scale; millivolts for ECG")]
    zero: Annotated[int, Meta(ge=-32768, le=32767)]
    counts: Annotated[bytes, Meta(description="little-endian int16, leads interleaved; -32768 is a missing sample")]
    analysed: Annotated[bool, Meta(description="the gateway has analysed it already, so it is only stored")] = False
    patient: Annotated[Name, Meta(description="filled in by ingest")] = ""
    deflated: Annotated[bool, Meta(description="`counts` is compressed as in messages/deflating.py; MQTT only")] = False

    def __len__(self) -> int:
        return len(self.counts) // (COUNT.itemsize * self.leads)

    @property
    def slack_us(self) -> float:
        """Half a sample: times closer than this name the same sample."""
        return 500_000 / self.fs

    def as_counts(self) -> NDArray[np.int16]:
        """One row a sample, one column a lead."""
        return np.frombuffer(self.counts, COUNT).reshape(-1, self.leads)

    def as_values(self) -> NDArray[np.float32]:
        """Like `as_counts`, but calibrated, and NaN where missing."""
        counts = self.as_counts()
        values = (counts.astype(np.float32) - self.zero) * np.float32(self.scale)
        values[counts == MISSING] = np.nan
        return values

    def between(self, start_us: int, end_us: int) -> Self | None:
        """The samples from `start_us` up to `end_us`, or None if there are none."""
        samples, span_us = len(self), self.end_us - self.start_us
        first = max(0, round((start_us - self.start_us) * samples / span_us))
        last = min(samples, round((end_us - self.start_us) * samples / span_us))
        if first >= last:
            return None
        width = COUNT.itemsize * self.leads
        return msgspec.structs.replace(
            self,
            start_us=self.start_us + span_us * first // samples,
            end_us=self.start_us + span_us * last // samples,
            counts=self.counts[first * width : last * width],
        )


class Measurement(Struct, array_like=True, gc=False):
    """One value: heart_rate, pulse, spo2, battery, temperature, systolic, fall, posture, latitude and the like."""

    device: Name
    signal: Name
    time_us: Microseconds
    value: Annotated[
        float | Annotated[str, Meta(max_length=64)] | None,
        Meta(description="null says that the sensor is there but cannot measure, as with a finger out of the probe"),
    ]
    patient: Annotated[Name, Meta(description="filled in by ingest")] = ""
