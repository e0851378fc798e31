"""Stores a recording for a patient as if it had been monitored, but past alerting, so that it raises no alarm."""

import math
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path

import numpy as np

from heartward.analysis.monitor import Monitor
from heartward.messages.findings import BEAT, TREND_US, Report
from heartward.messages.readings import COUNT, MAX_WAVEFORM_US, Measurement, Waveform
from heartward.recordings.analysis import READ_S, Progress, read_leads, usable_pleth
from heartward.recordings.archives import MAX_UPLOAD_BYTES, unpack
from heartward.recordings.opening import open_recording
from heartward.recordings.recording import Recording, naming
from heartward.recordings.signals import BadRecording, Kind, Samples, Signal, Unreadable
from heartward.recordings.stored import LARGEST_COUNT, Period, known_patient, to_counts
from heartward.store.database import EPOCH, Connection
from heartward.store.findings import write_measurements, write_reports
from heartward.store.waveforms import write_waveforms

__all__ = ["MAX_UPLOAD_BYTES", "Imported", "import_recording"]

ECG_SCALE_MV = 0.001
# A lead that sits further from zero is moved there, so that its beats fit into 16 bits.
LARGEST_OFFSET_MV = 10.0
USUAL_RETENTION = timedelta(days=30)
# Oximeters write 0, 127 or 511 while the finger is out.
MEASURED_RANGES = {Kind.SPO2: (1, 100), Kind.PULSE: (18, 321)}


@dataclass(frozen=True)
class Imported:
    start: datetime
    end: datetime
    beats: int
    episodes: int
    notes: list[str]


@dataclass(frozen=True)
class _Survey:
    checksum: int  # of the samples, so that the same recording is known again under any name
    offsets_mv: Samples
    pleth_scale: float


def import_recording(
    connection: Connection,
    patient_id: str,
    path: Path,
    start: datetime | None = None,
    fs: float | None = None,
    units: str | None = None,
    lead: int | None = None,
    zone: tzinfo = UTC,
    progress: Progress = lambda share: None,
) -> Imported:
    """`start` replaces the file's own date, and `zone` applies to either if it names none.

    The whole file is checked first, so a bad one changes nothing. It is then stored a few minutes at a time, since
    one long transaction would hold up the live writer. After an interruption, importing again stores the rest.
    """
    known_patient(connection, patient_id)
    with ExitStack() as held:
        try:
            source = path
            if path.suffix.lower() == ".zip":
                with naming(path):
                    source = unpack(path, Path(held.enter_context(tempfile.TemporaryDirectory())))
            recording = held.enter_context(open_recording(source, fs, units, lead))
            survey = _survey(recording)
            with naming(path):
                period = _place(connection, patient_id, recording, start, zone)
                device = f"import-{survey.checksum:08x}-{period.start_us}"
                _refuse_overlap(period, device)
        except BadRecording as error:
            unpacked = str(error).replace(f"{source.parent}/", f"{path}: ", 1)
            raise BadRecording(str(error) if source == path else unpacked) from error
        beats, episodes = _store(period, recording, device, survey, progress)

    notes = list(recording.notes)
    if not beats:
        notes.append("no beats were found; if there should be some, check the lead, the unit and the rate")
    if survey.offsets_mv.any():
        notes.append(f"an offset of {np.abs(survey.offsets_mv).max():.0f} mV was taken off the ECG")
    if period.start < datetime.now(UTC) - USUAL_RETENTION:
        notes.append(
            f"it is over {USUAL_RETENTION.days} days old, and retention goes by that date: unless the writer keeps "
            "waveforms for longer, they will soon be deleted; give a later start to keep them"
        )
    return Imported(period.start, period.start + timedelta(seconds=period.duration_s), beats, episodes, notes)


def _survey(recording: Recording) -> _Survey:
    leads, pleth = recording.leads(), usable_pleth(recording)
    step, checksum, levels = round(READ_S * leads[0].fs), 0, []
    for first in range(0, leads[0].samples, step):
        ecg = read_leads(recording, leads, first, first + step)
        checksum = zlib.crc32(ecg.tobytes(), checksum)
        levels.append(ecg[:: round(leads[0].fs)].copy())
    present = (lead[np.isfinite(lead)] for lead in np.concatenate(levels).T)
    offsets = np.array([np.median(lead).round() if len(lead) else 0 for lead in present], np.float32)
    peak = 0.0
    for (wave,) in recording.chunks([pleth], READ_S) if pleth else ():
        peak = max(peak, float(np.abs(wave[np.isfinite(wave)]).max(initial=0)))
    pleth_scale = 10.0 ** math.ceil(math.log10(peak / LARGEST_COUNT)) if peak else 1.0
    return _Survey(checksum, np.where(np.abs(offsets) > LARGEST_OFFSET_MV, offsets, 0), pleth_scale)


def _place(
    connection: Connection, patient_id: str, recording: Recording, start: datetime | None, zone: tzinfo
) -> Period:
    if not (start := start or recording.start):
        raise Unreadable("it does not say when it was recorded; give its start (--start)")
    start = start if start.tzinfo else start.replace(tzinfo=zone)
    length = timedelta(seconds=recording.duration_s)
    if not EPOCH <= start <= datetime.now(UTC) - length:
        where = "before 1970" if start < EPOCH else "into the future"
        raise Unreadable(f"from {start:%Y-%m-%d %H:%M:%S %Z} it would reach {where}; give another start (--start)")
    return Period(connection, patient_id, start, start.astimezone(UTC) + length)


def _refuse_overlap(period: Period, device: str) -> None:
    first, last, same = period.connection.execute(
        """
        SELECT min(start_at), max(end_at), bool_and(device_id = %(device)s)
        FROM streams JOIN all_blocks ON stream_id = id
        WHERE patient_id = %(patient)s AND signal = 'ecg'
          AND start_at >= %(early)s AND start_at < %(end)s - interval '1 ms' AND end_at > %(start)s + interval '1 ms'
        """,
        period.bounds | {"device": device},
    ).fetchall()[0]
    if first and not same:
        raise Unreadable(
            f"{period.patient.id} already has other ECG from {first.astimezone(UTC):%Y-%m-%d %H:%M:%S} "
            f"to {last.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC; give another start (--start) or patient"
        )


def _store(period: Period, recording: Recording, device: str, survey: _Survey, progress: Progress) -> tuple[int, int]:
    connection, patient, pleth = period.connection, period.patient.id, usable_pleth(recording)
    leads = recording.leads()
    monitor, beats = Monitor(report_every_s=TREND_US / 1e6), 0
    episodes: set[tuple[str, int]] = set()

    def waveforms(signal: Signal, first: int, values: Samples, scale: float) -> Iterator[Waveform]:
        step = math.floor(MAX_WAVEFORM_US / 1e6 * signal.fs)
        for at in range(0, len(values), step):
            piece = values[at : at + step]
            if np.isfinite(piece).any():
                start_us, end_us = (
                    period.start_us + round((first + at + n) * 1e6 / signal.fs) for n in (0, len(piece))
                )
                counts = to_counts(piece, scale, 0).astype(COUNT).tobytes()
                width = piece.shape[1]
                yield Waveform(
                    device, signal.kind.value, start_us, end_us, signal.fs, width, scale, 0, counts, False, patient
                )

    def keep(reports: list[Report]) -> None:
        nonlocal beats
        write_reports(connection, reports, late=True)
        beats += sum(len(report.beats) for report in reports) // BEAT.itemsize
        episodes.update((each.kind, each.start_us) for report in reports for each in report.conditions)

    for first_s, last_s in period.pages(int(READ_S)):
        first, last = round(first_s * leads[0].fs), round(last_s * leads[0].fs)
        ecg = read_leads(recording, leads, first, last) - survey.offsets_mv
        batch = list(waveforms(leads[0], first, ecg, ECG_SCALE_MV))
        if pleth:
            first, last = round(first_s * pleth.fs), round(last_s * pleth.fs)
            batch += waveforms(pleth, first, recording.read(pleth, first, last)[:, None], survey.pleth_scale)
        write_waveforms(connection, batch)
        keep(monitor.analyse(batch))
        progress(last_s / period.duration_s)
    closing = monitor.finish()
    for report in closing:
        for condition in report.conditions:
            condition.end_us = condition.end_us or report.time_us
    keep(closing)

    for signal in filter(None, map(recording.first, MEASURED_RANGES)):
        rows = recording.each_second(signal)
        lowest, highest = MEASURED_RANGES[signal.kind]
        rows = rows[(rows[:, 1] >= lowest) & (rows[:, 1] <= highest) & (rows[:, 0] < period.duration_s)]
        for at in range(0, len(rows), 3600):
            values = [(period.start_us + round(t * 1e6), value) for t, value in rows[at : at + 3600].tolist()]
            write_measurements(connection, [Measurement(device, signal.kind.value, *each, patient) for each in values])
    return beats, len(episodes)
