"""What the analysis found."""

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from heartward.messages.names import Microseconds
from heartward.messages.readings import Measurement

# `rr_ms` is 0 where no interval is known, as after a gap. Q lies `q_ms` before R, and S lies `s_ms` after it.
BEAT = np.dtype(
    [("time_us", "<i8"), ("label", "S1"), ("rr_ms", "<u2"), ("qrs_ms", "u1"), ("q_ms", "u1"), ("s_ms", "u1")]
)
TREND_US = 10_000_000


class Condition(Struct, array_like=True, gc=False):
    """An episode. Every report restates it while it holds, and one more report gives its end."""

    kind: str
    start_us: Microseconds
    raised_us: Annotated[Microseconds, Meta(description="the time of the sample that decided it")]
    end_us: Microseconds | None = None


class Trend(Struct, array_like=True, gc=False):
    """A summary of the ten seconds from `start_us`, which is a multiple of ten seconds."""

    start_us: Microseconds
    analysed_s: float
    noise_s: float
    af_s: float
    beats: int
    s_beats: int
    v_beats: int
    heart_rate: float | None
    heart_rate_min: float | None
    heart_rate_max: float | None
    sdnn_ms: float | None
    rmssd_ms: float | None


class Report(Struct, array_like=True, gc=False):
    """What holds for one patient's ECG. One comes each second of signal, and at once when a condition changes."""

    device: str
    time_us: Annotated[Microseconds, Meta(description="the signal has been analysed up to here")]
    settled: Annotated[
        bool, Meta(description="false while analysis starts or resumes: a condition that is absent may still hold")
    ]
    heart_rate: float | None
    quality: Annotated[float, Meta(description="of the best lead, from 0 to 1")]
    v_per_minute: float
    baseline_bpm: Annotated[float | None, Meta(description="the patient's usual rate, once it is learned")]
    conditions: list[Condition]
    beats: Annotated[
        bytes,
        Meta(
            description="the beats since the last report, 14 little-endian bytes each: " + ", ".join(BEAT.names or ())
        ),
    ]
    trend: Trend | None = None
    patient: str = ""


class Findings(Struct, tag="findings/1"):
    """One Kafka record of the findings topic: many patients of one partition."""

    late: Annotated[bool, Meta(description="found in a gateway's backlog, and so not the patient's present state")]
    received_us: Annotated[Microseconds, Meta(description="when ingest received the newest of the readings")]
    reports: list[Report]
    measurements: Annotated[list[Measurement], Meta(description="passed on from the readings")]
