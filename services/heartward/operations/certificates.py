"""A private certificate authority, and the certificates that it signs for the broker and the web ports."""

import ipaddress
import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from heartward.errors import UserError

AUTHORITY_LIFE = timedelta(days=20 * 365)  # every gateway holds a copy, so replacing it is costly
SERVER_LIFE = timedelta(days=820)  # Apple's systems refuse more than 825, whoever signs
RENEW_WITHIN = timedelta(days=365)
BACKDATED = timedelta(days=1)  # for a gateway whose clock is behind
HOST_NAME = re.compile(r"(?=.{1,253}$)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def from_pem(cls, text: str) -> Self:
        key = serialization.load_pem_private_key(text.encode(), None)
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise ValueError("expected an elliptic-curve key")
        return cls(x509.load_pem_x509_certificate(text.encode()), key)

    @property
    def certificate_pem(self) -> str:
        return self.certificate.public_bytes(serialization.Encoding.PEM).decode()

    @property
    def key_pem(self) -> str:
        form = serialization.PrivateFormat.PKCS8
        return self.key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption()).decode()


def new_authority(now: datetime) -> Identity:
    key = ec.generate_private_key(ec.SECP256R1())
    # Browsers confuse two authorities of one name, as a trial and a real deployment would have.
    name = _name(f"Heartward authority {x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest[:4].hex()}")
    certificate = (
        _draft(name, name, key, now, AUTHORITY_LIFE)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(_key_usage(signs_certificates=True), critical=True)
    )
    return Identity(certificate.sign(key, hashes.SHA256()), key)


def new_server(authority: Identity, hosts: Collection[str], now: datetime) -> Identity:
    key = ec.generate_private_key(ec.SECP256R1())
    certificate = (
        _draft(_name("Heartward"), authority.certificate.subject, key, now, SERVER_LIFE)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(_key_usage(signs_certificates=False), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key()), critical=False)
        .add_extension(x509.SubjectAlternativeName([_address(host) for host in sorted(hosts)]), critical=False)
    )
    return Identity(certificate.sign(authority.key, hashes.SHA256()), key)


def still_serves(server: Identity, authority: Identity, hosts: Collection[str], now: datetime) -> bool:
    certificate = server.certificate
    named = set(certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value)
    return (
        certificate.issuer == authority.certificate.subject
        and named == {_address(host) for host in hosts}
        and certificate.not_valid_before_utc <= now < certificate.not_valid_after_utc - RENEW_WITHIN
    )


def _address(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        if not HOST_NAME.fullmatch(host.lower()):
            raise UserError(f"{host!r} is not a host name or an IP address; leave out https:// and the port") from None
        return x509.DNSName(host.lower())


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _draft(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, now: datetime, life: timedelta
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - BACKDATED)
        .not_valid_after(now + life)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _key_usage(*, signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
