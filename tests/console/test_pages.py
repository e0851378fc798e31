"""The pages in a real browser, on stored data."""

from datetime import timedelta
from pathlib import Path

import pytest
from playwright.sync_api import expect

from heartward.messages.findings import Condition, Report
from heartward.store import users
from heartward.store.database import to_us
from heartward.store.findings import write_reports
from loadtest.processes import wait_for
from tests.console.running import MARKUP, minutes_ago

# For each column of the strip's lane, whether the trace's ink is in it.
INKED = """canvas => {
    const {data, width} = canvas.getContext("2d").getImageData(0, 60, canvas.width, 140);
    const inked = Array(width).fill(false);
    for (let n = 0; n < data.length; n += 4) if (data[n + 3] && data[n] < 80) inked[n / 4 % width] = true;
    return inked;
}"""
# What is left of a sine of each frequency, after the filters.
GAINS = """async ([names, frequencies]) => {
    const {filterRuns} = await import("/static/js/signal/filters.js");
    return frequencies.map(hertz => {
        const sine = Float32Array.from({length: 15000}, (_, n) => Math.sin(2 * Math.PI * hertz * n / 250));
        const [run] = filterRuns([{device: "d", start: 0, end: 60000, fs: 250, leads: [sine]}], names);
        return Math.max(...run.leads[0].slice(5000, 10000));
    });
}"""


def log_in(page, console, role="administrator", wards=None):
    users.add_user(console.db, users.User(role, role, wards))
    page.goto(users.login_link(console.db, console.url, role))


def submit(page, opener, values, label="Save"):
    page.get_by_role("button", name=opener, exact=True).click()
    dialog = page.get_by_role("dialog")
    for name, value in values.items():
        field = dialog.locator(f"[name={name}]")
        field.select_option(value) if field.evaluate("it => it.tagName") == "SELECT" else field.fill(value)
    dialog.get_by_role("button", name=label, exact=True).click()
    return dialog


def test_review_draws_to_scale_with_gaps_and_moves_by_event(page, console):
    console.admit("p1", device="d1")
    start = minutes_ago(20)
    console.record_ecg("p1", start, 30)
    console.record_ecg("p1", start + timedelta(seconds=32), 90)
    event_us = to_us(start) + 100_000_000
    episode = Condition("vt", event_us, event_us, event_us + 4_000_000)
    write_reports(console.db, [Report("d1", event_us, True, 70, 1, 0, None, [episode], b"", patient="p1")])
    log_in(page, console, "clinician", ["north"])
    page.goto(f"{console.url}/patients/p1/review?at={(start + timedelta(seconds=31)).isoformat()}")

    paper = page.get_by_role("img", name="ECG strip")
    inked = wait_for(lambda: sum(columns := paper.evaluate(INKED)) > 500 and columns, "the trace")
    middle = len(inked) // 2
    # Two seconds at 25 mm/s and four pixels to the millimetre.
    assert not any(inked[middle - 97 : middle + 97])
    assert any(inked[middle - 105 : middle - 99]) and any(inked[middle + 99 : middle + 105])

    page.get_by_role("button", name="Calipers").click()
    paper.drag_to(paper, source_position={"x": 100, "y": 100}, target_position={"x": 180, "y": 140})
    expect(page.get_by_label("Caliper reading")).to_have_text("800 ms · 75 bpm · 1.00 mV")

    time = page.get_by_label("Time at the middle")
    page.get_by_role("button", name="Next event").click()
    expect(time).to_have_value(
        f"{start + timedelta(seconds=100 + len(inked) / 400):%Y-%m-%dT%H:%M:%S}".removesuffix(":00")
    )
    before = time.input_value()
    page.get_by_role("button", name="Replay").click()
    wait_for(lambda: time.input_value() > before, "the replay to move")
    page.get_by_role("button", name="Replay").click()

    drift, beat, mains = page.evaluate(GAINS, [["baseline", "50"], [0.1, 11, 50]])
    assert (drift, beat, mains) == pytest.approx((0, 1, 0), abs=0.02)

    submit(page, "Fetch a period", {}, "Fetch")
    expect(page.get_by_text("Waiting")).to_be_visible()
    console.db.execute("UPDATE commands SET state = 'sent', progress = 0.4")
    expect(page.get_by_text("40%")).to_be_visible()
    console.db.execute("UPDATE commands SET state = 'failed', detail = 'no longer held'")
    expect(page.get_by_text("no longer held")).to_be_visible()

    page.get_by_role("link", name="Reports and files").click()
    with page.expect_download() as started:
        page.get_by_role("button", name="Export").click()
    assert Path(started.value.path()).read_bytes().startswith(b"PK")


def test_the_acknowledge_page_fits_a_phone(page, console):
    console.admit("p1", bed=MARKUP, address="A" * 200)
    console.record_ecg("p1", minutes_ago(3), 120)
    console.raise_alarm("a1", "p1", at=minutes_ago(2))
    page.set_viewport_size({"width": 360, "height": 640})
    page.goto(console.url + console.ack_path("a1"))
    button = page.get_by_role("button", name="Acknowledge")
    expect(button).to_be_in_viewport(ratio=1)
    assert button.bounding_box()["height"] >= 48
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.get_by_role("img", name="ECG").first.bounding_box()["width"] > 320
    button.click()
    expect(page.get_by_role("status")).to_contain_text("Acknowledged")
    assert console.db.execute("SELECT state FROM alarms").fetchone() == ("acknowledged",)


def test_an_alarm_off_the_screen_is_brought_onto_it_and_a_viewer_cannot_answer(page, console):
    for bed in range(1, 21):
        console.admit(f"p{bed}", bed=str(bed), name=MARKUP)
    log_in(page, console, "viewer")
    expect(page.locator(".tile")).to_have_count(16)
    expect(page.get_by_text("Alarms are not being raised")).to_be_visible()
    console.raise_alarm("a1", "p20")
    expect(page.locator("[data-patient=p20]")).to_contain_text("!!! Ventricular fibrillation")
    expect(page.get_by_role("button", name="Acknowledge")).to_have_count(0)
    expect(page.locator("main img")).to_have_count(0)

    console.db.execute("DELETE FROM credentials")
    expect(page.get_by_text("You have been logged out")).to_be_visible()
    expect(page.locator(".tile")).to_have_count(0)


def test_an_administrator_sets_everything_up_through_forms(page, console):
    console.admit("p1", device="d1")
    log_in(page, console)

    def visit(name):
        page.get_by_role("link", name=name, exact=True).first.click()

    def shows(text):
        expect(page.get_by_role("dialog")).to_have_count(0)
        expect(page.locator("main")).to_contain_text(text)

    visit("Settings")
    dialog = submit(page, "Add contact", {"id": "desk", "name": MARKUP, "channel": "email", "address": "desk"})
    expect(dialog).to_contain_text("URL or e-mail address: expected one e-mail address")
    dialog.get_by_label("URL or e-mail").fill("desk@example.org")
    dialog.get_by_role("button", name="Save").click()
    shows("No route calls it")
    visit("Rota")
    submit(page, "Add rota", {"id": "day"})
    submit(page, "Add shift", {"start": "00:00", "end": "00:00"}, "Add")
    shows(f"On call now:{MARKUP}")
    submit(page, "Add override", {}, "Add")
    shows("Override")
    visit("Routes")
    submit(page, "Add route", {"id": "all", "steps": "rota:day\ndesk"})
    shows("rota:day → desk")
    visit("Facilities")
    submit(page, "Add facility", {"id": "h", "name": "General", "latitude": "52,5", "longitude": "13.4"})
    shows("52.5, 13.4")
    visit("Limits")
    submit(page, "Change Bradycardia", {"threshold": "45"})
    shows("below 45 bpm")
    visit("Users")
    submit(page, "Add user", {"name": "night", "wards": "north, south"})
    assert "/login/" in page.get_by_role("textbox", name="Login link").input_value()
    page.get_by_role("button", name="Close").click()
    shows("north, south")
    visit("Activity")
    shows("night as clinician in north, south")

    visit("Patients")
    page.get_by_role("button", name="Import CSV").click()
    for rows, answer in (("id\np2\nb d", "Row 3, id"), ("id\np2", "Admitted 1 patient")):
        page.get_by_label("File").set_input_files({"name": "list.csv", "mimeType": "text/csv", "buffer": rows.encode()})
        page.get_by_role("button", name="Import", exact=True).click()
        expect(page.get_by_text(answer)).to_be_visible()
    visit("p1")
    submit(page, "Text", {"text": "Please sit down"}, "Send")
    shows("text: Please sit down")
    submit(page, "Add contact", {"id": "son", "name": "Relative 1", "address": "son@example.org"})
    shows("Relative 1")
    assert console.db.execute("SELECT patient_id, priorities FROM routes WHERE id = 'son'").fetchone() == (
        "p1",
        ["high"],
    )
    visit("Reports and files")
    submit(page, "Schedule", {"every_days": "7"}, "Schedule")
    shows("7 days")
    submit(page, "Discharge", {}, "Discharge")
    submit(page, "Erase", {"id": "p1"}, "Erase for good")
    expect(page.get_by_role("link", name="p2")).to_be_visible()
    assert console.db.execute("SELECT id FROM patients").fetchall() == [("p2",)]
