"""Hands one e-mail to an SMTP server."""

import asyncio
import socket
from email.message import EmailMessage
from urllib.parse import unquote, urlsplit

import aiosmtplib

PORTS = {"smtp": 587, "smtps": 465}


async def send_mail(smtp_url: str, message: EmailMessage, timeout_s: float) -> None:
    server = urlsplit(smtp_url)
    implicit_tls = server.scheme == "smtps"
    async with asyncio.timeout(timeout_s):
        await aiosmtplib.send(
            message,
            hostname=server.hostname,
            port=server.port or PORTS[server.scheme],
            username=server.username and unquote(server.username),
            password=server.password and unquote(server.password),
            use_tls=implicit_tls,
            # A password never travels in the clear. Without one, STARTTLS is used if it is offered.
            start_tls=False if implicit_tls else bool(server.password) or None,
            local_hostname=socket.gethostname(),
        )
