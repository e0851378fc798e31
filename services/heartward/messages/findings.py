"""What the analysis found."""

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from heartward.messages.names import SIGNAL_PATTERN, Microseconds, Name, TransitTime
from heartward.messages.readings import Measurement

# `rr_ms` is 0 where no interval is known, as after a gap. Q lies `q_ms` before R, and S lies `s_ms` after it.
BEAT = np.dtype(
    [("time_us", "<i8"), ("label", "S1"), ("rr_ms", "<u2"), ("qrs_ms", "u1"), ("q_ms", "u1"), ("s_ms", "u1")]
)
TREND_US = 10_000_000
LARGEST = 30_000

# Bounded, so that whatever decodes can also be stored.
Amount = Annotated[float, Meta(ge=0, le=LARGEST)]
Tally = Annotated[int, Meta(ge=0, le=LARGEST)]


class Condition(Struct, array_like=True, gc=False):
    """An episode. Every report restates it while it holds, and one more report gives its end."""

    kind: Annotated[str, Meta(pattern=SIGNAL_PATTERN)]
    start_us: Microseconds
    raised_us: Annotated[Microseconds, Meta(description="the time of the sample that decided it")]
    end_us: Microseconds | None = None


class Trend(Struct, array_like=True, gc=False):
    """A summary of the ten seconds from `start_us`, which is a multiple of ten seconds."""

    start_us: Microseconds
    analysed_s: Amount
    noise_s: Amount
    af_s: Amount
    beats: Tally
    s_beats: Tally
    v_beats: Tally
    heart_rate: Amount | None
    heart_rate_min: Amount | None
    heart_rate_max: Amount | None
    sdnn_ms: Amount | None
    rmssd_ms: Amount | None


class Report(Struct, array_like=True, gc=False):
    """What holds for one patient's ECG. One comes each second of signal, and at once when a condition changes."""

    device: Name
    time_us: Annotated[Microseconds, Meta(description="the signal has been analysed up to here")]
    settled: Annotated[
        bool, Meta(description="false while analysis starts or resumes: a condition that is absent may still hold")
    ]
    heart_rate: Amount | None
    quality: Annotated[Amount, Meta(description="of the best lead, from 0 to 1")]
    v_per_minute: Amount
    baseline_bpm: Annotated[Amount | None, Meta(description="the patient's usual rate, once it is learned")]
    conditions: list[Condition]
    beats: Annotated[
        bytes,
        Meta(
            description="the beats since the last report, 14 little-endian bytes each: " + ", ".join(BEAT.names or ())
        ),
    ]
    trend: Trend | None = None
    patient: Name = ""


class Findings(Struct, tag="findings/1"):
    """One Kafka record of the findings topic: many patients of one partition."""

    late: Annotated[bool, Meta(description="found in a gateway's backlog, and so not the patient's present state")]
    received_us: Annotated[Microseconds, Meta(description="when ingest received the newest of the readings")]
    reports: list[Report]
    measurements: Annotated[list[Measurement], Meta(description="passed on from the readings")]
    transit_us: TransitTime = 0
