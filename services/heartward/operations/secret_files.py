"""The secrets of a compose deployment, made at its first start.

`admin/` holds the originals. Every other folder is a volume that one container mounts, and is written again from the
originals at each start. So a container sees only its own secrets, and keeping `admin/` is enough to keep them all.
"""

import base64
import os
import secrets
from collections.abc import Callable, Collection
from datetime import datetime
from pathlib import Path

from heartward.errors import UserError
from heartward.operations import broker
from heartward.operations.certificates import Identity, new_authority, new_server, still_serves
from heartward.operations.roles import ROLES, role_name

DATABASE = "heartward"
LOCAL_NAMES = ("localhost", "127.0.0.1", "::1")
SERVED_WITH_TLS = ("mosquitto", "console", "grafana")
DEMO_GATEWAY = "demo"


class Originals:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def keep(self, name: str, make: Callable[[], str] = lambda: secrets.token_hex(24)) -> str:
        """The secret of this name, which is made if there is none yet."""
        file = self.folder / name
        if not file.exists():
            _write(file, make(), private=True)
        if not (text := file.read_text("utf-8-sig").strip()):
            raise UserError(f"{file} is empty; put it back from a backup, or delete it to have a new one made")
        return text

    def database_password(self, role: str) -> str:
        return self.keep(f"database-{role}-password")

    def broker_password(self, account: str) -> str:
        return self.keep(f"mqtt-{account}-password")

    def authority(self, now: datetime) -> Identity:
        return self._identity("authority.pem", lambda: new_authority(now))

    def server(self, name: str, hosts: Collection[str], now: datetime) -> Identity:
        authority, file = self.authority(now), f"{name}.pem"
        server = self._identity(file, lambda: new_server(authority, hosts, now))
        if not still_serves(server, authority, hosts, now):
            server = new_server(authority, hosts, now)
            _write(self.folder / file, _pem(server), private=True)
        return server

    def _identity(self, name: str, make: Callable[[], Identity]) -> Identity:
        try:
            return Identity.from_pem(self.keep(name, lambda: _pem(make())))
        except ValueError as error:
            raise UserError(f"{self.folder / name} is damaged; put it back from a backup, or delete it") from error


def write_secrets(root: Path, hosts: Collection[str], now: datetime) -> None:
    """`hosts` are the names and addresses under which browsers and gateways reach this machine."""
    originals = Originals(root / "admin")

    def database_url(user: str, role: str) -> str:
        return f"postgresql://{user}:{originals.database_password(role)}@timescaledb:5432/{DATABASE}"

    def mqtt_url(account: str) -> str:
        return f"mqtt://{account}:{originals.broker_password(account)}@mosquitto:1883"

    authority = originals.authority(now).certificate_pem
    files = {
        "admin/authority.crt": authority,
        "admin/database-url": database_url("postgres", "postgres"),
        "admin/mqtt-url": mqtt_url(broker.ADMINISTRATOR),
        "timescaledb/password": originals.database_password("postgres"),
        "mosquitto/dynamic-security.json": broker.first_accounts(originals.broker_password(broker.ADMINISTRATOR)),
        "ingest/mqtt-url": mqtt_url(broker.INGEST),
        "alerting/webhook-secret": originals.keep("webhook-secret", _webhook_secret),
        "grafana/database-password": originals.database_password("grafana"),
        "grafana/admin-password": originals.keep("grafana-password"),
        "grafana/secret-key": originals.keep("grafana-secret-key"),
        "demo/authority.crt": authority,
        "demo/database-url": database_url(role_name(DATABASE, "console"), "console"),  # it admits its patients
        "demo/mqtt-url": f"mqtts://{DEMO_GATEWAY}:{originals.broker_password(DEMO_GATEWAY)}@mosquitto:8883",
    }
    for role in ROLES.keys() - {"grafana"}:
        files[f"{role}/database-url"] = database_url(role_name(DATABASE, role), role)
    for name in SERVED_WITH_TLS:
        server = originals.server(name, {*hosts, *LOCAL_NAMES, name}, now)
        files |= {f"{name}/server.crt": server.certificate_pem, f"{name}/server.key": server.key_pem}
    for path, text in files.items():
        # Each vendor's image has a user id of its own. What keeps others out is that they do not mount the volume.
        _write(root / path, text, private=path.startswith("admin/"))


def _webhook_secret() -> str:
    return "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()


def _pem(identity: Identity) -> str:
    return identity.certificate_pem + identity.key_pem


def _write(file: Path, text: str, *, private: bool) -> None:
    """Whole or not at all: after a power cut, half a password would lock everybody out."""
    draft = file.with_name(f".{file.name}.new")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w") as output:
            draft.chmod(0o600 if private else 0o644)
            output.write(text.rstrip("\n") + "\n")
            output.flush()
            os.fsync(output.fileno())
        draft.replace(file)
    except OSError as error:
        raise UserError(f"cannot write {file}: {error.strerror}") from error
