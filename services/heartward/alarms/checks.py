"""Checks that settings share."""

import base64
import ipaddress
import re
from urllib.parse import urlsplit

from heartward.messages.names import ID_RULE, is_id

MAX_TEXT = 200
MAX_URL = 2000
# Cloud metadata services that lie outside the link-local ranges.
METADATA = {ipaddress.ip_address("fd00:ec2::254"), ipaddress.ip_address("100.100.100.200")}
MAILBOX = re.compile(r"[A-Za-z0-9.!#$%&'*+/=?^_`{|}~-]+@[A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?")


class Invalid(ValueError):
    def __init__(self, field: str, problem: str) -> None:
        super().__init__(problem)
        self.field, self.problem = field, problem


def check_id(field: str, value: str) -> None:
    if not is_id(value):
        raise Invalid(field, f"must be {ID_RULE}")


def check_text(field: str, text: str, longest: int = MAX_TEXT, allowed: str = "") -> None:
    if len(text) > longest:
        raise Invalid(field, f"at most {longest} characters")
    if any((letter < " " and letter not in allowed) or "\ud800" <= letter <= "\udfff" for letter in text):
        raise Invalid(field, "no control characters or broken text")


def check_range(field: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise Invalid(field, f"must be from {lowest:g} to {highest:g}")


def check_mailbox(field: str, address: str) -> None:
    if len(address) > MAX_TEXT or not MAILBOX.fullmatch(address):
        raise Invalid(field, "expected one e-mail address, as in nurse@example.org")


def is_forbidden(host: str) -> bool:
    """Whether this is a link-local or metadata address. A name is checked again, by its addresses, on connecting."""
    try:
        address = ipaddress.ip_address(host.partition("%")[0])
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_link_local or address in METADATA


def check_url(field: str, url: str, schemes: tuple[str, ...] = ("https", "http")) -> str:
    """No refusal repeats the URL, which is often a secret."""
    check_text(field, url, MAX_URL)
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        usable = parts.scheme in schemes and host and parts.port != 0 and " " not in url
    except ValueError:
        usable = False
    if not usable:
        raise Invalid(field, f"expected a URL like {schemes[0]}://host[:port]/...")
    if is_forbidden(host):
        raise Invalid(field, "link-local and cloud metadata addresses are refused")
    if ":" not in host and re.fullmatch(r"\d+|0x[0-9a-f]*", host.rstrip(".").rpartition(".")[2]):
        try:
            ipaddress.IPv4Address(host)
        except ValueError:
            raise Invalid(field, "write an IPv4 address as four decimal numbers") from None
    return url


def signing_key(field: str, secret: str) -> bytes:
    """The key of a Standard Webhooks secret, which is base64 after an optional `whsec_`."""
    try:
        # As leniently as the reference library reads it, so that both ends arrive at the same key.
        key = base64.b64decode(secret.strip().removeprefix("whsec_") + "==")
    except ValueError:
        key = b""
    if not key:
        raise Invalid(field, "expected base64, with or without whsec_ before it; `openssl rand -base64 32` makes one")
    return key
