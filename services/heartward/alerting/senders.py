"""One attempt to send, over HTTP or SMTP. No answer that leaves here holds a URL or a password."""

import contextlib
import errno
import os
import socket
import ssl
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import Any, NamedTuple

import aiohttp
import aiosmtplib

from heartward.alarms import channels
from heartward.alarms.channels import Letter
from heartward.alarms.checks import is_forbidden
from heartward.alerting.settings import AlertingSettings
from heartward.transport.mail import send_mail

MAX_RETRY_AFTER_S = 3600.0


class Answer(NamedTuple):
    delivered: bool
    text: str
    final: bool = False
    retry_after_s: float = 0.0


class Forbidden(OSError):
    def __init__(self) -> None:
        super().__init__(errno.EACCES, "link-local and cloud metadata addresses are refused")


def checked_socket(address: tuple[Any, ...]) -> socket.socket:
    """Sees the very address that is about to be used, so a name cannot resolve to something else afterwards."""
    family, kind, protocol, _, (host, *_) = address
    if is_forbidden(host):
        raise Forbidden
    return socket.socket(family, kind, protocol)


@contextlib.asynccontextmanager
async def http_session(timeout_s: float) -> AsyncIterator[aiohttp.ClientSession]:
    """It has no shared limit on connections, which a slow receiver could use up."""
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, socket_factory=checked_socket),
        timeout=aiohttp.ClientTimeout(total=timeout_s),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={"user-agent": "Heartward"},
    ) as session:
        yield session


def cause(error: BaseException) -> str:
    """The libraries' own texts quote the URL."""
    inner = getattr(error, "os_error", None) or error.__cause__ or error
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ssl.SSLError | aiohttp.ClientSSLError) or isinstance(inner, ssl.SSLError):
        return "TLS failed; check the certificate"
    if isinstance(inner, socket.gaierror):
        return "the host name is not known"
    if isinstance(inner, Forbidden):
        return str(inner.strerror)
    if isinstance(inner, OSError) and inner.errno:
        return os.strerror(inner.errno)
    return f"the connection failed ({type(error).__name__})"


def retry_after_s(header: str, now: datetime) -> float:
    try:
        seconds = int(header) if header.isdigit() else (parsedate_to_datetime(header) - now).total_seconds()
    except (ValueError, TypeError, OverflowError):
        return 0.0
    return max(0.0, min(seconds, MAX_RETRY_AFTER_S))


class Sender:
    def __init__(self, session: aiohttp.ClientSession, settings: AlertingSettings) -> None:
        self._session, self._settings = session, settings

    async def send(self, letter: Letter) -> Answer:
        try:
            return await (self._mail(letter) if letter.receiver.channel == "email" else self._post(letter))
        except aiosmtplib.SMTPRecipientsRefused as error:
            return Answer(False, f"SMTP {error.recipients[0].code}", final=error.recipients[0].code >= 500)
        except aiosmtplib.SMTPResponseException as error:
            return Answer(
                False, f"SMTP {error.code}", final=isinstance(error, aiosmtplib.SMTPDataError) and error.code >= 500
            )
        except (aiohttp.ClientError, aiosmtplib.SMTPException, OSError, ValueError) as error:
            return Answer(False, cause(error))

    async def _post(self, letter: Letter) -> Answer:
        url, headers, body = channels.request(letter)
        async with self._session.post(url, data=body, headers=headers, allow_redirects=False) as response:
            status = response.status
            text = f"HTTP {status} {HTTPStatus(status).phrase if status in list(HTTPStatus) else ''}".strip()
            if 200 <= status < 300:
                return Answer(True, text)
            wait_s = retry_after_s(response.headers.get("retry-after", "").strip(), datetime.now(UTC))
            text += "; redirects are not followed" if 300 <= status < 400 else ""
            return Answer(False, text, channels.is_final(letter.receiver.channel, status), wait_s)

    async def _mail(self, letter: Letter) -> Answer:
        if not self._settings.smtp_url:
            return Answer(False, "no mail server is set; give alerting --smtp-url")
        message = channels.mail(letter, self._settings.mail_from)
        await send_mail(self._settings.smtp_url, message, self._settings.retries.timeout_s)
        return Answer(True, "SMTP 250")
