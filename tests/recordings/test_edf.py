"""The EDF reader, on files that other libraries wrote."""

from datetime import datetime

import numpy as np
import pyedflib
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyedflib import highlevel

from heartward.recordings import BadRecording, Kind, open_recording
from tests.support.signals import ecg_counts

MV = ecg_counts(10) / 200
START = datetime.fromisoformat("2024-02-29 23:59:58")


def write(path, file_type=pyedflib.FILETYPE_EDFPLUS):
    signals = [("EEG Fpz-Cz", "uV", 100, MV[:1000]), ("EKG", "uV", 250, MV * 1000), ("SaO2", "%", 1, np.full(10, 96.0))]
    headers = [highlevel.make_signal_header(name, unit, fs, -4000, 5000) for name, unit, fs, _ in signals]
    values = [np.ascontiguousarray(signal[3]) for signal in signals]
    highlevel.write_edf(str(path), values, headers, highlevel.make_header(startdate=START), file_type=file_type)
    return path


@pytest.mark.parametrize("kind", ["EDF", "EDFPLUS", "BDF", "BDFPLUS"])
def test_a_sleep_study_gives_its_ecg_in_millivolts(tmp_path, kind):
    recording = open_recording(write(tmp_path / "night.rec", getattr(pyedflib, f"FILETYPE_{kind}")))
    assert [signal.kind for signal in recording.signals] == [Kind.OTHER, Kind.ECG, Kind.SPO2]
    assert (recording.start, recording.duration_s) == (START, 10)
    np.testing.assert_allclose(recording.read(recording.leads()[0], 123, 2400), MV[123:2400], atol=2e-4)


def test_the_breaks_of_a_discontinuous_file_are_gaps(tmp_path):
    path = write(tmp_path / "r.edf")
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+9\x14\x14\0\0", b"+15\x14\x14\0"))
    recording = open_recording(path)
    expected = np.concatenate([MV[:2250], np.full(1500, np.nan), MV[2250:]])
    np.testing.assert_allclose(recording.read(recording.leads()[0]), expected, atol=2e-4)


def test_an_unfinished_file_with_a_latin_micro_sign_is_read(tmp_path):
    path = write(tmp_path / "r.edf")
    data = path.read_bytes().replace(b"uV      ", b"\xb5V      ")
    path.write_bytes(data[:236] + b"-1      " + data[244:-10])
    recording = open_recording(path)
    np.testing.assert_allclose(recording.read(recording.leads()[0]), MV[:2250], atol=2e-4)


@pytest.mark.parametrize(("kept", "problem"), [(-10, "holds 9 of the 10 data records"), (600, "within its EDF header")])
def test_a_truncated_file_is_refused(tmp_path, kept, problem):
    path = write(tmp_path / "r.edf")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(BadRecording, match=problem):
        open_recording(path)


def test_a_damaged_header_is_read_or_refused(tmp_path):
    path = write(tmp_path / "r.edf")
    whole = path.read_bytes()

    @given(st.integers(0, 159), st.sampled_from([b"0", b"-1", b"nan", b"1e99", b"1e-99", b"99999999", b"", b"\xff"]))
    def survives(field, text):
        path.write_bytes(whole[: 8 * field] + text.ljust(8) + whole[8 * field + 8 :])
        try:
            recording = open_recording(path)
            leads = recording.leads()
        except BadRecording:
            return
        assert len(recording.read(leads[0])) == leads[0].samples

    survives()
