"""CSV as people have it. Every form of the same signal must read as that signal."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.recordings import BadRecording, Kind, csv_reader, open_recording
from tests.support.signals import ecg_counts

FS = 360
MV = ecg_counts(6, fs=FS) / 200
LATE = datetime.fromisoformat("2024-05-01 23:59:57")


def rows(template, fs=FS, only=None):
    return "".join(
        template.format(
            n=n,
            s=n / fs,
            ms=1000 * n / fs,
            at=LATE + timedelta(seconds=n / fs),
            mv=mv,
            uv=1000 * mv,
            unix=1.7e9 + n / fs,
        )
        + "\n"
        for n, mv in enumerate(MV)
        if only is None or only(n)
    )


def comma(text):
    return text.replace(".", ",")


def opened(folder, text, encoding="utf-8", **flags):
    (folder / "r.csv").write_bytes(text.encode(encoding))
    return open_recording(folder / "r.csv", **flags)


def check(recording, fs=FS, expected=MV):
    with recording:
        (lead,) = recording.leads()
        assert lead.fs == fs
        np.testing.assert_allclose(recording.read(lead), expected, atol=1e-5)


FORMS = {
    "plain": "time,ecg\n" + rows("{s:.6f},{mv}"),
    "rounded times": "t,ECG\n" + rows("{s:.3f},{mv}"),
    "no headings": rows("{s:.4f},{mv}"),
    "milliseconds, unsaid": "timestamp,value\n" + rows("{ms:.0f},{mv}"),
    "time last": "ecg_uV,time_ms\n" + rows("{uv:.0f},{ms:.1f}"),
    "German": "Langzeit-EKG;;\n\nZeit [s];EKG [µV];Bemerkung\n" + comma(rows("{s:.4f};{uv:.1f};")),
    "Turkish": "Zaman (sn);Gerilim (mV)\n" + comma(rows("{s:.4f};{mv}")),
    "quoted decimal commas": "Temps,Tension\n"
    + '"'
    + comma(rows('{s:.4f}"|"{mv}"')).replace("|", ",").replace("\n", '\n"')[:-1],
    "a row of units": "Time\tLead II\ns\tuV\n" + rows("{s:.4f}\t{uv:.0f}"),
    "thousands": "Time\tECG (uV)\n" + rows("{s:.4f}\t{uv:,.1f}"),
    "PhysioNet": "'Elapsed time','MLII'\n'hh:mm:ss.mmm','mV'\n" + rows("'0:{s:06.3f}',{mv}"),
    "past midnight": "Uhrzeit;EKG\n" + comma(rows("{at:%H:%M:%S.%f};{mv}")),
    "twelve hours": "when,ecg\n" + rows("{at:%m/%d/%Y %I:%M:%S.%f %p},{mv}"),
    "past the hour in a spreadsheet": "time,ecg\n" + rows("{at:%M:%S.%f},{mv}"),
    "ISO without headings": rows("{at:%Y-%m-%d %H:%M:%S.%f},{mv}"),
    "date and time apart": "Date,Time,ECG\n" + rows("{at:%d.%m.%Y},{at:%H:%M:%S.%f},{mv}"),
    "whole seconds": "time,ecg\n" + rows("{at:%H:%M:%S},{mv}"),
    "Unix time": "timestamp,ecg\n" + rows("{unix:.3f},{mv}"),
    "pandas": ",time,0\n" + rows("{n},{s},{mv}"),
    "spaces": "# time (s)   ECG (uV)\n" + rows("  {s:8.4f} {uv:8.0f}"),
    "text beside": "subject,time,ecg,label\n" + rows("A 7,{s:.4f},{mv},normal"),
    "empty rows and a footer": "sep=;\ntime;ecg\n" + rows("{s:.4f};{mv}\n;\n") + "End of export\n",
    "counters and a constant": rows("{n},{s:.4f},7,{mv}"),
    "whole rows quoted": '"time,ecg"\n' + rows('"{s:.4f},{mv}"'),
    "one column under a title": "Holter of patient ID 7\nfs=360\nEKG (µV)\n" + comma(rows("{uv:.1f}")),
    "old Mac": ("time,ecg\n" + rows("{s:.4f},{mv}")).replace("\n", "\r"),
    "rate above": "Notch filter: 50 Hz\nSampling rate (Hz): 360\nUnit: microvolts\nsample,signal\n"
    + rows("{n},{uv:.0f}"),
    "Polar": "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]\n"
    + rows("{at:%Y-%m-%dT%H:%M:%S};{ms:.0f}000000;{ms:.3f};{uv:.0f}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_same_signal(tmp_path, form):
    check(opened(tmp_path, FORMS[form]))


@pytest.mark.parametrize("form", ["rounded times", "whole seconds", "past midnight"])
def test_a_file_of_many_blocks(tmp_path, monkeypatch, form):
    monkeypatch.setattr(csv_reader, "BLOCK_CHARACTERS", 12_000)
    check(opened(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [
        *(("Zeit;EKG (µV)", e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman", "cp850")),
        ("Время, с;ЭКГ, мкВ", "cp1251"),
        ("時間;心電図（μV）", "cp932"),
        ("时间;心电(μV)", "gbk"),
    ],
)
def test_encodings(tmp_path, heading, encoding):
    check(opened(tmp_path, f"{heading}\r\n" + rows("{s:.4f};{uv:.0f}\r"), encoding))


@pytest.mark.parametrize(
    ("recorded", "rate", "lead", "unit", "mark"),
    [
        ("Recorded Date", "Sample Rate,511.562 hertz", "Lead,Lead I", "Unit", "."),
        ("Aufzeichnungsdatum", "Messrate,511,562\u00a0Hertz", "Ableitung,Ableitung I", "Einheit", ","),
        ("Date", 'Fréquence d’échantillonnage,"511,562 hertz"', "Dérivation,Dérivation I", "Unité", ","),
        ("Fecha de registro", "Frecuencia de muestreo,511,562 hercios", "Derivación,Derivación I", "Unidad", ","),
        ("記録日", "サンプルレート,511.562ヘルツ", "リード,リードI", "単位", "."),
        ("记录日期", "采样速率,511.562赫兹", "导联,导联I", "单位", "."),
    ],
)
def test_an_apple_watch_export(tmp_path, recorded, rate, lead, unit, mark):
    head = f'Name,Demo patient 1\nBorn,"01.01.1990"\n{recorded},2024-05-01 07:30:12 +0200\nSymptoms,\nVersion,1.90\n'
    head += f'Device,"Watch6,2"\n{rate}\n\n\n{lead}\n{unit},µV\n\n'
    microvolts = (1000 * MV + np.random.default_rng(0).uniform(0, 1, len(MV))).round(3)
    recording = opened(tmp_path, head + "".join(f"{value}\n" for value in microvolts).replace(".", mark))
    assert recording.start == datetime(2024, 5, 1, 5, 30, 12, tzinfo=UTC)
    check(recording, 511.562, microvolts / 1000)


@pytest.mark.parametrize(
    ("text", "units"),
    [
        (rows("{mv}"), None),
        (comma(rows("{mv}")), None),
        ("ECG\n" + rows("{uv:.0f}"), "uV"),
        ("'sample #','MLII'\n" + rows("{n},{uv:.0f}"), "1000/mV"),
        (rows("{n},{uv:.0f}"), "uV"),
    ],
    ids=range(5),
)
def test_flags_supply_what_the_file_lacks_and_are_asked_for(tmp_path, text, units):
    check(opened(tmp_path, text, fs=FS, units=units))
    with pytest.raises(BadRecording, match="give --fs"):
        opened(tmp_path, text, units=units)
    if units:
        with pytest.raises(BadRecording, match="give --units"):
            opened(tmp_path, text, fs=FS).leads()


def test_lost_rows_and_empty_cells_are_gaps(tmp_path):
    text = "time,ecg\n" + rows("{s:.3f},{mv}", only=lambda n: n != 90 and not 500 <= n < 900)
    expected = MV.copy()
    expected[[90, 1080]] = expected[500:900] = np.nan
    check(opened(tmp_path, text.replace(f"\n3.000,{MV[1080]}", "\n3.000,")), expected=expected)


def test_a_lead_that_is_missing_throughout_keeps_its_name(tmp_path):
    check(opened(tmp_path, "time,ecg\n" + rows("{s:.4f},nan")), expected=np.full(len(MV), np.nan))


def test_rows_stamped_in_bursts_have_no_gaps(tmp_path):
    random = np.random.default_rng(0)
    arrivals = np.repeat(np.arange(1500) * 0.04 + random.uniform(0, 0.03, 1500), 10) + np.tile(
        np.arange(10) * 1e-4, 1500
    )
    recording = opened(
        tmp_path, "".join(f"{t:.4f},{mv}\n" for t, mv in zip(arrivals, np.resize(MV, 15_000), strict=True))
    )
    check(recording, 250, np.resize(MV, 15_000))


def test_times_that_grow_coarse_as_matlab_writes_them_have_no_gaps(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_reader, "BLOCK_CHARACTERS", 20_000)
    millivolts = np.resize(MV, 110 * FS)
    text = "".join(f"{n / FS:.4g},{mv}\n" for n, mv in enumerate(millivolts))
    check(opened(tmp_path, text), expected=millivolts)


def test_any_rate_separator_and_unit(tmp_path):
    @given(
        st.integers(100, 1000),
        st.sampled_from([",", ";", "\t", "|", " ", ", "]),
        st.booleans(),
        st.booleans(),
        st.booleans(),
    )
    def reads(fs, separator, decimal_comma, in_ms, in_uv):
        columns = (
            ("time_ms", "{ms:.2f}") if in_ms else ("time", "{s:.5f}"),
            ("II(uV)", "{uv:.1f}") if in_uv else ("II", "{mv}"),
        )
        heading, template = (separator.join(cells) for cells in zip(*columns, strict=True))
        body = rows(template, fs)
        check(opened(tmp_path, f"{heading}\n{comma(body) if decimal_comma and ',' not in separator else body}"), fs)

    reads()


def test_any_text_is_read_or_refused(tmp_path):
    @given(st.lists(st.text('019,;.:-e" \tx#', max_size=9), min_size=1, max_size=6), st.sampled_from([None, 250]))
    def survives(lines, fs):
        try:
            with opened(tmp_path, "\n".join(lines * 150), fs=fs) as recording:
                assert all(len(recording.read(lead)) == lead.samples for lead in recording.leads())
        except BadRecording:
            pass

    survives()


@pytest.mark.parametrize(
    ("text", "flags", "problem"),
    [
        ("", {}, "it is empty"),
        ("time,ecg\n", {}, "no column of numbers"),
        ("PK\x03\x04", {}, "save it as CSV"),
        (FORMS["plain"].replace("\n1.000000,", "\n1.000000,oops"), {}, "line 362 has 'oops"),
        (FORMS["plain"].replace("\n0.000000,", "\n0.000000,oops"), {}, "line 2 has 'oops"),
        (FORMS["plain"].replace("\n1.000000,", "\n1,000000,"), {}, "line 362 has 3 columns"),
        (FORMS["plain"] * 2, {}, "time runs backwards at sample 2,161"),
        (FORMS["plain"] + "99999999,0\n", {}, "the limit is 31"),
        (FORMS["plain"], {"fs": 250}, "--fs says 250 Hz, but its time column says 360 Hz"),
        (FORMS["plain"], {"lead": 1}, "no signal 1"),
        ("time,temperature\n" + rows("{s},{mv}"), {}, "no ECG"),
        ("time,ecg\n" + rows("{s},{mv}e-3"), {}, "give --units"),
        (rows("{mv}").replace("\n", ","), {"fs": FS}, "one row for each sample"),
    ],
    ids=range(13),
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, text, flags, problem):
    with pytest.raises(BadRecording, match=rf"r\.csv: .*{problem}"):
        opened(tmp_path, text, **flags).leads()


def test_bidmc_brings_its_oximetry_from_the_file_beside_it(recordings):
    with open_recording(recordings / "bidmc" / "bidmc_01_Signals.csv") as recording:
        assert [(lead.name, lead.fs, lead.samples) for lead in recording.leads()] == [
            (name, 125, 60_001) for name in ("II", "V", "AVR")
        ]
        assert recording.first(Kind.PLETH).fs == 125
        assert recording.each_second(recording.first(Kind.SPO2))[:2].tolist() == [[0, 97], [1, 97]]
