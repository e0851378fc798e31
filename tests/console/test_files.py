import email
import email.policy
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from aiosmtpd.controller import Controller

from deploy.servers import free_port
from heartward.console import scheduler
from heartward.console.routes import files
from heartward.recordings.archives import MAX_UPLOAD_BYTES
from heartward.store import report_schedules
from loadtest.processes import wait_for
from tests.console.running import Console, minutes_ago, period, refused
from tests.support.signals import ecg_counts


def test_an_upload_is_analysed_and_exported_again(console, nurse):
    assert files.MAX_UPLOAD_BYTES == MAX_UPLOAD_BYTES
    console.admit("p1")
    start, counts = minutes_ago(10), ecg_counts(40)
    body = "ECG (mV)\n" + "\n".join(f"{count / 200:.3f}" for count in counts)
    query = {"filename": "../holter.csv", "start": start.isoformat()}
    answer = nurse.post("/api/patients/p1/recordings", params=query, content=body)
    assert answer.status_code == 422 and answer.json()["problem"].startswith("_holter.csv: ")
    done = nurse.post("/api/patients/p1/recordings", params=query | {"fs": 250}, content=body).json()
    assert done["beats"] == pytest.approx(48, abs=3)

    exported = nurse.get("/api/patients/p1/export", params=period(start, 40) | {"format": "csv"})
    assert exported.headers["Content-Disposition"].startswith('attachment; filename="p1')
    assert len(exported.text.splitlines()) == pytest.approx(len(counts), abs=10)
    assert (
        refused(nurse.get("/api/patients/p1/report", params=period(start, 40) | {"time_zone": "../x"})) == "time_zone"
    )


@pytest.fixture
def mailbox():
    letters = []

    async def keep(server, session, envelope):
        letters.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    server = Controller(SimpleNamespace(handle_DATA=keep), "127.0.0.1", free_port(), ready_timeout=60)
    server.start()
    yield SimpleNamespace(letters=letters, url=f"smtp://127.0.0.1:{server.port}")
    server.stop()


def test_a_scheduled_report_reaches_its_provider_once(role_urls, db, mailbox, monkeypatch):
    monkeypatch.setattr(scheduler, "LOOK_EVERY_S", 0.2)
    url = role_urls["console"]
    with Console(url, db, smtp_url=mailbox.url) as console, Console(url, db, smtp_url=mailbox.url):
        doctor = console.user("doctor", "clinician", ["north"], "doctor@example.org")
        console.user("elsewhere", "clinician", ["south"])
        console.admit("p1", name="Private name")
        console.record_ecg("p1", minutes_ago(30), 60)
        due = minutes_ago(5)
        wanted = {"provider": "doctor", "every_days": 1, "first_at": due.isoformat(), "attach": True}
        schedules = "/api/patients/p1/report-schedules"
        assert refused(doctor.post(schedules, json=wanted | {"provider": "elsewhere"})) == "provider"
        doctor.post(schedules, json=wanted).raise_for_status()

        [made] = wait_for(lambda: [it for it in doctor.get("/api/reports").json() if it["mailed_at"]], "the report")
        pdf = doctor.get(f"/api/patients/p1/reports/{made['id']}").content
        assert datetime.fromisoformat(doctor.get("/api/report-schedules").json()[0]["due_at"]) == due + timedelta(1)
    [letter] = mailbox.letters
    assert letter["To"] == "doctor@example.org" and "Private" not in letter["Subject"] + letter.get_body().get_content()
    assert pdf.startswith(b"%PDF") and next(letter.iter_attachments()).get_content() == pdf


def test_a_schedule_keeps_its_hour_across_daylight_saving():
    due = report_schedules.Due(1, "p1", 1, "Europe/Berlin", datetime(2026, 3, 28, 6, tzinfo=UTC), allowed=True)
    assert due.shifted(1).astimezone(UTC) == datetime(2026, 3, 29, 5, tzinfo=UTC)
