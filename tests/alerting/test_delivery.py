import email
import email.policy
import itertools
import logging
import socket
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from email.utils import format_datetime

import pytest
from aiosmtpd.controller import Controller
from standardwebhooks import Webhook

from deploy.servers import free_port
from heartward.alarms.limits import Limit
from heartward.alarms.rota import Rota, Shift
from heartward.alarms.routing import Receiver, Route
from heartward.alerting.senders import Forbidden, checked_socket, retry_after_s
from heartward.messages.pipeline import Topic
from heartward.messages.readings import Measurement
from heartward.runtime.clock import now_us
from heartward.runtime.logs import configure_logging
from heartward.store import alarm_settings, alarms
from heartward.transport.ports import Record
from loadtest.processes import wait_for
from tests.support.alarms import report

SECRET = "whsec_" + "c2VjcmV0" * 4


def finish(alerting, alarm_id):
    alarms.acknowledge(alerting.connection, alarm_id, "nurse")
    alerting.state()


def test_every_channel_hears_of_an_alarms_whole_life_beside_a_hung_and_a_failing_receiver(alerting):
    mails = []

    class Mailbox:
        async def handle_DATA(self, server, session, envelope):
            mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    hung, failing = alerting.receiver("hung"), alerting.receiver("failing", status=500)
    hung.gate.clear()
    signed = alerting.receiver("signed", fields={"secret": SECRET, "name": "Night team", "phone": "1234"})
    slack, manager = alerting.receiver("slack", "slack"), alerting.receiver("manager", "alertmanager")
    pager = alerting.receiver("pager", "pagerduty", {"secret": "k" * 32}, status=202)
    alerting.save(
        Receiver("son", "email", "son@example.org", audience="relative", patient_id="p1", with_names=True),
        Rota("always", "Europe/Berlin", (Shift("signed", time(0), time(0)),)),
        Route("all", (("hung", "failing", "rota:always", "slack", "manager", "pager", "son"),), ward="A"),
    )
    smtp = Controller(Mailbox(), hostname="127.0.0.1", port=free_port(), ready_timeout=30)
    smtp.start()
    try:
        alerting.start(smtp_url=f"smtp://127.0.0.1:{smtp.port}", mail_from="ward@example.org")
        alerting.state("vf")
        data = signed.wait_for()
        finish(alerting, data["id"])
        for endpoint in (signed, slack, manager, pager):
            endpoint.wait(3)
        wait_for(lambda: len(mails) == 3, "three mails")
    finally:
        smtp.stop()

    verified = [Webhook(SECRET).verify(request.body, request.headers) for request in signed.requests]
    assert [body["type"] for body in verified] == ["alarm.raised", "alarm.acknowledged", "alarm.resolved"]
    assert (data["patient_id"], data["kind"], data["priority"]) == ("p1", "vf", "high")
    assert data["on_call"] == [{"name": "Night team", "phone": "1234"}]
    assert alarms.follow_link(alerting.connection, data["link"].rpartition("/ack/")[2])[0].id == data["id"]
    assert [request.json["event_action"] for request in pager.requests] == ["trigger", "acknowledge", "resolve"]
    assert {(request.json["dedup_key"], request.json["routing_key"]) for request in pager.requests} == {
        (data["id"], "k" * 32)
    }
    assert pager.requests[0].json["payload"]["severity"] == "critical"
    assert [request.json["status"] for request in manager.requests] == ["firing", "firing", "resolved"]
    assert manager.requests[0].json["alerts"][0]["labels"] == manager.requests[2].json["commonLabels"]
    assert slack.requests[0].json["text"] == "[HIGH] Ventricular fibrillation: patient p1, ward A, bed 3"
    assert mails[0]["Subject"].startswith("URGENT: Demo patient 1: The heart may not be pumping.")
    assert "https://console.example/ack/" in mails[0].get_content()
    assert not alerting.default.requests
    # The hung receiver has not been sent the second message, and the failing one only ever the first.
    assert (len(hung.requests), {request.json["type"] for request in failing.requests}) == (1, {"alarm.raised"})
    hung.gate.set()
    failing.status = 200
    for endpoint in (hung, failing):
        endpoint.wait_for("alarm.resolved")
        assert [each["state"] for each in endpoint.webhooks()] == ["raised", "acknowledged", "resolved"]


def test_retries_keep_their_id_back_off_and_honour_retry_after(alerting, endpoint):
    elsewhere = endpoint()
    alerting.default.script = [(500, {}), (307, {"Location": elsewhere.url}), (404, {}), (429, {"Retry-After": 1})]
    alerting.start()
    alerting.state("vf")
    alarm_id = alerting.default.wait_for()["id"]
    requests = alerting.default.requests
    waits = [later.at - earlier.at for earlier, later in itertools.pairwise(requests)]
    assert all(wait >= least for wait, least in zip(waits, [0.08, 0.16, 0.32, 1], strict=True))
    assert len({request.headers["webhook-id"] for request in requests}) == 1
    assert not elsewhere.requests
    wait_for(lambda: alarms.deliveries(alerting.connection, alarm_id)[0].outcome == "delivered", "the record")
    assert alarms.deliveries(alerting.connection, alarm_id)[0].attempts == 5


def test_retry_after_may_be_a_date_and_is_bounded():
    now = datetime(2027, 1, 1, tzinfo=UTC)
    headers = [format_datetime(now + timedelta(seconds=90), usegmt=True), "9" * 30, "-5", "soon", "²", ""]
    assert [retry_after_s(header, now) for header in headers] == [90, 3600, 0, 0, 0, 0]


def test_a_name_that_resolves_to_a_link_local_address_gets_no_socket():
    with pytest.raises(Forbidden):
        checked_socket((socket.AF_INET, socket.SOCK_STREAM, 0, "", ("169.254.0.1", 80)))


def test_a_route_that_keeps_failing_moves_on_once_and_is_an_alarm_until_it_works(alerting):
    first, second, third = (
        alerting.receiver("first", status=503),
        alerting.receiver("second"),
        alerting.receiver("third"),
    )
    alerting.save(Route("chain", (("first",), ("second",), ("third",)), ward="A", escalate_after_s=600))
    alerting.start(retries=replace(alerting.settings.retries, failing_s=0.3))
    alerting.state("vf")
    assert second.wait_for("alarm.escalated")["reason"] == "undelivered"
    assert alerting.default.wait_for(kind="delivery_failing")["detail"] == "HTTP 503 Service Unavailable"
    first.wait(len(first.requests) + 4)
    first.status = 200
    alerting.default.wait_for("alarm.resolved", kind="delivery_failing", subject="first")
    assert not third.requests


def test_a_final_refusal_is_not_retried_and_falls_back_at_once(alerting):
    gone = alerting.receiver("gone", "slack", status=404)
    alerting.save(Route("only", (("gone",),), escalate_after_s=600))
    alerting.start()
    alerting.state("vf")
    alarm_id = alerting.default.wait_for("alarm.escalated", reason="undelivered")["id"]
    refused = alarms.deliveries(alerting.connection, alarm_id)[0]
    assert (refused.outcome, refused.attempts, refused.answer) == ("failed", 1, "HTTP 404 Not Found")
    assert len(gone.requests) <= 2


def test_an_unanswered_alarm_escalates_and_reminds(alerting):
    first = alerting.receiver("first")
    alerting.save(Route("chain", (("first",),), escalate_after_s=1))
    alerting.start(timing=replace(alerting.settings.timing, remind_s=1.5))
    alerting.state("asystole")
    alerting.default.wait_for("alarm.escalated", reason="unacknowledged")
    first.wait_for("alarm.escalated", reason="reminder")


def test_high_alarms_overtake_those_that_wait(alerting):
    narrow = alerting.receiver("narrow", "slack")
    alerting.save(Route("all", (("narrow",),)))
    alerting.connection.execute("INSERT INTO patients (id) SELECT 'q' || generate_series(1, 5)")
    narrow.gate.clear()
    alerting.start()
    alerting.feed([report(now_us(), [("bigeminy", now_us())], f"q{number}") for number in range(1, 6)])
    narrow.wait()
    alerting.state("vf")
    alerting.state("asystole", patient="device:n1")
    alerting.default.wait_for(kind="asystole")
    narrow.gate.set()
    narrow.wait(6)
    assert [request.json["text"][:5] for request in narrow.requests] == ["[LOW]", "[HIGH", *["[LOW]"] * 4]


def test_a_limit_changes_without_a_restart(alerting):
    alerting.start()
    alarm_settings.set_limits(alerting.connection, [Limit("high_temperature", ward="A", threshold=37.5)], "nurse")

    def alarmed():
        alerting.feed((), [Measurement("t1", "temperature", now_us(), 37.8, "p1")])
        return alerting.default.webhooks(kind="high_temperature", threshold=37.5, worst_value=37.8)

    wait_for(alarmed, "the new limit")


def test_a_late_alarm_goes_out_marked_and_a_poison_record_stalls_nothing(alerting):
    alerting.log.expect("test", [Topic.DEAD_LETTERS])
    alerting.start()
    alerting.call(alerting.log.send([Record(Topic.FINDINGS, 0, b"\xc1 not findings")]))
    hour_ago = now_us() - 3600_000_000
    alerting.feed([report(hour_ago, [("vt", hour_ago - 5_000_000, hour_ago)])], late=True)
    data = alerting.default.wait_for(kind="vt", late=True)
    assert datetime.now(UTC) - datetime.fromisoformat(data["started_at"]) > timedelta(hours=1)

    async def dead_letters():
        async with alerting.log.source([Topic.DEAD_LETTERS], "test") as source:
            return await source.poll(30)

    assert b"not findings" in alerting.call(dead_letters())[0].payload


def test_weather_uses_a_rounded_position_and_never_delays_an_alarm(alerting, endpoint):
    weather = endpoint(reply=b'{"current": {"temperature_2m": -3.5, "wind_speed_10m": 20, "precipitation": 0}}')
    weather.gate.clear()
    alerting.start(weather_url=weather.url, timing=replace(alerting.settings.timing, remind_s=0.5))
    assert "latitude=52.5&longitude=13.4&" in weather.wait().path
    alerting.state("vf")
    assert alerting.default.wait_for()["weather"] is None
    weather.gate.set()
    alerting.default.wait_for("alarm.escalated", weather={"temperature_c": -3.5, "wind_kmh": 20, "precipitation_mm": 0})


def test_secrets_reach_neither_the_log_nor_the_records(alerting, capsys):
    handlers = logging.root.handlers[:]
    configure_logging("debug")
    closed = f"127.0.0.1:{free_port()}"
    alerting.save(
        Receiver("hook", "webhook", f"http://user:hunter2@{closed}/hunter2?key=hunter2", SECRET),
        Receiver("mail", "email", "a@example.org"),
        Route("all", (("hook", "mail"),)),
    )
    try:
        alerting.start(smtp_url=f"smtp://user:hunter2@{closed}", weather_url=f"http://{closed}/?apikey=hunter2")
        alerting.state("vf")
        answers = "SELECT answer FROM alarm_outbox WHERE attempts > 1"
        wait_for(lambda: alerting.connection.execute(answers).rowcount == 2, "failures")
        alerting.stop()
    finally:
        logging.root.handlers = handlers
    assert alerting.connection.execute(answers).fetchall() == [("Connection refused",)] * 2
    text = capsys.readouterr().err + str(alerting.connection.execute("TABLE alarm_setting_changes").fetchall())
    assert "a delivery failed" in text
    assert "hunter2" not in text
    assert SECRET[6:] not in text
