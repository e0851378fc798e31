"""What a message's types cannot say about its parts. One bad part is set aside, and the other patients' go on."""

import functools
from collections.abc import Callable
from typing import TypeVar

from heartward.messages.findings import BEAT, Report
from heartward.messages.names import ID_RULE, UNASSIGNED_PREFIX, is_id, is_signal
from heartward.messages.readings import ECG_RATES_HZ, MAX_WAVEFORM_US, Measurement, Waveform

Part = TypeVar("Part", Waveform, Measurement, Report)
Refusal = tuple[Waveform | Measurement | Report, str]

RATE_TOLERANCE = 0.05  # between the nominal rate and the one that the times imply
LARGEST_VALUE = 1e12
MAX_BEATS, MAX_CONDITIONS = 1000, 200  # in one report
_HIGHEST_TIME_BYTE = 0x19  # of the seventh byte of a time before the year 2200


def sound(parts: list[Part], problem_of: Callable[[Part], str | None], refused: list[Refusal]) -> list[Part]:
    """The parts that have no problem. The others go to `refused`."""
    if not any(map(problem_of, parts)):
        return parts
    problems = [problem_of(part) for part in parts]
    refused += [(part, problem) for part, problem in zip(parts, problems, strict=True) if problem]
    return [part for part, problem in zip(parts, problems, strict=True) if not problem]


def waveform_problem(waveform: Waveform) -> str | None:
    return shape_problem(waveform) or _names_problem(waveform.device, waveform.signal, waveform.patient)


def shape_problem(waveform: Waveform) -> str | None:
    """The cheaper part of `waveform_problem`, for a stage that looks at a stream's names only once."""
    if waveform.deflated:
        return "the deflated counts are damaged, or too many for one waveform or message"
    samples, odd_bytes = divmod(len(waveform.counts), 2 * waveform.leads)
    span_us = waveform.end_us - waveform.start_us
    if odd_bytes or not samples:
        return f"{len(waveform.counts)} bytes of counts are not whole samples of {waveform.leads} leads"
    if not 0 < span_us <= MAX_WAVEFORM_US * (1 + RATE_TOLERANCE):
        return f"a waveform must last from one sample to 10 s, not {span_us / 1e6} s"
    if abs(span_us * waveform.fs / 1e6 - samples) > RATE_TOLERANCE * samples + 0.5:
        return f"{samples} samples at {waveform.fs} Hz do not last {span_us / 1e6} s"
    if not waveform.scale:
        return "the scale is zero"
    if waveform.signal == "ecg" and not ECG_RATES_HZ[0] <= waveform.fs <= ECG_RATES_HZ[1]:
        return f"an ECG must have from 100 to 1000 samples a second, not {waveform.fs}"
    return None


def measurement_problem(measurement: Measurement) -> str | None:
    value = measurement.value
    if isinstance(value, str) and not value.isprintable():
        return "the value holds control characters"
    if isinstance(value, float) and not abs(value) <= LARGEST_VALUE:
        return f"the value {value} is not a measurement"
    return _names_problem(measurement.device, measurement.signal, measurement.patient)


def report_problem(report: Report) -> str | None:
    beats, size = report.beats, BEAT.itemsize
    if len(beats) > MAX_BEATS * size or len(report.conditions) > MAX_CONDITIONS:
        return f"a report holds at most {MAX_BEATS} beats and {MAX_CONDITIONS} conditions"
    if len(beats) % size or beats[8::size].strip(b"NSVFQ"):
        return "the beats are cut short, or have an unknown label"
    if beats[7::size].strip(b"\0") or max(beats[6::size], default=0) > _HIGHEST_TIME_BYTE:
        return "a beat's time is out of range"
    return _names_problem(report.device, "ecg", report.patient)


@functools.lru_cache(maxsize=65_536)
def _names_problem(device: str, signal: str, patient: str) -> str | None:
    if not is_id(device):
        return f"the device id {device[:80]!r} must be {ID_RULE}"
    if not is_signal(signal):
        return f"the signal name {signal[:80]!r} must be up to 32 small letters, digits or '_'"
    if patient and not is_id(patient.removeprefix(UNASSIGNED_PREFIX)):
        return f"the patient id {patient[:80]!r} must be {ID_RULE}"
    return None
