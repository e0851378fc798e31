"""Each export is read back by a library that shares no code with it."""

import csv
import io
import json
import zipfile
from datetime import UTC, datetime, timedelta

import edfio
import numpy as np
import pyedflib
import pytest
import wfdb
from fhir.resources.R4B.bundle import Bundle

from heartward.errors import UserError
from heartward.messages.findings import BEAT, Condition, Report, Trend
from heartward.messages.readings import MISSING, Measurement
from heartward.recordings import open_recording
from heartward.recordings.export import export
from heartward.store.database import connect, from_us
from heartward.store.findings import write_measurements, write_reports
from heartward.store.registry import Patient, admit
from heartward.store.waveforms import write_waveforms
from tests.support.signals import SECOND_US, START_US, ecg_counts, in_pieces, waveform

FIRST_US = START_US + 250_000
START, HOUR = from_us(FIRST_US), timedelta(hours=1)
# Longer than a page of the export, with ten seconds and one sample missing.
COUNTS = np.column_stack([ecg_counts(320), -ecg_counts(320, bpm=60)])
COUNTS[25_000:27_500] = COUNTS[7, 1] = MISSING
MV = np.where(COUNTS == MISSING, np.nan, COUNTS * 0.005)
PLETH = (np.arange(320 * 75) % 200).astype(np.int16)
BEATS = [(0.3, "N"), (2.0, "V"), (310.5, "S")]


@pytest.fixture
def connection(database_url):
    with connect(database_url) as connection:
        admit(connection, Patient("p1", "=cmd() <b>Zoë</b>"))
        pieces = [piece for piece in in_pieces(COUNTS, 2500, FIRST_US) if (piece.as_counts() != MISSING).any()]
        write_waveforms(connection, pieces + in_pieces(PLETH, 750, FIRST_US, 75.0, signal="pleth"))
        beats = np.array([(FIRST_US + t * SECOND_US, label, 0, 90, 0, 0) for t, label in BEATS], BEAT).tobytes()
        af = Condition("af", FIRST_US + 20 * SECOND_US, FIRST_US + 30 * SECOND_US, FIRST_US + 50 * SECOND_US)
        trend = Trend(START_US + 10 * SECOND_US, 10, 0, 0, 12, 0, 0, 72.0, 70.0, 75.0, None, None)
        write_reports(connection, [Report("d1", af.end_us, True, 72, 1, 0, None, [af], beats, trend, "p1")])
        readings = [(FIRST_US + n * SECOND_US, value) for n, value in enumerate([97.0, None, 88.0])]
        write_measurements(connection, [Measurement("d1", "spo2", *reading, "p1") for reading in readings])
        yield connection


def saved(connection, folder, kind, start=START - HOUR, end=START + HOUR, patient="p1"):
    exported = export(connection, patient, start, end, kind)
    (folder / exported.filename).write_bytes(b"".join(exported.chunks))
    return folder / exported.filename


def unzipped(path):
    zipfile.ZipFile(path).extractall(path.parent)
    return str(path.with_suffix(""))


def test_wfdb(connection, tmp_path):
    name = unzipped(saved(connection, tmp_path, "wfdb"))
    record, marks = wfdb.rdrecord(name), wfdb.rdann(name, "atr")
    assert (record.fs, record.units, record.base_datetime.replace(tzinfo=UTC)) == (250, ["mV", "mV"], START)
    np.testing.assert_allclose(record.p_signal, MV)
    digital = wfdb.rdrecord(name, physical=False)
    assert [checksum % 65536 for checksum in digital.checksum] == digital.calc_checksum()
    assert list(zip(marks.sample / 250, marks.symbol, marks.aux_note, strict=True)) == [
        (0, "+", "(N"), (0.3, "N", ""), (2, "V", ""), (20, "+", "(AFIB"), (50, "+", "(N"), (310.5, "S", ""),
    ]  # fmt: skip
    np.testing.assert_allclose(wfdb.rdrecord(f"{name}_pleth").p_signal[:, 0], PLETH * 0.005)
    np.testing.assert_allclose(wfdb.rdrecord(f"{name}_spo2").p_signal[:6, 0], [97, np.nan, 88, 88, np.nan, np.nan])

    part = unzipped(
        saved(connection, tmp_path, "wfdb", START + timedelta(seconds=1.001), START + timedelta(seconds=33))
    )
    np.testing.assert_allclose(wfdb.rdrecord(part).p_signal, MV[250:8250])


def test_edf(connection, tmp_path):
    path = saved(connection, tmp_path, "edf")
    with pyedflib.EdfReader(str(path)) as file:
        assert file.getSignalLabels() == ["ECG ECG1", "ECG ECG2", "PLETH", "SpO2"]
        np.testing.assert_array_equal(file.readSignal(1, digital=True), COUNTS[:, 1])
        np.testing.assert_allclose(file.readSignal(0)[:25_000], MV[:25_000, 0], atol=1e-6)
        np.testing.assert_allclose(file.readSignal(2), PLETH * 0.005, atol=1e-6)
        notes = sorted(
            (round(onset, 1), round(max(length, 0)), text)
            for onset, length, text in zip(*file.readAnnotations(), strict=True)
        )
    assert notes == [(0.3, 0, "N"), (2, 0, "V"), (20, 30, "af"), (100, 10, "no ECG"), (310.5, 0, "S")]
    assert edfio.read_edf(path).startdatetime.replace(tzinfo=UTC) == START
    own = open_recording(path)
    np.testing.assert_allclose(np.column_stack([own.read(lead) for lead in own.leads()]), MV, atol=1e-6)


def test_csv(connection, tmp_path):
    path = saved(connection, tmp_path, "csv")
    headings, *rows = csv.reader(io.StringIO(path.read_text()))
    assert headings == ["time", "ECG1 [mV]", "ECG2 [mV]", "PLETH [NU]", "SpO2 [%]", "beat"]
    np.testing.assert_allclose([[float(cell or "nan") for cell in row[1:3]] for row in rows], MV)
    assert [((datetime.fromisoformat(row[0]) - START).total_seconds(), row[5]) for row in rows if row[5]] == BEATS
    assert [rows[250 * second][4] for second in range(3)] == ["97", "", "88"]
    with open_recording(path) as own:
        assert (own.start, [lead.fs for lead in own.leads()]) == (START, [250, 250])


def test_fhir(connection, tmp_path):
    text = saved(connection, tmp_path, "fhir").read_text()
    # R4B is the library's nearest release, and is the same as R4 for these resources.
    bundle = Bundle.model_validate(json.loads(text))
    patient, *observations = (entry.resource for entry in bundle.entry)
    assert patient.name[0].text == "=cmd() <b>Zoë</b>"
    assert {observation.subject.reference for observation in observations} == {bundle.entry[0].fullUrl}
    assert len({entry.fullUrl for entry in bundle.entry}) == len(bundle.entry)

    def coded(code):
        return [each for each in observations if code in [coding.code for coding in each.code.coding or []]]

    assert [each.valueQuantity and each.valueQuantity.value for each in coded("2708-6")] == [97, None, 88]
    assert coded("59408-5")[1].dataAbsentReason
    assert [(each.valueQuantity.value, each.valueQuantity.code) for each in coded("8867-4")] == [(72, "/min")]
    read = np.full(MV.shape, np.nan)
    for observation in coded("131328"):
        for lead, sampled in enumerate(component.valueSampledData for component in observation.component):
            values = np.array(sampled.data.replace("E", "nan").split(), float)
            first = round((observation.effectiveDateTime - START).total_seconds() * 1000 / float(sampled.period))
            read[first : first + len(values), lead] = float(sampled.origin.value) + float(sampled.factor) * values
    np.testing.assert_allclose(read, MV)


def test_a_drifting_clock_and_a_change_of_device_keep_true_time(connection, tmp_path):
    admit(connection, Patient("p2"))
    pieces = []
    for n in range(30):  # a nominal 250 Hz that is really 249.5, and then another sensor
        fs, samples, device = (249.5, 2495, "d1") if n < 20 else (125.0, 1250, "d2")
        times = 10 * n + np.arange(samples) / fs
        pieces.append(waveform(np.rint(200 * np.sin(times)), START_US + 10 * n * SECOND_US, fs, device, "p2"))
        pieces[-1].fs = round(fs / 125) * 125.0
    write_waveforms(connection, pieces)
    record = wfdb.rdrecord(unzipped(saved(connection, tmp_path, "wfdb", patient="p2")))
    np.testing.assert_allclose(record.p_signal[:, 0], np.sin(np.arange(75_000) / 250), atol=0.01)


def test_refusals_come_before_the_first_byte(connection):
    for patient, start, end, kind, problem in [
        ("nobody\0", START, START + HOUR, "csv", "no patient has the id"),
        ("p1", START, START, "csv", "must end after it starts"),
        ("p1", START, START + timedelta(days=40), "edf", "the limit is 31"),
        ("p1", START + HOUR, START + 2 * HOUR, "fhir", "no signal is stored for p1"),
        ("p1", START, START + HOUR, "xlsx", "choose from wfdb, edf, csv, fhir"),
    ]:
        with pytest.raises(UserError, match=problem):
            export(connection, patient, start, end, kind)
