"""Each channel's format, and which of its answers are worth another attempt."""

import base64
import hmac
from collections.abc import Callable
from datetime import datetime, tzinfo
from email.message import EmailMessage
from email.utils import format_datetime
from typing import Any, NamedTuple

import msgspec

from heartward.alarms.checks import signing_key
from heartward.alarms.content import facts
from heartward.alarms.routing import Channel, Receiver
from heartward.messages.webhooks import Webhook

PAGERDUTY_URL = "https://events.pagerduty.com/v2/enqueue"
SEVERITY = {"high": "critical", "medium": "warning", "low": "info"}
SLACK_SECTION = 3000
PAGERDUTY_SUMMARY = 1024


class Letter(NamedTuple):
    """One attempt at one message."""

    id: str
    webhook: Webhook
    receiver: Receiver
    now: datetime
    zone: tzinfo

    @property
    def facts(self) -> dict[str, str]:
        return facts(self.webhook.data, self.receiver.audience == "relative", self.zone)

    @property
    def calls(self) -> bool:
        """It asks for an answer, rather than telling of one."""
        return self.webhook.type in ("alarm.raised", "alarm.escalated")

    @property
    def headline(self) -> str:
        data = self.webhook.data
        if not self.calls:
            return data.summary
        if self.receiver.audience == "relative":
            return f"URGENT: {data.summary}" if data.priority == "high" else data.summary
        return f"[{data.priority.upper()}] {data.summary}"


class Request(NamedTuple):
    url: str
    headers: dict[str, str]
    body: bytes


def signature(key: bytes, message_id: str, timestamp: int, body: bytes) -> str:
    digest = hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return "v1," + base64.b64encode(digest).decode()


def request(letter: Letter) -> Request:
    receiver = letter.receiver
    body = msgspec.json.encode(_BODIES[receiver.channel](letter))
    headers = {"content-type": "application/json"}
    if receiver.channel == "webhook":
        timestamp = int(letter.now.timestamp())
        headers |= {"webhook-id": letter.id, "webhook-timestamp": str(timestamp)}
        if receiver.secret:
            headers["webhook-signature"] = signature(signing_key("secret", receiver.secret), letter.id, timestamp, body)
    return Request(receiver.address or PAGERDUTY_URL, headers, body)


def is_final(channel: Channel, status: int) -> bool:
    """Whether another attempt is pointless. A webhook's 401 or 404 is often a receiver that is being set up."""
    if channel == "webhook":
        return status == 410
    return 400 <= status < 500 and status not in (408, 429)


def _slack(letter: Letter) -> dict[str, Any]:
    def plain(text: str) -> dict[str, Any]:
        return {"type": "section", "text": {"type": "plain_text", "text": text[:SLACK_SECTION], "emoji": False}}

    def escaped(text: str) -> str:
        return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    blocks = [plain(escaped(letter.headline))]
    if letter.calls:
        blocks.append(plain(escaped("\n".join(f"{label}: {text}" for label, text in letter.facts.items()))))
    if letter.calls and (link := letter.webhook.data.link):
        markup = f"<{escaped(link)}|See the ECG and acknowledge>"
        blocks.append({"type": "section", "text": {"type": "mrkdwn", "text": markup, "verbatim": True}})
    # Unfurling would have Slack fetch the page, and show the ECG to the whole channel.
    return {"text": escaped(letter.headline), "mrkdwn": False, "unfurl_links": False, "blocks": blocks}


def _pagerduty(letter: Letter) -> dict[str, Any]:
    data = letter.webhook.data
    action = {"alarm.acknowledged": "acknowledge", "alarm.resolved": "resolve"}.get(letter.webhook.type, "trigger")
    event: dict[str, Any] = {"routing_key": letter.receiver.secret, "event_action": action, "dedup_key": data.id}
    if letter.calls:
        event["payload"] = {
            "summary": data.summary[:PAGERDUTY_SUMMARY],
            "source": data.patient_id or data.subject or "heartward",
            "severity": SEVERITY[data.priority],
            "timestamp": data.started_at,
            "class": data.kind,
            "custom_details": letter.facts,
        } | ({"group": data.location.ward} if data.location and data.location.ward else {})
        event["links"] = [{"href": data.link, "text": "See the ECG and acknowledge"}] if data.link else []
    return event


def _alertmanager(letter: Letter) -> dict[str, Any]:
    data = letter.webhook.data
    resolved = letter.webhook.type == "alarm.resolved"
    status = "resolved" if resolved else "firing"
    labels = {
        "alertname": data.kind,
        "alarm_id": data.id,
        "severity": SEVERITY[data.priority],
        "patient_id": data.patient_id,
        "ward": data.location and data.location.ward,
    }
    labels = {name: value for name, value in labels.items() if value}
    description = "\n".join(f"{label}: {text}" for label, text in letter.facts.items())
    annotations = {"summary": data.summary, "description": description, "state": data.state}
    alert = {
        "status": status,
        "labels": labels,
        "annotations": annotations,
        "startsAt": data.started_at,
        "endsAt": letter.webhook.timestamp if resolved else "0001-01-01T00:00:00Z",
        "generatorURL": data.link or "",
        "fingerprint": data.id[:16],
    }
    return {
        "version": "4",
        "groupKey": f'{{}}:{{alarm_id="{data.id}"}}',
        "truncatedAlerts": 0,
        "status": status,
        "receiver": letter.receiver.id,
        "groupLabels": {"alarm_id": data.id},
        "commonLabels": labels,
        "commonAnnotations": annotations,
        "externalURL": (data.link or "").rpartition("/ack/")[0],
        "alerts": [alert],
    }


_BODIES: dict[Channel, Callable[[Letter], object]] = {
    "webhook": lambda letter: letter.webhook,
    "slack": _slack,
    "pagerduty": _pagerduty,
    "alertmanager": _alertmanager,
}


def mail(letter: Letter, sender: str) -> EmailMessage:
    """Plain text. The messages of one alarm form a thread, and a repeated one keeps its Message-ID."""
    data, domain = letter.webhook.data, sender.rpartition("@")[2]
    message = EmailMessage()
    message["From"], message["To"] = sender, letter.receiver.address
    # A reader's mail program would decode `=?...?=` in a name as if it were a header's own encoding.
    message["Subject"] = " ".join(letter.headline.split()).replace("=?", "= ?")
    message["Date"] = format_datetime(letter.now)
    message["Message-ID"] = f"<{letter.id}@{domain}>"
    message["References"] = f"<{data.id}@{domain}>"
    message["Auto-Submitted"] = "auto-generated"
    if letter.calls and data.priority == "high":
        message["Importance"] = "high"
    lines = [letter.headline, "", *(f"{label}: {text}" for label, text in letter.facts.items())]
    if letter.calls and data.link:
        lines += ["", "See the ECG and acknowledge:", data.link]
    message.set_content("\n".join(lines), cte="quoted-printable")
    return message
