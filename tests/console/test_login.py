import ssl
import subprocess

import httpx
import pytest

from heartward.console import throttle
from heartward.console.settings import Listener
from heartward.errors import UserError
from heartward.store import users
from loadtest.processes import wait_for
from tests.console.running import PASSWORD, Console, refused


def log_in(console, name="nurse", password=PASSWORD):
    client = console.client()
    return client, client.post("/login", json={"name": name, "password": password})


def test_the_first_administrator_has_no_password_and_a_link_that_works_once(console):
    link = users.login_link(console.db, console.url)
    for guess in ("", "admin", "heartward"):
        assert log_in(console, "admin", guess)[1].status_code == 401
    first, second = console.client(), console.client()
    cookie = first.get(link).headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=strict" in cookie
    assert second.get(link).headers["Location"] == "/?link=used"
    assert second.get("/api/session").status_code == 401

    assert refused(first.put("/api/session/password", json={"password": "short"})) == "password"
    first.put("/api/session/password", json={"password": PASSWORD}).raise_for_status()
    assert first.get("/api/session").json()["user"]["role"] == "administrator"
    assert console.db.execute("SELECT password_hash FROM users").fetchone()[0].startswith("$argon2id$")
    assert log_in(console, " Admin ")[1].status_code == 204


def test_sessions_end_on_logging_out_a_new_password_and_a_reset(console, admin, nurse):
    users.set_password(console.db, "nurse", PASSWORD)
    (leaving, _), (changing, _), (other, _) = (log_in(console) for _ in range(3))
    kept = dict(leaving.cookies)
    leaving.delete("/api/session").raise_for_status()
    assert console.client(cookies=kept).get("/api/session").status_code == 401

    change = {"current": "wrong", "password": "another long one"}
    assert refused(changing.put("/api/session/password", json=change)) == "current"
    changing.put("/api/session/password", json=change | {"current": PASSWORD}).raise_for_status()
    assert (changing.get("/api/session").status_code, other.get("/api/session").status_code) == (200, 401)

    link = admin.post("/api/users/nurse/reset").json()["link"]
    assert changing.get("/api/session").status_code == 401
    changing.get(link)
    assert changing.get("/api/session").json()["user"]["has_password"] is False


def test_a_token_is_stored_hashed_and_only_its_owner_or_an_administrator_revokes_it(console, admin, nurse):
    secret = nurse.post("/api/tokens", json={"label": "script"}).json()["token"]
    script = console.client(headers={"Authorization": f"Bearer {secret}"})
    assert script.get("/api/session").json()["user"]["name"] == "nurse"
    assert secret not in str(console.db.execute("SELECT * FROM credentials").fetchall())
    [token] = [each for each in admin.get("/api/tokens").json() if each["label"] == "script"]
    assert console.user("other", "clinician").delete(f"/api/tokens/{token['id']}").status_code == 404
    nurse.delete(f"/api/tokens/{token['id']}").raise_for_status()
    assert script.get("/api/session").status_code == 401


def test_users_are_checked_and_the_last_administrator_stays(admin):
    assert refused(admin.post("/api/users", json={"name": "a b", "role": "viewer"})) == "name"
    assert refused(admin.post("/api/users", json={"name": "a", "role": "viewer", "email": "x"})) == "email"
    assert refused(admin.post("/api/users", json={"name": "a", "role": "administrator", "wards": ["x"]})) == "wards"
    assert refused(admin.put("/api/users/root", json={"role": "viewer"})) == "role"
    assert refused(admin.delete("/api/users/root")) == "role"


def test_guessing_is_cut_off_even_for_the_right_password(console, nurse):
    users.set_password(console.db, "nurse", PASSWORD)
    assert [log_in(console, password="guess")[1].status_code for _ in range(6)] == [401] * 5 + [429]
    _, answer = log_in(console)
    assert answer.status_code == 429 and 0 < int(answer.headers["Retry-After"]) <= 300


def test_the_throttle_spares_other_people_and_forgets():
    now = [0.0]
    limit = throttle.LoginThrottle(lambda: now[0])
    assert [limit.attempt("a", "here") for _ in range(6)] == [0] * 5 + [300]
    assert limit.attempt("a", "there") == limit.attempt("b", "here") == 0
    assert any(limit.attempt(f"name{n}", "here") for n in range(throttle.FOR_ADDRESS))
    assert any(limit.attempt("c", f"address{n}") for n in range(throttle.FOR_NAME + 1))
    now[0] = 301
    assert limit.attempt("a", "here") == 0


@pytest.mark.parametrize(
    "headers",
    [
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_a_change_from_another_site_is_refused(console, nurse, headers):
    users.set_password(console.db, "nurse", PASSWORD)
    console.admit("p1")
    console.raise_alarm("a1", "p1")
    client, _ = log_in(console)
    for path in ("/api/patients/p1/discharge", "/login", console.ack_path("a1")):
        assert client.post(path, headers=headers).status_code == 403
    assert client.post("/api/patients/p1/discharge", headers={"Origin": console.url}).status_code == 204


def test_every_answer_has_the_policy_and_bodies_have_a_limit(console, nurse):
    for path in ("/", "/static/js/main.js", "/api/session", "/ack/x", "/nowhere"):
        assert "default-src 'none'" in console.client().get(path).headers["Content-Security-Policy"]
    assert nurse.post("/api/patients", json={"id": "x" * 70_000}).status_code == 413
    assert console.client().post("/login", content=iter([b" " * 40_000] * 2)).status_code == 413
    as_json = {"Content-Type": "application/json"}
    for body in (b"{", b"[" * 50_000, b"\xff", b'{"id": "p1", "name": "\\ud800"}', b'{"id": "p", "latitude": NaN}'):
        assert nurse.post("/api/patients", content=body, headers=as_json).status_code in (400, 422)
    assert nurse.get("/api/patients/%00").status_code == 422


def test_health_follows_the_process_and_a_dead_database_is_a_503(console, admin, db):
    assert console.client().get("/healthz").json() == {"status": "ok", "stalled": []}
    console.health.expect("worker")
    assert console.client().get("/healthz").status_code == 503

    role = httpx.URL(console.settings.database_url).username
    db.execute(f'ALTER ROLE "{role}" NOLOGIN')
    db.execute("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = %s", [role])
    assert refused(admin.get("/api/patients"), 503) is None
    db.execute(f'ALTER ROLE "{role}" LOGIN')
    wait_for(lambda: admin.get("/api/patients").is_success, "the console to recover")


def test_tls_serves_with_a_secure_cookie(database_url, db, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext"
    names = "subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), names, "-out", cert, "-keyout", key], check=True, capture_output=True)
    with pytest.raises(UserError, match="both --tls-cert and --tls-key"):
        Listener.open(port=0, tls_cert=cert)
    with pytest.raises(UserError, match="PEM certificate"):
        Listener.open(port=0, tls_cert=key, tls_key=cert)
    with Console(database_url, db, Listener.open(port=0, tls_cert=cert, tls_key=key)) as console:
        client = console.client(verify=ssl.create_default_context(cafile=cert))
        assert console.url.startswith("https://")
        assert "Secure" in client.get(users.login_link(db, console.url)).headers["Set-Cookie"]
        assert client.get("/api/session").is_success
