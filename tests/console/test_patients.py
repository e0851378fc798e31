import contextlib
import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.console.patient_list import read_patient_list
from heartward.store.registry import Patient, Refused
from tests.console.running import MARKUP, minutes_ago, period, refused

LIST = 'id,name,ward,bed,latitude,longitude\np1,Zoë Müller,north,1,52.5,13.4\np2,"O\'Neil, A",north,2,,\n'
WANTED = [Patient("p1", "Zoë Müller", "north", "1", "", 52.5, 13.4), Patient("p2", "O'Neil, A", "north", "2")]


def patients_in(data):
    return [row.patient(None) for row in read_patient_list(data).rows]


def test_a_stay_from_admission_to_erasure(console, admin, nurse):
    assert refused(nurse.post("/api/patients", json={"id": "p 1", "ward": "north"})) == "id"
    assert refused(nurse.post("/api/patients", json={"id": "p1", "ward": "north", "latitude": 1})) == "longitude"
    assert refused(nurse.post("/api/patients", json={"id": "p1", "ward": "north", "bedd": "1"})) == "bedd"
    admitted = nurse.post("/api/patients", json={"id": "p1", "name": MARKUP, "ward": "north", "device": "d1"}).json()
    assert (admitted["name"], admitted["devices"]) == (MARKUP, ["d1"])
    assert refused(nurse.post("/api/patients", json={"id": "p1", "ward": "north"})) == "id"
    assert refused(nurse.post("/api/patients", json={"id": "p2", "ward": "north", "device": "d1"})) == "device"
    assert [patient["id"] for patient in nurse.get("/api/patients").json()] == ["p1"]

    console.record_ecg("p1", minutes_ago(2), 10)
    console.raise_alarm("a1", "p1")
    nurse.put("/api/alarms/a1/note", json={"note": "seen"}).raise_for_status()
    nurse.put("/api/patients/p1", json={"ward": "south", "bed": "4"}).raise_for_status()
    assert nurse.get("/api/patients/p1").status_code == 404
    assert refused(admin.delete("/api/patients/p1")) == "patient"
    admin.post("/api/patients/p1/discharge").raise_for_status()
    assert admin.get("/api/devices").json()[0]["patient_id"] is None

    admin.delete("/api/patients/p1").raise_for_status()
    for table in ("patients", "alarms", "alarm_events", "waveform_blocks"):
        assert console.db.execute(f"SELECT count(*) FROM {table}").fetchone() == (0,)
    assert [(row["action"], row["detail"]) for row in admin.get("/api/activity").json()] == [("erase_patient", "p1")]


def test_an_import_with_bad_rows_names_them_and_changes_nothing(console, nurse):
    console.admit("old", name="Kept", device="d1")
    rows = (
        "id,ward,latitude,device\nok,north,,d2\n\nb d,north\nok,north\nx,south\ny,north,here\nz,north,,d1\nw,north,,,5"
    )
    answer = nurse.post("/api/patient-lists", content=rows)
    assert answer.status_code == 422
    assert [(bad["row"], bad["field"]) for bad in answer.json()["bad_rows"]] == [
        (4, "id"), (5, "id"), (6, "ward"), (7, "latitude"), (8, "device"), (9, "row"),
    ]  # fmt: skip
    assert [patient["id"] for patient in nurse.get("/api/patients").json()] == ["old"]
    assert [device["id"] for device in nurse.get("/api/devices").json()] == ["d1"]

    outcome = nurse.post("/api/patient-lists", content="ID;Ward;Bed;Diet\nold;north;10;x\nnew;north;9;y").json()
    assert (outcome["admitted"], outcome["updated"], outcome["ignored_columns"]) == (1, 1, ["Diet"])
    assert [(it["bed"], it["name"]) for it in nurse.get("/api/patients").json()] == [("9", ""), ("10", "Kept")]


@pytest.mark.parametrize(
    "data",
    [
        LIST.encode(),
        LIST.replace("\n", "\r\n").encode("utf-8-sig"),
        LIST.replace("\n", "\r").encode("cp1252"),
        LIST.replace(",", "\t").replace("Neil\t", "Neil,").encode("utf-16"),
        ("sep=;\n" + LIST.replace(",", ";").replace("Neil;", "Neil,").replace(".", ",")).encode(),
        ("Ward list\n\n" + LIST.replace("id,name", " Patient ID , Name ") + ",,,,,\n\n").encode(),
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(data):
    assert patients_in(data) == WANTED


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "header row"),
        (b"id,name\n", "no patients"),
        (b"PK\x03\x04", "workbook"),
        (b'id,name\np1,"open\np2,b', "row 2 has a broken quotation"),
        ("id,name\np1,Zoë\n".encode() + "p2,Zoë\n".encode("cp1252"), "mixes UTF-8"),
        (b"id,MRN\n1,2", "two columns"),
        pytest.param(b"id\n" + b"p\n" * 10_001, "more than 10,000", id="long"),
    ],
)
def test_a_bad_list_says_why(data, cause):
    with pytest.raises(Refused, match=cause):
        read_patient_list(data)


@given(
    st.lists(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1), min_size=1), st.sampled_from(",;\t")
)
def test_any_names_survive_a_spreadsheet(names, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("id", "name"), *enumerate(names)])
    assert [patient.name for patient in patients_in(text.getvalue().encode())] == names


@given(st.binary())
def test_any_bytes_are_read_or_refused(data):
    with contextlib.suppress(Refused):
        assert patients_in(b"id,name,latitude\n" + data)


def test_commands_are_checked_and_a_fetch_shows_its_progress(console, admin, nurse):
    console.admit("p1", device="d1")
    send = "/api/devices/d1/commands"
    assert refused(nurse.post(send, json={"name": "interval", "arguments": {"seconds": 999}})) == "seconds"
    assert refused(nurse.post(send, json={"name": "permit_join", "arguments": {"seconds": 9}})) == "name"
    assert nurse.post(send, json={"name": "text", "arguments": {"text": "Sit down"}}).json()["gateway_id"] == "g1"
    assert admin.post("/api/gateways/g1/commands", json={"name": "bind"}).status_code == 202

    fetch = "/api/patients/p1/fetches"
    assert "future" in nurse.post(fetch, json=period(minutes_ago(1), 600)).json()["problem"]
    assert "60 minutes" in nurse.post(fetch, json=period(minutes_ago(200), 3601)).json()["problem"]
    assert "wore no device" in nurse.post(fetch, json=period(minutes_ago(3000), 60)).json()["problem"]
    [asked] = nurse.post(fetch, json=period(minutes_ago(10), 60)).json()
    assert asked["arguments"]["end_us"] - asked["arguments"]["start_us"] == 60_000_000
    console.db.execute("UPDATE commands SET state = 'sent', progress = 0.5 WHERE id = %s", [asked["id"]])
    listed = nurse.get("/api/commands", params={"patient": "p1"}).json()
    assert [(each["name"], each["progress"]) for each in listed] == [("fetch", 0.5), ("text", None)]
