"""A nurse's whole way in a real browser, on `heartward serve` with a simulated radio."""

import math
import re
import signal

import pytest
from playwright.sync_api import expect

from heartward.simulation import nodes, radios
from heartward.simulation.cast import Cast, Role
from heartward.simulation.patients import Arrest, SyntheticBody
from heartward.simulation.ward import SimulatedWard
from loadtest.browser import serve
from loadtest.processes import wait_for
from tests.console.running import MARKUP, PASSWORD

# How far the ECG's green reaches up and down, as a share of the canvas.
TRACE_HEIGHT = """canvas => {
    const {data, width, height} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const rows = new Set();
    for (let n = 0; n < data.length; n += 4) {
        if (data[n + 1] > 200 && data[n] < 90 && data[n + 2] < 150) rows.add(Math.floor(n / 4 / width));
    }
    return rows.size / height;
}"""
NOTE_TONES = """
    const start = OscillatorNode.prototype.start;
    window.tones = [];
    OscillatorNode.prototype.start = function () { tones.push(this.frequency.value); start.call(this); };
"""


@pytest.fixture
def ward():
    node = nodes.SystemENode(SyntheticBody(76, seed=1, arrest=Arrest("vf", 12, math.inf)), 1)
    with SimulatedWard(cast=Cast([Role("unused", "", [node])], [radios.XBeeCoordinator([node])])) as simulated:
        yield simulated


def go(page, name):
    page.get_by_role("navigation", name="Main").get_by_role("link", name=name).click()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).last.click()


@pytest.mark.timeout(600)
def test_from_login_to_report(page, processes, ward, receiver, tmp_path):
    server, link = serve(processes, ward, tmp_path, "--webhook", receiver.url, "--webhook-secret", receiver.secret)
    page.add_init_script(NOTE_TONES)

    page.goto(link)
    page.get_by_role("link", name="Choose a password").click()
    page.get_by_label("New password", exact=True).fill(PASSWORD)
    page.get_by_label("New password again").fill(PASSWORD)
    press(page, "Set password")
    expect(page.get_by_label("Current password")).to_be_visible()
    press(page, "Log out")
    page.get_by_label("Name").fill("admin")
    page.get_by_label("Password", exact=True).fill("wrong")
    press(page, "Log in")
    expect(page.get_by_text("Wrong name or password")).to_be_visible()
    page.get_by_label("Password").fill(PASSWORD)
    press(page, "Log in")

    page.get_by_role("link", name="Admit a patient").click()
    press(page, "Admit patient")
    for label, text in {"Patient id": "p 1", "Name": MARKUP, "Ward": "North", "Bed": "7"}.items():
        page.get_by_label(label, exact=True).fill(text)
    press(page, "Admit")
    expect(page.get_by_label("Patient id")).to_have_attribute("aria-invalid", "true")
    expect(page.get_by_label("Name", exact=True)).to_have_value(MARKUP)
    page.get_by_label("Patient id").fill("p1")
    press(page, "Admit")
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)

    go(page, "Devices")
    ward.start()
    for sign in ("Online", "Alive", "Arriving"):
        expect(page.get_by_text(sign, exact=True)).to_be_visible()
    press(page, "Assign")
    page.get_by_label("Patient", exact=True).select_option("p1")
    press(page, "Assign")
    expect(page.get_by_role("button", name="Unassign")).to_be_visible()

    go(page, "Station")
    tile = page.locator("[data-patient=p1]")
    wait_for(lambda: tile.locator("canvas").evaluate(TRACE_HEIGHT) > 0.2, "the live ECG")
    alarm = tile.get_by_role("link", name="!!! Ventricular fibrillation")
    expect(alarm).to_be_visible()
    wait_for(lambda: 880 in page.evaluate("tones"), "the high-priority tone")

    alarm.click()
    expect(page.get_by_role("img", name="ECG strip")).to_be_visible()
    page.get_by_role("button", name="Acknowledge Ventricular fibrillation").first.click()
    expect(page.get_by_text("Acknowledged by admin")).to_be_visible()
    receiver.wait_for("alarm.acknowledged", patient_id="p1", kind="vf")

    page.get_by_role("link", name="Open in review").click()
    expect(page.get_by_role("link", name="Ventricular fibrillation", exact=True).first).to_be_visible()
    page.get_by_role("link", name="Reports and files").click()
    with page.expect_popup() as opened:
        press(page, "Open report")
    expect(opened.value.locator("body")).to_contain_text(re.compile("Ventricular fibrillation"))
    expect(opened.value.locator("body")).to_contain_text(MARKUP)
    opened.value.close()

    go(page, "Station")
    expect(tile).not_to_have_class(re.compile("stale"))
    ward.pause()
    expect(tile).to_contain_text("No signal for")
    expect(tile).to_have_class(re.compile("stale"))
    expect(tile.locator(".rate b")).to_have_text("–")

    # A frozen server is the hard case: its sockets stay open, and nothing fails.
    lost = page.get_by_text("Connection lost: this screen is not live")
    server.send(signal.SIGSTOP)
    try:
        expect(lost).to_be_visible()
        wait_for(lambda: 330 in page.evaluate("tones"), "the outage tone")
    finally:
        server.send(signal.SIGCONT)
    ward.start()
    expect(lost).to_be_hidden()
    expect(tile).not_to_have_class(re.compile("stale"))
    assert server.stop() == 0
