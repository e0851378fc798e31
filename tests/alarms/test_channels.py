import email
import email.policy
from datetime import timedelta
from zoneinfo import ZoneInfo

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartward.alarms import channels, links
from heartward.alarms.alarm import Sighting
from heartward.alarms.checks import Invalid, check_url, is_forbidden, signing_key
from heartward.alarms.content import compose
from heartward.alarms.routing import Facility, Person, Receiver
from tests.support.alarms import START, Ward, report

NAME = 'Zoë <!channel> & "*x*" =?utf-8?q?=0ABcc:_x?='
FACILITIES = [Facility("far", "Far clinic", 48.14, 11.58), Facility("near", "Near clinic", 52.50, 13.30, phone="112")]


def letter(ward=None, **receiver):
    if ward is None:
        ward = Ward(
            patients={"p1": Person(NAME, "A", "3", "1 Demo Street", 48.1, 11.5)}, facilities=FACILITIES, link_key=b"k"
        )
        ward.measure(1, latitude=52.52, longitude=13.40, spo2=93.0)
        ward.ecg(20, rate=44)
    message = ward.board.messages[-1]
    to = Receiver(**{"id": "r", "channel": "webhook", "address": "https://r.example/", **receiver})
    zone, alarm = ZoneInfo("Europe/Berlin"), ward.board.alarms[message.alarm_id]
    webhook = compose(message, alarm, to, ward.board.directory, ward.now, "https://console.example/", zone)
    return channels.Letter(message.id, webhook, to, ward.now, zone)


def body(letter):
    return msgspec.json.decode(channels.request(letter).body)


def test_the_signature_matches_the_specifications_scheme():
    signature = channels.signature(bytes(range(32)), "msg_1", 1700000000, b'{"a":1}')
    assert signature == "v1,AMaOha7DUT/0J0JMycRuYOBSvbx3WtwLd2khXXbaVj4="


def test_a_message_says_what_where_and_the_facility_nearest_the_last_position():
    data = letter().webhook.data
    assert data.summary == "Bradycardia, lowest 44 bpm (limit 50): patient p1, ward A, bed 3"
    assert data.vitals == {"spo2": 93, "heart_rate": 44}
    assert (data.location.address, data.location.latitude) == ("1 Demo Street", 52.52)
    assert (data.nearest_facility.name, data.nearest_facility.distance_km) == ("Near clinic", 7.1)
    assert links.verify(b"k", data.link.removeprefix("https://console.example/ack/"), START) == (data.id, "r")


@pytest.mark.parametrize("channel", ["webhook", "slack", "pagerduty", "alertmanager"])
def test_names_are_left_out_unless_the_receiver_is_set_to_get_them(channel):
    assert "Zoë" not in channels.request(letter(channel=channel)).body.decode()
    assert "Zoë" in channels.request(letter(channel=channel, with_names=True)).body.decode()


def test_relatives_get_plain_words():
    assert letter(audience="relative").headline == "Patient p1: The heart is beating slowly."


def test_a_relative_learns_of_no_other_patient_from_an_outage_and_cannot_answer_it():
    ward = Ward(link_key=b"k")
    ward.board.observe([Sighting("not_analysed", None, START, START, True, "high", patients=("p1", "p2"))], START)
    data = letter(ward, audience="relative", patient_id="p1").webhook.data
    assert (data.patients, data.patient_count, data.link) == (["p1"], 1, None)
    assert letter(ward).webhook.data.summary == "Patients are not being analysed: 2 patients"


def test_a_late_alarm_says_when_it_happened():
    ward = Ward()
    ward.wait(600)
    ward.feed([report(ward.us(9), [("vf", ward.us(5))])], late=True)
    assert letter(ward).webhook.data.summary.startswith("Found late, happened 2026-06-01 14:00:05 CEST. Ventricular")


def test_slack_takes_no_markup_from_a_name():
    message = body(letter(channel="slack", with_names=True))
    assert "Zoë &lt;!channel&gt; &amp; " in message["text"]
    assert message["mrkdwn"] is False
    assert [block["text"]["type"] for block in message["blocks"] if "Zoë" in block["text"]["text"]] == ["plain_text"]


def test_mail_takes_no_header_from_a_name():
    sent = channels.mail(letter(channel="email", address="a@example.org", with_names=True), "h@example.org")
    message = email.message_from_bytes(sent.as_bytes(), policy=email.policy.default)
    assert message["Bcc"] is None
    assert "Zoë <!channel>" in message["Subject"]
    assert "\n" not in message["Subject"]
    assert NAME in message.get_content()


def test_a_link_expires_and_covers_one_alarm():
    token = links.sign(b"key", links.Link("a1", "nurse.1"), START)
    assert links.verify(b"key", token, START + timedelta(hours=11)) == ("a1", "nurse.1")
    with pytest.raises(links.BadLink, match="expired"):
        links.verify(b"key", token, START + timedelta(hours=13))
    for key, changed in ((b"other", token), (b"key", token.replace("a1", "a2", 1)), (b"key", token[:-1])):
        with pytest.raises(links.BadLink, match="not valid"):
            links.verify(key, changed, START)


@given(st.text(max_size=300))
def test_no_text_passes_for_a_link(token):
    with pytest.raises(links.BadLink):
        links.verify(b"key", token, START)


@pytest.mark.parametrize(
    "url",
    [
        *("http://169.254.169.254/x", "http://[fe80::1%25eth0]/", "http://[::ffff:169.254.1.1]/", "http://2852039166/"),
        *(
            "http://0xa9fea9fe/",
            "http://a@169.254.1.1/",
            "http://169.254.1.1./",
            "http://１69.254.1.1/",
            "example.org/x",
        ),
        *(
            "ftp://example.org/",
            "https://",
            "https://a b/",
            "https://a:99999/",
            "https://[/",
            "https://a/\n",
            "http://a..b/",
        ),
    ],
)
def test_bad_and_link_local_urls_are_refused_by_the_check_alone(url):
    with pytest.raises(Invalid) as refusal:
        check_url("address", url)
    assert refusal.value.field == "address"
    assert "169" not in str(refusal.value)


@pytest.mark.parametrize(
    "url", ["http://127.0.0.1:9/a?b=c", "https://10.0.0.5/", "http://[::1]/", "https://bücher.example"]
)
def test_local_and_private_urls_pass(url):
    assert check_url("address", url) == url
    assert not is_forbidden("127.0.0.1")


def test_a_secret_is_base64_with_or_without_its_prefix_and_padding():
    assert {signing_key("secret", text) for text in ("whsec_a2V5cw==", "a2V5cw==", "a2V5cw", "whsec_a2V5cw\n")} == {
        b"keys"
    }
    for text in ("whsec_", "short", "é"):
        with pytest.raises(Invalid, match="base64"):
            signing_key("secret", text)
