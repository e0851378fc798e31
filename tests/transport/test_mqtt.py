import subprocess

from deploy.servers import free_port
from heartward.transport.addresses import MqttSettings
from heartward.transport.mqtt import MqttLink
from loadtest.processes import wait_for


def test_a_link_outlives_a_broker_restart_and_a_failing_handler(mosquitto):
    heard = []

    def deliver(delivery):
        heard.append(delivery.payload)
        raise RuntimeError("a bug in the handler")

    link = MqttLink(mosquitto.settings, "test")
    link.start(["echo"], deliver)
    try:
        for payload in (b"before", b"after"):
            wait_for(lambda: link.publish("echo", payload) and payload in heard, "the echo")  # noqa: B023
            mosquitto.kill()
            wait_for(lambda: not link.connected, "the loss to be noticed")
            assert not link.publish("echo", b"lost")
            mosquitto.start()
    finally:
        link.stop()
    assert set(heard) == {b"before", b"after"}


def test_what_was_not_acknowledged_comes_again(mosquitto):
    def session(expected):
        heard, link = [], MqttLink(mosquitto.settings, "test", keep_session=True)
        link.start(["in", "echo"], heard.append)
        wait_for(lambda: link.publish("echo", b"") and any(each.topic == "echo" for each in heard), "the subscription")
        for payload in expected:
            subprocess.run(
                ["mosquitto_pub", "-p", str(mosquitto.port), "-q", "1", "-t", "in", "-m", payload], check=True
            )
        wait_for(lambda: any(each.payload == b"second" for each in heard), "the messages")
        messages = [each for each in heard if each.topic == "in"]
        messages[0].acknowledge()
        link.stop()
        return [each.payload for each in messages]

    assert session(["first", "second"]) == [b"first", b"second"]
    assert session([]) == [b"second"]


def test_an_absent_broker_is_named_with_its_cause():
    link = MqttLink(MqttSettings("127.0.0.1", free_port()), "test")
    link.start([], print)
    try:
        assert wait_for(lambda: "refused" in link.problem, "the refusal")
    finally:
        link.stop()
