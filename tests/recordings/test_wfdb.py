"""The WFDB reader and the annotation writer, against the wfdb package."""

from datetime import datetime

import numpy as np
import pytest
import scipy.io
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from heartward.recordings import BadRecording, Kind, open_recording
from heartward.recordings.annotations import annotation_file
from heartward.recordings.timeline import Episode
from tests.support.signals import ecg_counts

COUNTS = ecg_counts(10)


def record(folder, lines, counts=COUNTS, name="r", head="250"):
    np.asarray(counts, "<i2").tofile(folder / f"{name}.dat")
    text = "".join(f"{name}.dat {line}\n" for line in lines)
    (folder / f"{name}.hea").write_text(f"{name} {len(lines)} {head}\n{text}", encoding="utf-8")
    return folder / f"{name}.hea"


@pytest.mark.parametrize("layout", ["16", "24", "32", "61", "80", "160", "212", "310", "311"])
def test_any_bytes_read_as_the_wfdb_package_reads_them(tmp_path, layout):
    path = record(tmp_path, [f"{layout} 100(3)/mmHg 0 0 0 0 0 ABP{n}" for n in range(3)], head="250 999")
    (tmp_path / "r.dat").write_bytes(np.random.default_rng(0).bytes(12_000))
    expected = wfdb.rdrecord(tmp_path / "r").p_signal
    recording = open_recording(path)

    @given(st.integers(0, 2), st.integers(0, 999), st.integers(0, 1200))
    def same(index, first, last):
        np.testing.assert_allclose(
            recording.read(recording.signals[index], first, last), expected[first:last, index], 1e-6
        )

    same()


def test_flac(tmp_path):
    wfdb.wrsamp(
        "r", 250, ["mV"], ["II"], None, COUNTS[:, None], fmt=["516"], adc_gain=[200], baseline=[0], write_dir=tmp_path
    )
    recording = open_recording(tmp_path / "r.hea")
    np.testing.assert_allclose(recording.read(recording.leads()[0], 700, 900), COUNTS[700:900] / 200, 1e-6)


def test_a_matlab_signal_file_as_in_the_2015_challenge(tmp_path):
    scipy.io.savemat(tmp_path / "a1.mat", {"val": np.vstack([COUNTS, -COUNTS, COUNTS])}, format="4")
    names = [("mV", "V"), ("mV", "II"), ("NU", "PLETH")]
    lines = "".join(f"a1.mat 16+24 2e+02/{unit} 16 0 0 0 0 {name}\n" for unit, name in names)
    (tmp_path / "a1.hea").write_text(f"a1 3 250 2500\n{lines}#Asystole\n")
    recording = open_recording(tmp_path / "a1.mat")
    assert [lead.name for lead in recording.leads()] == ["II", "V"]
    assert recording.first(Kind.PLETH).index == 2
    np.testing.assert_allclose(recording.read(recording.leads()[0]), -COUNTS / 200, 1e-6)


def test_several_rates_and_a_skew(tmp_path):
    frames = np.column_stack([COUNTS.reshape(-1, 4), np.arange(625)])
    path = record(tmp_path, ["16x4 200/mV 16 0 0 0 0 II", "16:2 1/NU 16 0 0 0 0 Pleth"], frames, head="62.5 625")
    recording = open_recording(path)
    ecg, pleth = recording.signals
    assert (ecg.fs, pleth.fs, recording.duration_s) == (250, 62.5, 10)
    np.testing.assert_allclose(recording.read(ecg, 3, 1001), COUNTS[3:1001] / 200, 1e-6)
    np.testing.assert_array_equal(recording.read(pleth, 620), [622, 623, 624, np.nan, np.nan])


@pytest.mark.parametrize("with_layout", [False, True])
def test_segments_join_and_an_absent_one_is_a_gap(tmp_path, with_layout):
    record(tmp_path, ["16 200/mV 16 0 0 0 0 II"], name="s1")
    later = ["16 1/NU 16 0 0 0 0 PLETH"] * with_layout + ["16 0.2/uV 16 0 0 0 0 II"]
    record(tmp_path, later, np.repeat(COUNTS, len(later)), name="s2")
    (tmp_path / "lay.hea").write_text("lay 2 250 0\n~ 0 200/mV 16 0 0 0 0 II\n~ 0 1/NU 16 0 0 0 0 PLETH\n")
    segments = ["lay 0"] * with_layout + ["s1 2500", "~ 500", "s2 2500"]
    (tmp_path / "m.hea").write_text("\n".join([f"m/{len(segments)} {len(later)} 250 5500 8:30:00 2/3/2021", *segments]))
    recording = open_recording(tmp_path / "m.hea")
    read = np.concatenate([ecg for (ecg,) in recording.chunks(recording.leads(), 0.7)])
    np.testing.assert_allclose(read, np.concatenate([COUNTS, np.full(500, np.nan), COUNTS]) / 200, 1e-6)
    assert recording.start == datetime.fromisoformat("2021-03-02 08:30")


@pytest.mark.parametrize(
    ("line", "units"),
    [
        ("16", None),
        ("16 0 12 0 0 0 0 record 30, signal 0", None),
        ("16 0.2/µV 16 0 0 0 0 ECG", None),
        ("16 200000/V 16 0 0 0 0 lead 1", None),
        ("16 200/mv MLII", "uV"),
        ("16 1/adu 16 0 0 0 0 ECG", "200/mV"),
        ("16 0.2/mV 16 0 0 0 0 ECG", "uV"),
    ],
)
def test_odd_names_and_units_come_out_in_millivolts(tmp_path, line, units):
    recording = open_recording(record(tmp_path, [line]), units=units)
    np.testing.assert_allclose(recording.read(recording.leads()[0]), COUNTS / 200, 1e-6)


def test_twelve_leads_give_the_three_that_show_rhythm_best(tmp_path):
    names = ["i", "ii", "iii", "avr", "avl", "avf", "v1", "v2", "v3", "v4", "v5", "v6"]
    path = record(tmp_path, [f"16 200 16 0 0 0 0 {name}" for name in names], np.repeat(COUNTS, 12))
    assert [lead.name for lead in open_recording(path).leads()] == ["ii", "v1", "v5"]
    assert [lead.name for lead in open_recording(path, lead=3).leads()] == ["avr"]


@pytest.mark.parametrize(
    ("line", "head", "problem"),
    [
        ("16", "250 9000", "r.dat is truncated: it holds 2,500 of the 9,000"),
        ("16", "50", "50 Hz is not supported"),
        ("16", "0", "sampling rate is 0 Hz"),
        ("16", "250 100", "too short"),
        ("16", "fast", "line 1 of r.hea"),
        ("99", "250", "format 99"),
        ("16 1/adu", "250", "no ECG"),
        ("16 1/mV 16 0 0 0 0 II", "250", "cannot be an ECG in mV; give --units"),
        ("16 200/mmHg 16 0 0 0 0 ABP", "250", "no ECG among its signals .0 'ABP'"),
    ],
)
def test_a_bad_record_is_refused_with_its_name_and_the_cause(tmp_path, line, head, problem):
    with pytest.raises(BadRecording, match=rf"r\.hea: .*{problem}"):
        open_recording(record(tmp_path, [line], head=head)).leads()


@pytest.mark.parametrize("name", ["../r.dat", "{folder}/r.dat"])
def test_a_header_cannot_lead_out_of_its_folder(tmp_path, name):
    record(tmp_path, ["16"])
    (tmp_path / "upload").mkdir()
    (tmp_path / "upload" / "x.hea").write_text(f"x 1 250\n{name.format(folder=tmp_path)} 16\n")
    with pytest.raises(BadRecording, match="outside its folder"):
        open_recording(tmp_path / "upload" / "x.hea")


def test_a_damaged_header_is_read_or_refused(tmp_path):
    path = record(tmp_path, ["16x1:0+0 200(0)/mV 16 0 0 0 0 II"], head="250 2500")
    whole = path.read_text()

    @given(st.integers(0, len(whole)), st.integers(0, 4), st.text("0129 -+x:/(.e\n~", max_size=6))
    def survives(at, cut, text):
        path.write_text(whole[:at] + text + whole[at + cut :])
        try:
            recording = open_recording(path)
            leads = recording.leads()
        except BadRecording:
            return
        assert len(recording.read(leads[0])) == leads[0].samples

    survives()


@pytest.mark.parametrize("name", ["mitdb/100", "vfdb/418", "nstdb/em", "alarms2015/a103l_2min"])
def test_real_records(recordings, name):
    recording = open_recording(recordings / f"{name}.hea")
    read = np.column_stack([recording.read(signal) for signal in recording.signals])
    np.testing.assert_allclose(read, wfdb.rdrecord(recordings / name).p_signal, 1e-6)
    assert len(recording.leads()) == 2


def test_annotations_are_read_back_by_the_wfdb_package(tmp_path):
    beats = [(0.0, b"N"), (1.0, b"S"), (40.0, b"V"), (41.0, b"F"), (2_600_000.0, b"Q")]
    episodes = [Episode("af", 2, 9, 30), Episode("vf", 10, 14, 20), Episode("noise", 50, 52, None)]
    (tmp_path / "r.hwa").write_bytes(b"".join(annotation_file(1000, beats, episodes)))
    read = wfdb.rdann(str(tmp_path / "r"), "hwa")
    assert read.fs == 1000
    assert [f"{s // 1000} {y}{n}" for s, y, n in zip(read.sample, read.symbol, read.aux_note, strict=True)] == [
        *("0 +(N", "0 N", "1 S", "2 +(AFIB", "10 +(VF", "10 [", "20 +(AFIB", "20 ]", "30 +(N", "40 V", "41 F"),
        *("50 ~", '50 "noise', "2600000 Q"),
    ]
