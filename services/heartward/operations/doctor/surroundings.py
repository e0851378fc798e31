"""The broker, the disk and the certificates."""

import shutil
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from heartward.errors import UserError
from heartward.operations.broker import Session
from heartward.operations.doctor import Finding
from heartward.transport.addresses import MqttSettings

GIB = 2**30
LOW_BYTES, FULL_BYTES = 10 * GIB, 1 * GIB
EXPIRY_WARNING = timedelta(days=60)


def examine_mqtt(settings: MqttSettings) -> Iterator[Finding]:
    try:
        with Session(settings) as session:
            yield Finding("ok", "mqtt", f"{session.where} lets us in")
    except UserError as error:
        yield Finding("PROBLEM", "mqtt", str(error))


def examine_disk(folder: Path) -> Iterator[Finding]:
    """Inside a container this is the disk of Docker's data, which holds the volumes too unless they were moved."""
    place = next(path for path in (folder.resolve(), *folder.resolve().parents) if path.exists())
    free = shutil.disk_usage(place).free
    text = f"{free / GIB:,.1f} GiB free under {place}"
    if free >= LOW_BYTES:
        yield Finding("ok", "disk", text)
    else:
        advice = "make room, or keep less (--keep-waveforms-days)"
        yield Finding("PROBLEM" if free < FULL_BYTES else "warning", "disk", f"only {text}; {advice}")


def examine_certificates(folder: Path) -> Iterator[Finding]:
    expiries = []
    for file in sorted([*folder.glob("*.crt"), *folder.glob("*.pem")]):
        try:
            if b"BEGIN CERTIFICATE" in (text := file.read_bytes()):
                expiries.append((x509.load_pem_x509_certificate(text).not_valid_after_utc, file.name))
        except (OSError, ValueError):
            yield Finding("warning", "certificates", f"cannot read {file} as a certificate")
    if not expiries:
        yield Finding("warning", "certificates", f"there are none in {folder}")
        return
    (expiry, name), now = min(expiries), datetime.now(UTC)
    advice = "`docker compose up -d`, then `docker compose restart mosquitto console grafana`, renews them"
    if expiry <= now:
        yield Finding("PROBLEM", "certificates", f"{name} expired on {expiry:%Y-%m-%d}; {advice}")
    elif expiry <= now + EXPIRY_WARNING:
        yield Finding("warning", "certificates", f"{name} expires on {expiry:%Y-%m-%d}; {advice}")
    else:
        yield Finding("ok", "certificates", f"good until {expiry:%Y-%m-%d}")
