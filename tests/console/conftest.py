import pytest
from playwright.sync_api import expect

from heartward.store.database import connect
from loadtest.browser import chromium, find_chromium
from tests.console.running import Console
from tests.support import missing


@pytest.fixture
def db(database_url):
    with connect(database_url) as connection:
        yield connection


@pytest.fixture
def console(role_urls, db):
    """It runs under the database role of a deployment, so that a missing grant fails a test."""
    with Console(role_urls["console"], db) as running:
        yield running


@pytest.fixture
def admin(console):
    return console.user("root", "administrator")


@pytest.fixture
def nurse(console):
    return console.user("nurse", "clinician", ["north"])


@pytest.fixture(scope="module")
def browser():
    if not find_chromium():
        missing("chromium is not installed")
    expect.set_options(timeout=60_000)
    with chromium() as opened:
        yield opened


@pytest.fixture
def page(browser):
    """Any script error, breach of the content policy or request to another host fails the test."""
    faults = []
    with browser.new_context(viewport={"width": 1280, "height": 800}, locale="en-GB", timezone_id="UTC") as context:
        context.set_default_timeout(60_000)
        context.on("weberror", lambda error: faults.append(error.error))
        context.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        context.on("request", lambda request: "//127.0.0.1:" in request.url or faults.append(request.url))
        yield context.new_page()
    assert not faults
