import ipaddress
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store, VerificationError

from heartward.errors import UserError
from heartward.operations.secret_files import write_secrets

NOW = datetime.now(UTC)
HOSTS = ["ward.example.org"]


def contents(root):
    return {str(file.relative_to(root)): file.read_text() for file in root.rglob("*") if file.is_file()}


def changed(before, after):
    # The broker's first accounts get a new salt each time.
    return {name for name in after if after[name] != before.get(name)} - {"mosquitto/dynamic-security.json"}


def verify(root, server, host, at=NOW):
    authority, certificate = (
        x509.load_pem_x509_certificate((root / name).read_bytes())
        for name in ("admin/authority.crt", f"{server}/server.crt")
    )
    PolicyBuilder().store(Store([authority])).time(at).build_server_verifier(host).verify(certificate, [])


def test_two_deployments_share_no_secret_and_a_second_start_changes_none(secret_folders, tmp_path):
    first = contents(secret_folders)
    write_secrets(tmp_path / "other", HOSTS, NOW)
    assert not set(first.values()) & set(contents(tmp_path / "other").values())

    write_secrets(secret_folders, HOSTS, NOW + timedelta(days=30))
    assert changed(first, contents(secret_folders)) == set()


def test_a_container_is_given_its_own_secrets_only(secret_folders):
    files = contents(secret_folders)

    def holders(original):
        secret = files[f"admin/{original}"].strip().splitlines()[-2:][0]
        return {name.partition("/")[0] for name, text in files.items() if secret in text} - {"admin"}

    assert holders("authority.pem") == set()
    assert holders("database-postgres-password") == {"timescaledb"}
    assert holders("mqtt-heartward-admin-password") == set()
    for service in ("ingest", "writer", "alerting", "grafana"):
        assert holders(f"database-{service}-password") == {service}
    assert {file.stat().st_mode & 0o777 for file in (secret_folders / "admin").iterdir()} == {0o600}


def test_the_originals_alone_bring_everything_back(secret_folders, tmp_path):
    before = contents(secret_folders)
    (tmp_path / "new").mkdir()
    (secret_folders / "admin").rename(tmp_path / "new/admin")
    write_secrets(tmp_path / "new", HOSTS, NOW)
    assert changed(before, contents(tmp_path / "new")) == set()


def test_certificates_follow_the_server_names_under_the_same_authority(secret_folders):
    address = x509.IPAddress(ipaddress.ip_address("192.0.2.7"))
    verify(secret_folders, "console", x509.DNSName("ward.example.org"))
    with pytest.raises(VerificationError):
        verify(secret_folders, "console", address)
    authority = (secret_folders / "admin/authority.crt").read_text()

    write_secrets(secret_folders, ["Ward.example.org", "192.0.2.7"], NOW)

    for server in ("console", "grafana", "mosquitto"):
        verify(secret_folders, server, address)
    assert (secret_folders / "admin/authority.crt").read_text() == authority


def test_a_start_in_the_last_year_renews_the_certificates(secret_folders):
    later = NOW + timedelta(days=900)
    with pytest.raises(VerificationError):
        verify(secret_folders, "mosquitto", x509.DNSName("localhost"), later)
    write_secrets(secret_folders, HOSTS, NOW + timedelta(days=500))
    verify(secret_folders, "mosquitto", x509.DNSName("localhost"), later)


@pytest.mark.parametrize("host", ["https://ward.example.org", "ward:8443", "*.example.org"])
def test_a_server_name_that_is_none_is_refused(tmp_path, host):
    with pytest.raises(UserError, match="not a host name"):
        write_secrets(tmp_path, [host], NOW)


@pytest.mark.parametrize(("name", "text"), [("authority.pem", "damaged"), ("database-postgres-password", "")])
def test_a_damaged_original_is_never_replaced_in_silence(secret_folders, name, text):
    (secret_folders / "admin" / name).write_text(text)
    with pytest.raises(UserError, match=f"{name} is .*backup"):
        write_secrets(secret_folders, HOSTS, NOW)
