"""The token in an alarm's link. It names one alarm and one receiver, and expires."""

import base64
import hmac
from datetime import datetime, timedelta
from typing import NamedTuple

VALID_FOR = timedelta(hours=12)
MAX_TOKEN = 200


class Link(NamedTuple):
    alarm_id: str
    receiver_id: str


class BadLink(Exception):
    """Its text is for the person who followed the link."""


def sign(key: bytes, link: Link, now: datetime) -> str:
    claim = f"{link.alarm_id}~{link.receiver_id}~{int((now + VALID_FOR).timestamp())}"
    return f"{claim}~{_signature(key, claim)}"


def verify(key: bytes, token: str, now: datetime) -> Link:
    claim, _, signature = token.rpartition("~")
    if len(token) > MAX_TOKEN or not token.isascii() or not hmac.compare_digest(signature, _signature(key, claim)):
        raise BadLink("This link is not valid. It may have been cut short when it was copied.")
    alarm_id, receiver_id, expiry = claim.split("~")
    if now.timestamp() > int(expiry):
        raise BadLink("This link has expired. Log in to the console to see the alarm.")
    return Link(alarm_id, receiver_id)


def _signature(key: bytes, claim: str) -> str:
    # Letters and digits only, since mail and chat programs cut punctuation off the end of a link.
    return base64.b32encode(hmac.digest(key, claim.encode(), "sha256")[:20]).decode().lower()
