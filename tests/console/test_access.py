"""Walks every route in the OpenAPI document: without a login, with each role, and from another ward."""

import json
from datetime import timedelta
from pathlib import Path

import pytest

from heartward.console.app import openapi_document
from heartward.store import users
from tests.console.running import PASSWORD, minutes_ago, period

DOCUMENT = openapi_document()
OPERATIONS = {
    operation["operationId"]: (method.upper(), path, operation)
    for path, methods in DOCUMENT["paths"].items()
    for method, operation in methods.items()
}
PUBLIC = {"check_health", "log_in", "log_in_by_link", "view_alarm_by_link", "acknowledge_by_link"}
# Written out, not read from the routes, so that a route with the wrong role fails. A new route must be added here.
LEAST_ROLE = {
    **dict.fromkeys(
        """view_session log_out change_password list_tokens make_token revoke_token list_patients view_patient
        view_signals view_extent view_episodes view_next_episode view_trends watch_live view_station list_alarms
        view_alarm list_gateways list_devices list_command_kinds list_commands view_limits view_patient_limits
        view_contacts list_rotas list_facilities make_report list_report_schedules list_scheduled_reports
        view_scheduled_report""".split(),  # noqa: SIM905
        "viewer",
    ),
    **dict.fromkeys(
        """admit_patient change_patient discharge_patient import_patients acknowledge_alarm pause_alarm note_alarm
        judge_alarm assign_device unassign_device command_device fetch_stored_ecg apply_patient_preset
        set_patient_limit reset_patient_limit export_recording import_recording list_providers schedule_reports
        stop_reports""".split(),  # noqa: SIM905
        "clinician",
    ),
    **dict.fromkeys(
        """list_users add_user change_user reset_password remove_user list_activity erase_patient move_device
        command_gateway apply_preset set_limit reset_limit list_receivers save_receiver remove_receiver test_receiver
        list_routes save_route remove_route save_rota remove_rota save_facility remove_facility""".split(),  # noqa: SIM905
        "administrator",
    ),
}
PATH_VALUES = {
    "patient_id": "secret-id", "wearer_id": "secret-id", "device_id": "secret-device", "alarm_id": "secretalarm",
    "gateway_id": "g1", "kind": "brady", "name": "nobody", "id": "1", "token_id": "999",
}  # fmt: skip
OF_A_PATIENT = ("{patient_id}", "{wearer_id}", "{device_id}", "{alarm_id}")


@pytest.fixture
def ward(console):
    """A patient in the north ward, with something of every kind. All of it has "secret" in it."""
    console.admit("secret-id", "north", "secret-device", name="secret name")
    console.raise_alarm("secretalarm", "secret-id")
    console.raise_alarm("secretoutage", None, "gateway_offline", "medium", patients=("secret-id",))
    doctor = console.user("doctor", "clinician", ["north"])
    doctor.post("/api/devices/secret-device/commands", json={"name": "text", "arguments": {"text": "secret"}})
    schedule = {"provider": "doctor", "every_days": 1, "first_at": minutes_ago(-60).isoformat()}
    doctor.post("/api/patients/secret-id/report-schedules", json=schedule).raise_for_status()
    console.db.execute(
        "INSERT INTO scheduled_reports (patient_id, provider, start_at, end_at, pdf, attach)"
        " VALUES ('secret-id', 'doctor', now(), now(), 'secret', false)"
    )


def call(client, name, **query):
    """Returns the status, and the body unless it is a stream. Changes go without a body, so that few succeed."""
    method, path, _ = OPERATIONS[name]
    query = period(minutes_ago(5), 60) | {"at": minutes_ago(5).isoformat(), "format": "none"} | query
    with client.stream(method, path.format(**PATH_VALUES), params=query) as response:
        streaming = "event-stream" in response.headers.get("Content-Type", "")
        return response.status_code, "" if streaming else response.read().decode()


def test_the_committed_document_is_current():
    assert json.loads((Path(__file__).parents[2] / "schemas/openapi.json").read_text()) == DOCUMENT


def test_the_document_names_each_route_s_role_and_answer():
    assert set(OPERATIONS) == PUBLIC | set(LEAST_ROLE)
    for name, (_, path, operation) in OPERATIONS.items():
        assert path.startswith("/api/") == (name not in PUBLIC)
        if name not in PUBLIC:
            assert {"token": [LEAST_ROLE[name]]} in operation["security"], name
        for status, response in operation["responses"].items():
            assert all(each["schema"] for each in response.get("content", {}).values()), (name, status)


def test_without_a_login_every_route_answers_401(console, ward):
    expired = users.issue(console.db, "token", "doctor", timedelta(seconds=-1))
    link = users.issue(console.db, "link", "doctor", timedelta(hours=1))
    strangers = [
        console.client(),
        console.client(headers={"Authorization": f"Bearer {expired}"}),
        console.client(cookies={"heartward_session": link}),
    ]
    for client in strangers:
        assert {name: call(client, name)[0] for name in LEAST_ROLE} == dict.fromkeys(LEAST_ROLE, 401)
    for path in ("/api", "/api/", "/api/unknown/path", "/api/openapi.json", "/%61pi/patients"):
        assert strangers[0].get(path).status_code == strangers[0].post(path).status_code == 401


@pytest.mark.parametrize("role", users.ROLES)
def test_a_role_reaches_its_routes_and_no_others(console, ward, role):
    client = console.user("someone", role, None if role == "administrator" else ["north"])
    # Reading goes first, since some changes take away what the others need.
    for name in sorted(LEAST_ROLE, key=lambda name: (OPERATIONS[name][0] != "GET", name == "erase_patient")):
        status, _ = call(client, name, patient="secret-id")
        allowed = users.ROLES.index(role) >= users.ROLES.index(LEAST_ROLE[name])
        assert (status != 403) == allowed and status != 401 and status < 500, (name, status)
        if allowed and OPERATIONS[name][0] == "GET" and name not in ("make_report", "export_recording"):
            assert status == 200, name


def test_another_ward_can_neither_see_nor_touch_a_patient(console, ward):
    outsider = console.user("outsider", "clinician", ["south"])
    for name, (method, path, _) in OPERATIONS.items():
        if name in PUBLIC:
            continue
        for query in ({}, {"patient": "secret-id"}, {"ward": "north"}, {"id": "secret-id"}, {"search": "secret"}):
            status, body = call(outsider, name, **query)
            assert "secret" not in body, (name, query)
            if any(part in path for part in OF_A_PATIENT):
                assert status == (403 if LEAST_ROLE[name] == "administrator" else 404), name
            if method != "GET" or "{" in path:
                break
    assert call(outsider, "watch_live", patient="secret-id")[0] == 404
    assert outsider.post("/api/alarms/secretoutage/acknowledge").status_code == 404
    console.admit("own", "south")
    assert outsider.post("/api/patients/own/devices", json={"device": "secret-device"}).status_code == 422
    console.db.execute("UPDATE patients SET discharged_at = now() WHERE id = 'secret-id'")
    assert outsider.post("/api/patients", json={"id": "secret-id", "ward": "south"}).json()["field"] == "id"
    assert outsider.post("/api/patient-lists", content="id,ward\nsecret-id,south").status_code == 422
    assert outsider.post("/api/patients", json={"id": "new", "ward": "north"}).json()["field"] == "ward"


def test_an_outage_lists_only_the_user_s_own_patients(console, nurse):
    console.admit("mine", "north")
    console.admit("theirs", "south")
    console.raise_alarm("outage", None, "not_analysed", patients=("mine", "theirs"))
    assert [alarm["patients"] for alarm in nurse.get("/api/station").json()["alarms"]] == [["mine"]]


def test_views_and_changes_are_recorded_for_good(console, admin, nurse):
    console.admit("p1")
    users.set_password(console.db, "nurse", PASSWORD)
    console.client().post("/login", json={"name": PASSWORD, "password": "typed in the wrong box"})
    for _ in range(3):
        nurse.get("/api/patients/p1").raise_for_status()
    nurse.put("/api/patients/p1/limits/brady", json={"threshold": 45}).raise_for_status()
    nurse.put("/api/patients/p1/limits/brady", json={"threshold": 999})

    rows = [(it["user_name"], it["action"], it["patient_id"], it["detail"]) for it in admin.get("/api/activity").json()]
    assert rows == [
        ("nurse", "set_patient_limit", "p1", "brady threshold=45.0"),
        ("nurse", "view_patient", "p1", ""),
        ("(unknown)", "fail_to_log_in", None, "from 127.0.0.1"),
    ]
    with pytest.raises(Exception, match="append-only"):
        console.db.execute("DELETE FROM activity")
