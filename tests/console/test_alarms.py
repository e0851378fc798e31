import html
from datetime import timedelta

from heartward.store.progress import record_progress
from tests.console.running import MARKUP, minutes_ago, refused


def test_the_station_has_the_gravest_first_and_knows_whether_alerting_runs(console, nurse):
    console.admit("p1", bed="4")
    console.raise_alarm("battery", "p1", "low_battery", "low")
    console.raise_alarm("arrest", "p1", at=minutes_ago(1))
    console.raise_alarm("covered", "p1", "vt", covered_by="arrest")
    console.raise_alarm("stray", "device:d9", "brady", "medium")
    station = nurse.get("/api/station").json()
    assert [(it["id"], it["sounding"]) for it in station["alarms"]] == [
        ("arrest", True), ("stray", True), ("battery", True), ("covered", False),
    ]  # fmt: skip
    assert (station["alarms"][0]["title"], station["alarms"][0]["bed"]) == ("Ventricular fibrillation", "4")
    assert [station["alarms"][1][name] for name in ("patient_id", "subject")] == [None, "d9"]
    assert station["alerting"] is False
    record_progress(console.db, "alerting")
    assert nurse.get("/api/station").json()["alerting"] is True


def test_answers_go_into_the_trail_under_the_user_s_name(console, nurse):
    console.admit("p1")
    console.raise_alarm("a1", "p1")
    assert refused(nurse.post("/api/alarms/a1/pause", json={"seconds": 86_400})) == "seconds"
    nurse.post("/api/alarms/a1/pause", json={}).raise_for_status()
    nurse.post("/api/alarms/a1/acknowledge").raise_for_status()
    nurse.post("/api/alarms/a1/acknowledge").raise_for_status()
    assert refused(nurse.post("/api/alarms/a1/pause", json={})) == "alarm"
    nurse.put("/api/alarms/a1/note", json={"note": MARKUP}).raise_for_status()
    nurse.put("/api/alarms/a1/verdict", json={"verdict": False}).raise_for_status()
    story = nurse.get("/api/alarms/a1").json()
    assert [story["alarm"][name] for name in ("state", "note", "verdict")] == ["acknowledged", MARKUP, False]
    assert [(it["event"], it["actor"]) for it in story["events"]] == [
        (event, "nurse") for event in ("paused", "acknowledged", "noted", "judged")
    ]


def test_the_link_shows_the_strip_and_only_its_button_acknowledges(console):
    console.admit("p1", name="Private name", bed=MARKUP)
    console.record_ecg("p1", minutes_ago(3), 120)
    console.raise_alarm("a1", "p1", at=minutes_ago(2))
    phone, path = console.client(), console.ack_path("a1")

    def everything():
        return [console.db.execute(f"TABLE {name}").fetchall() for name in ("alarms", "alarm_events", "activity")]

    before = everything()
    text = phone.get(path).text
    assert everything() == before
    assert text.count('class="trace"') == 3 and "<button" in text
    assert "Private name" not in text and "<img" not in text and MARKUP in html.unescape(text)

    expired = console.ack_path("a1", minutes_ago(0) - timedelta(hours=13))
    for bad, words in ((path[:-1], "not valid"), (path.replace("a1~", "a2~"), "not valid"), (expired, "expired")):
        for answer in (phone.get(bad), phone.post(bad)):
            assert answer.status_code == 404 and words in answer.text
    assert everything() == before

    text = phone.post(path, follow_redirects=True).text
    assert "Acknowledged by default (by link)" in text and "<button" not in text


def test_limits_inherit_and_a_contradiction_keeps_the_old_ones(console, admin, nurse):
    console.admit("p1")

    def brady():
        [rule] = [it for it in nurse.get("/api/patients/p1/limits").json()["rules"] if it["kind"] == "brady"]
        return rule["effective"]["threshold"], rule["inherited"]["threshold"], rule["own"] is not None

    admin.post("/api/limits?ward=north", json={"preset": "resting-60-90"}).raise_for_status()
    assert brady() == (60, 60, False)
    nurse.put("/api/patients/p1/limits/brady", json={"threshold": 45}).raise_for_status()
    assert refused(nurse.put("/api/patients/p1/limits/brady", json={"threshold": 130})) == "threshold"
    assert brady() == (45, 60, True)
    nurse.delete("/api/patients/p1/limits/brady").raise_for_status()
    assert brady() == (60, 60, False)


def test_routing_is_checked_and_never_shows_a_secret(console, admin, nurse, receiver):
    desk = {"channel": "webhook", "name": "Desk", "address": f"{receiver.url}/hidden", "secret": "aGlkZGVu"}
    assert refused(admin.put("/api/receivers/desk", json=desk | {"address": "not a url"})) == "address"
    admin.put("/api/receivers/desk", json=desk).raise_for_status()
    admin.put("/api/receivers/desk", json={"channel": "webhook", "name": "Front desk"}).raise_for_status()
    assert console.db.execute("SELECT address, secret FROM receivers").fetchone() == (desk["address"], desk["secret"])

    rota = {"time_zone": "Europe/Berlin", "shifts": [{"receiver_id": "desk", "start": "08:00", "end": "08:00"}]}
    assert refused(admin.put("/api/rotas/day", json=rota | {"time_zone": "Mars"})) == "time_zone"
    admin.put("/api/rotas/day", json=rota).raise_for_status()
    assert [contact["name"] for contact in nurse.get("/api/rotas").json()[0]["on_call"]] == ["Front desk"]
    assert refused(admin.put("/api/routes/all", json={"steps": [["nobody"]]})) == "steps"
    admin.put("/api/routes/all", json={"steps": [["rota:day"]]}).raise_for_status()
    assert refused(admin.delete("/api/receivers/desk")) == "id"

    listed = admin.get("/api/receivers")
    assert listed.json()[0]["routed"] and "hidden" not in listed.text and desk["secret"] not in listed.text
    test = admin.post("/api/receivers/desk/test").json()
    assert [it["receiver_id"] for it in admin.get(f"/api/alarms/{test['id']}").json()["messages"]] == ["desk"]
