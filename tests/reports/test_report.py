"""The report on a made-up day whose true figures are known."""

import dataclasses
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pypdfium2
import pytest

from heartward.recordings.timeline import BEAT, Episode
from heartward.reports import lettering, patient_report, render_html, render_pdf
from heartward.reports.compose import compose
from heartward.reports.source import Alarm, Clock, Ecg, Source
from heartward.store.database import connect
from heartward.store.registry import Patient, admit

HOUR = 3600
START = datetime(2026, 3, 2, 9, tzinfo=UTC)
NAME = '<b>Zoë</b> & "=1+1" <img src=x> Иванов'


def one_millivolt_each_second(start, end):
    return Ecg(["II"], 250, (np.arange(start, end, 1 / 250) % 1 < 0.5).astype(np.float32)[:, None])


def day(**changes):
    """Ten hours of intervals that alternate between 0.97 and 1.03 s. The last is not recorded, and one is noise."""
    t = np.arange(9 * HOUR) + 0.03 * (np.arange(9 * HOUR) % 2)
    t = t[(t < 1000.5) | (t > 1003.5)]
    beats = np.zeros(len(t), BEAT)
    beats["t"], beats["label"], beats["rr_s"][1:] = t, b"N", np.diff(t)
    beats["label"][[100, 200, 201, 300, 301, 302, 303, 304, 305]] = b"V"
    beats["label"][[400, 500]] = b"S"
    beats["label"][(t > 2 * HOUR) & (t < 3 * HOUR - 1)] = b"V"
    episodes = [("vt", 300, 305), ("pause", 1000, 1004), ("noise", 2 * HOUR, 3 * HOUR), ("af", 4 * HOUR, 6 * HOUR)]
    spo2 = np.column_stack([np.arange(HOUR), np.full(HOUR, 96.0)])
    spo2[600:780, 1], spo2[-1, 1] = 85, np.nan
    source = Source(
        subject=NAME,
        details=[("Patient", "p1")],
        clock=Clock(START, 10 * HOUR),
        recorded=[(0, 9 * HOUR)],
        beats=beats,
        episodes=[Episode(kind, start, start, end) for kind, start, end in episodes],
        spo2=spo2,
        ecg=one_millivolt_each_second,
        alarms=[Alarm("vt", "high", 300, 304, 324, 400, "true")],
    )
    return compose(dataclasses.replace(source, **changes))


def section(report, title):
    return next(section for section in report.sections if section.title == title)


def pdf_pages(report):
    return [page.get_textpage().get_text_range() for page in pypdfium2.PdfDocument(render_pdf(report))]


def test_the_figures():
    report = day()
    panels = {panel.title: dict(panel.rows) for panel in report.sections[0].panels}
    assert list(panels["Coverage"].values()) == ["8 h (80.0%)", "1 h", "0 s", "1 h", "28,797"]
    assert panels["Heart rate"]["Mean"] == "60 /min"
    assert panels["Heart rate"]["Lowest"].startswith("44 at 09:16:")
    assert list(panels["Ventricular ectopy"].values()) == ["9 (<0.1%)", "1", "1 / 1", "1", "6 at 60 /min"]
    assert panels["Supraventricular ectopy"]["Isolated / couplets"] == "2 / 0"
    assert list(panels["Atrial fibrillation"].values()) == ["25.0%", "2 h", "1", "2 h", "60 /min"]
    assert list(panels["Pauses"].values()) == ["1", "1", "4 s", "09:16:40"]
    assert list(panels["Variability"].values())[:4] == ["30 ms", "0 ms", "60 ms", "100%"]
    assert list(panels["SpO2"].values())[:3] == ["95%", "85% at 09:10:00", "3 min (5.0%)"]
    first = report.sections[0].findings[0]
    assert (first.text, first.grave) == ("Ventricular tachycardia: 1 episode of 5 s at 09:05:00.", True)
    hours = section(report, "Hour by hour").tables[0].rows
    assert [row[1] for row in hours] == ["100%"] * 2 + ["0%"] + ["100%"] * 6 + ["0%"]
    assert hours[-1][2:] == ["–"] * 9
    assert section(report, "Alarms").tables[0].rows == [
        ["09:05:00", "Ventricular tachycardia", "high", "true", "after 20 s", "1 min 36 s"]
    ]


def test_pauses_in_a_row_stay_apart_and_no_rate_spans_fibrillation():
    episodes = [("pause", 10, 12.501), ("pause", 12.5, 17.5), ("asystole", 12.5, 17.6), ("vf", 1000.1, 1003.9)]
    report = day(episodes=[Episode(kind, start, start, end) for kind, start, end in episodes])
    panels = {panel.title: dict(panel.rows) for panel in report.sections[0].panels}
    assert list(panels["Pauses"].values())[:3] == ["2", "1", "5.1 s"]
    assert panels["Heart rate"]["Lowest"].startswith("60 at")


def test_strips_are_to_scale_and_show_the_events():
    strips = section(day(), "Strips").drawings
    assert {"Usual rhythm", "Ventricular tachycardia (5 s)", "Ventricular ectopic"} <= {s.title for s in strips}
    assert any(strip.title.startswith("Pause (4 s)") for strip in strips)
    calibration, trace = strips[0].lines[2].runs
    assert np.ptp(calibration[:, 1]) == np.ptp(trace[:, 1]) == 10
    np.testing.assert_allclose(np.diff(trace[1:, 0][np.diff(trace[:, 1]) > 0]), 25, atol=0.11)


def test_both_renderings_hold_everything_and_a_name_stays_text():
    report = day()
    page, pages = render_html(report), pdf_pages(report)
    assert "&lt;b&gt;Zoë&lt;/b&gt;" in page
    assert not re.search(r"<(img|script|link)|url\(|\bnan\b", page)
    assert all(NAME in text for text in pages)
    for part in report.sections:
        for text in [part.title, *(f.text for f in part.findings), *(drawing.title for drawing in part.drawings)]:
            assert text.replace("<", "&lt;") in page
            assert text in " ".join(" ".join(pages).split())


@pytest.mark.parametrize("name", ["李明", "김민준", "さくら", "محمد", "שרה", "Nguyễn Ωμέγα", "W" * 200])
def test_names_in_any_script_reach_the_pdf(name):
    text = pdf_pages(day(subject=name, ecg=lambda start, end: None))[0].replace("\r\n", "")
    assert name in text or name[::-1] in text


def test_letters_are_ordered_and_joined_and_none_is_dropped():
    assert [run.text for run in lettering._runs("Dr محمد علي 5", bold=False)] == ["Dr ", "علي", " ", "محمد", " 5"]
    assert lettering.text_width("ببب", 10) < 0.7 * 3 * lettering.text_width("ب", 10)
    assert lettering._runs("\U00016fe4", bold=False)[0].text == "[U+16FE4]"


def test_hours_follow_a_change_of_the_clocks_and_many_alarms_are_summed_up():
    alarms = [Alarm("lead_off", "low", t, t, None, None, "") for t in range(100)]
    start = datetime(2026, 3, 29, tzinfo=ZoneInfo("Europe/Berlin"))
    report = day(clock=Clock(start, 10 * HOUR), alarms=[*alarms, Alarm("vf", "high", 900, 905, None, None, "")])
    assert [row[0] for row in section(report, "Hour by hour").tables[0].rows[:3]] == ["00:00", "01:00", "03:00"]
    totals, listed = section(report, "Alarms").tables
    assert totals.rows == [["Ventricular fibrillation", "high", "1"], ["Lead off", "low", "100"]]
    assert (len(listed.rows), listed.rows[-1][1]) == (40, "Ventricular fibrillation")


def test_a_period_without_ecg_says_so_and_lists_the_patients_own_alarms(database_url):
    with connect(database_url) as connection:
        admit(connection, Patient("p1"))
        for key, (patient, others, kind, hours) in enumerate(
            [("p1", [], "no_data", 1), (None, ["p1"], "gateway_offline", 2), ("p2", [], "vf", 1), ("p1", [], "vt", -5)]
        ):
            connection.execute(
                """
                INSERT INTO alarms (id, patient_id, subject, patients, kind, category, priority, state, late,
                    started_at, last_at, raised_at, stated_at, resolved_at, occurrences, vitals, detail, announced,
                    told, step, note, changes, revision)
                SELECT %s, %s, '', %s, %s, 'technical', 'medium', 'resolved', false, t, t, t, t, t, 1, '{}', '', true,
                    '{}', 0, '', 0, 0 FROM (SELECT %s::timestamptz AS t) AS given
                """,
                [str(key), patient, others, kind, START + timedelta(hours=hours)],
            )
        report = patient_report(connection, "p1", START, START + timedelta(days=14))
    assert [row[1] for row in section(report, "Alarms").tables[0].rows] == ["No data", "Gateway offline"]
    text = pdf_pages(report)[0]
    assert "No ECG could be analysed" in text
    assert "Not detected" not in text
