"""Accounts on Mosquitto, through its dynamic security plugin, which applies a change at once and keeps it.

An account has a role of the same name, since Mosquitto 2.0 cannot put the user's name into a shared role's topics.
"""

import base64
import contextlib
import hashlib
import json
import secrets
import ssl
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from heartward.errors import UserError
from heartward.messages.gateway import TOPIC_ROOT
from heartward.messages.names import ID_RULE, is_id
from heartward.transport.addresses import MqttSettings, tls_context

CONTROL = "$CONTROL/dynamic-security/v1"
# A gateway's id becomes its client id, so with a service's id it could throw that service off the broker.
RESERVED = "heartward"
ADMINISTRATOR = "heartward-admin"
INGEST = "heartward-ingest"
ANSWER_WITHIN_S = 10.0
HASH_ROUNDS = 101  # Mosquitto's own; stretching adds nothing to a random password

Json = dict[str, Any]


@dataclass(frozen=True)
class Account:
    name: str
    publishes: tuple[str, ...]
    reads: tuple[str, ...]

    def role(self) -> Json:
        rules = [("publishClientSend", topic) for topic in self.publishes]
        rules += [(kind, topic) for topic in self.reads for kind in ("subscribePattern", "publishClientReceive")]
        return {"rolename": self.name, "acls": [{"acltype": kind, "topic": to, "allow": True} for kind, to in rules]}

    def client(self) -> Json:
        return {"username": self.name, "roles": [{"rolename": self.name}]}


ADMINISTRATOR_ACCOUNT = Account(ADMINISTRATOR, (CONTROL,), (f"{CONTROL}/response", "$SYS/#"))
INGEST_ACCOUNT = Account(INGEST, (f"{TOPIC_ROOT}/+/down/#",), (f"{TOPIC_ROOT}/+/up/#",))


def gateway_account(gateway: str) -> Account:
    if not is_id(gateway):
        raise UserError(f"a gateway's id must be {ID_RULE}, but got {gateway!r}")
    if gateway.startswith(RESERVED):
        raise UserError(f"ids that start with {RESERVED!r} are kept for Heartward's own services; choose another")
    return Account(gateway, (f"{TOPIC_ROOT}/{gateway}/up/#",), (f"{TOPIC_ROOT}/{gateway}/down/#",))


def first_accounts(administrator_password: str) -> str:
    """The plugin's file for a new broker: everything is denied, and there is one account that can make others."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", administrator_password.encode(), salt, HASH_ROUNDS)
    hashed = {"password": base64.b64encode(digest).decode(), "salt": base64.b64encode(salt).decode()}
    denied = dict.fromkeys(("publishClientSend", "publishClientReceive", "subscribe"), False)
    return json.dumps(
        {
            "defaultACLAccess": denied | {"unsubscribe": True},
            "clients": [ADMINISTRATOR_ACCOUNT.client() | hashed | {"iterations": HASH_ROUNDS}],
            "roles": [ADMINISTRATOR_ACCOUNT.role()],
        }
    )


class Session:
    """One connection for a command, which fails at once where a service would wait."""

    def __init__(self, settings: MqttSettings) -> None:
        self.where = f"the MQTT broker at {settings.host}:{settings.port}"
        self._settings = settings
        self._client = paho.Client(CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        self._verdicts: list[ReasonCode] = []
        self._messages: list[bytes] = []
        self._client.on_connect = lambda _, __, ___, reason, ____: self._verdicts.append(reason)
        self._client.on_subscribe = lambda _, __, ___, reasons, ____: self._verdicts.extend(reasons)
        self._client.on_message = lambda _, __, message: self._messages.append(bytes(message.payload))

    def __enter__(self) -> "Session":
        settings = self._settings
        self._client.username_pw_set(settings.user, settings.password)
        if settings.tls:
            self._client.tls_set_context(tls_context(settings.ca_file))
        try:
            self._client.connect(settings.host, settings.port)
        except ssl.SSLCertVerificationError as error:
            raise UserError(f"cannot trust {self.where}; check --mqtt-ca-file ({error.verify_message})") from error
        except OSError as error:
            raise UserError(f"cannot reach {self.where}; check that it runs, and --mqtt-url ({error})") from error
        try:
            self._await_verdict("the connection; check the user and password in --mqtt-url")
        except UserError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._client.disconnect()

    def subscribe(self, topic: str) -> None:
        self._client.subscribe(topic)
        self._await_verdict(f"a subscription to {topic}; this needs the broker's administrator in --mqtt-url")

    def ask(self, topic: str, question: bytes, is_answer: Callable[[bytes], bool], if_silent: str) -> bytes:
        self._messages.clear()
        self._client.publish(topic, question, qos=1)
        self._wait(lambda: any(map(is_answer, self._messages)), if_silent)
        return next(filter(is_answer, self._messages))

    def _await_verdict(self, refused: str) -> None:
        self._wait(lambda: bool(self._verdicts), "check the port, and whether it needs mqtts://")
        if (verdict := self._verdicts.pop()).is_failure:
            raise UserError(f"{self.where} refused {refused} ({verdict})")

    def _wait(self, done: Callable[[], bool], advice: str) -> None:
        deadline = time.monotonic() + ANSWER_WITHIN_S
        while not done():
            broken = self._client.loop(0.1) != paho.MQTT_ERR_SUCCESS
            if not done() and (broken or time.monotonic() > deadline):
                raise UserError(f"{self.where} did not answer; {advice}")


class Accounts:
    def __init__(self, session: Session) -> None:
        self._session = session
        session.subscribe(f"{CONTROL}/response")

    def gateways(self) -> list[str]:
        names = self._order("listClients", {})["clients"]
        return sorted(name for name in names if not name.startswith(RESERVED))

    def exists(self, name: str) -> bool:
        return bool(self._order("getClient", {"username": name}, tolerate="Client not found"))

    def put(self, account: Account, password: str) -> None:
        """Makes the account, or gives it this password. Whoever is connected with it must log in again."""
        self._order("createRole", account.role(), tolerate="Role already exists")
        if self.exists(account.name):
            self._order("setClientPassword", {"username": account.name, "password": password})
        else:
            self._order("createClient", account.client() | {"password": password})

    def remove(self, name: str) -> None:
        """Also drops its connection."""
        self._order("deleteClient", {"username": name})
        self._order("deleteRole", {"rolename": name}, tolerate="Role not found")

    def _order(self, command: str, details: Json, tolerate: str = "") -> Json:
        mark = secrets.token_hex(8)  # every administrator sees every answer
        question = json.dumps({"commands": [{"command": command, "correlationData": mark, **details}]})
        advice = "this needs Mosquitto with its dynamic security plugin, and that plugin's administrator"
        answer = self._session.ask(CONTROL, question.encode(), lambda message: mark.encode() in message, advice)
        response = json.loads(answer)["responses"][0]
        if response.get("error", tolerate) != tolerate:
            raise UserError(f"{self._session.where} refused {command}: {response['error']}")
        data: Json = response.get("data", {})
        return data


@contextlib.contextmanager
def accounts(settings: MqttSettings) -> Iterator[Accounts]:
    with Session(settings) as session:
        yield Accounts(session)
