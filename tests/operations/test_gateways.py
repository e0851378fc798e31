"""Gateways' credentials, on a real Mosquitto with the deployment's own configuration."""

import dataclasses

import pytest
from click.testing import CliRunner

from deploy.servers import free_port
from heartward.cli.gateway import command
from heartward.errors import UserError
from heartward.operations import broker as broker_module
from heartward.operations.__main__ import steps
from heartward.operations.broker import Session
from heartward.transport.addresses import MqttSettings


def run(url, *arguments):
    return CliRunner().invoke(command, [*arguments, "--mqtt-url", url], catch_exceptions=False).stdout


@pytest.fixture
def gateway(secured_broker):
    return lambda *arguments: run(secured_broker.url_of("admin"), *arguments)


@pytest.fixture
def add(gateway, secured_broker, secret_folders):
    def add(*arguments):
        url = gateway("add", *arguments, "--gateway-broker", f"mqtts://127.0.0.1:{secured_broker.tls_port}")
        return MqttSettings.from_url(url.strip(), secret_folders / "admin/authority.crt")

    return add


@pytest.fixture
def ingest(secured_broker, secret_folders, mqtt_client):
    arguments = ["broker", str(secret_folders / "admin"), "--mqtt-url", secured_broker.url_of("admin")]
    for _ in range(2):  # as at a second start
        CliRunner().invoke(steps, arguments, catch_exceptions=False)
    client = mqtt_client(MqttSettings.from_url(secured_broker.url_of("ingest")), "heartward-ingest")
    assert client.may_subscribe("heartward/v1/+/up/#")
    return client


def test_a_gateway_uses_its_own_topics_and_no_others(add, ingest, mqtt_client):
    ward, home = mqtt_client(add("ward")), mqtt_client(add("home"))

    for topic in ("heartward/v1/home/up/live", "heartward/v1/ward/down/commands", "$CONTROL/dynamic-security/v1", "x"):
        assert not ward.may_publish(topic), topic
    for topic in ("#", "heartward/v1/+/down/#", "heartward/v1/home/down/#", "heartward/v1/home/up/live", "$SYS/#"):
        assert not ward.may_subscribe(topic), topic

    assert ward.may_publish("heartward/v1/ward/up/live")
    assert ingest.messages.get(timeout=30) == "heartward/v1/ward/up/live"
    assert ward.may_subscribe("heartward/v1/ward/down/receipts")
    assert home.may_subscribe("heartward/v1/home/down/#")
    for name, client in (("home", home), ("ward", ward)):
        assert ingest.may_publish(f"heartward/v1/{name}/down/receipts")
        assert client.messages.get(timeout=30) == f"heartward/v1/{name}/down/receipts"
    assert not ingest.may_publish("heartward/v1/ward/up/live")


def test_a_gateway_that_takes_another_client_id_evicts_nobody(add, ingest, mqtt_client):
    home, ward = mqtt_client(add("home"), "home"), add("ward")
    for taken in ("heartward-ingest", "home"):
        assert mqtt_client(ward, taken).let_in

    assert home.may_publish("heartward/v1/home/up/live")
    assert ingest.messages.get(timeout=30) == "heartward/v1/home/up/live"


def test_nobody_gets_in_without_the_password_or_trusts_the_broker_without_its_authority(add, mqtt_client):
    ward = add("ward")
    assert not mqtt_client(dataclasses.replace(ward, password="guess")).let_in
    assert not mqtt_client(dataclasses.replace(ward, user=None, password=None)).let_in
    with pytest.raises(UserError, match="cannot trust"), Session(dataclasses.replace(ward, ca_file=None)):
        pass
    with pytest.raises(UserError, match="mqtts://"), Session(dataclasses.replace(ward, tls=False)):
        pass


def test_revoking_disconnects_at_once_and_outlasts_a_crash(add, gateway, secured_broker, mqtt_client):
    ward, home = add("ward"), add("home")
    connected, bystander, pid = mqtt_client(ward), mqtt_client(home), secured_broker.pid
    assert gateway("list") == "home\nward\n"

    gateway("revoke", "ward")

    connected.disconnections.get(timeout=30)
    assert not mqtt_client(ward).let_in
    assert bystander.may_publish("heartward/v1/home/up/live")
    assert secured_broker.pid == pid
    secured_broker.kill()
    secured_broker.start()
    assert gateway("list") == "home\n"
    assert (mqtt_client(ward).let_in, mqtt_client(home).let_in) == (False, True)


def test_a_password_is_replaced_only_on_request(add, mqtt_client):
    old = add("ward")
    connected = mqtt_client(old)
    with pytest.raises(UserError, match="exists; --replace"):
        add("ward")
    assert connected.may_publish("heartward/v1/ward/up/live")

    new = add("ward", "--replace")

    connected.disconnections.get(timeout=30)
    assert not mqtt_client(old).let_in
    assert mqtt_client(new).may_publish("heartward/v1/ward/up/live")


def test_ids_that_would_widen_access_or_touch_a_service_are_refused(gateway):
    for action in ("add", "revoke"):
        for name in ("+", "#", "a/b", "", "x" * 65):
            with pytest.raises(UserError, match="must be 1 to 64"):
                gateway(action, name)
        with pytest.raises(UserError, match="own services"):
            gateway(action, "heartward-admin")
    with pytest.raises(UserError, match="there is no gateway ward"):
        gateway("revoke", "ward")
    assert gateway("list") == ""


def test_the_wrong_broker_or_account_is_explained(secured_broker, ingest, mosquitto, monkeypatch):
    with pytest.raises(UserError, match="needs the broker's administrator"):
        run(secured_broker.url_of("ingest"), "list")
    with pytest.raises(UserError, match="check the user and password"):
        run(secured_broker.url, "list")
    with pytest.raises(UserError, match="cannot reach"):
        run(f"mqtt://127.0.0.1:{free_port()}", "list")
    monkeypatch.setattr(broker_module, "ANSWER_WITHIN_S", 2)
    with pytest.raises(UserError, match="dynamic security plugin"):
        run(mosquitto.url, "list")
