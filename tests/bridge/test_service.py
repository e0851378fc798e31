"""The whole bridge on pseudo-terminals, in real time."""

import contextlib
import itertools
import os
import time

import numpy as np
import pytest

from heartward.bridge import service
from heartward.bridge.config import BridgeConfig, PortConfig
from heartward.messages.encoding import decode, encode
from heartward.messages.gateway import Channel, GatewayStatus
from heartward.radio.sensors.sensor import SensorSettings
from heartward.simulation import nodes, radios
from heartward.simulation.cast import Cast, Role, system_cast
from heartward.simulation.patients import SyntheticBody
from heartward.simulation.ward import SimulatedWard
from tests.bridge.harness import Server, running, until
from tests.radio.test_cyfi import ROW


@pytest.fixture(autouse=True)
def frequent_statuses(monkeypatch):
    monkeypatch.setattr(service, "STATUS_EVERY_S", 0.2)


def cast_of(*receivers):
    worn = [node for receiver in receivers for node in receiver.nodes]
    return Cast([Role(f"p{number}", "", [node]) for number, node in enumerate(worn)], receivers)


def node_of(kind, number=1, **settings):
    return kind(SyntheticBody(seed=number), number, SensorSettings(**settings))


@pytest.fixture
def play(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(cast=None, server=None, change=lambda config: None):
            ward, server = stack.enter_context(SimulatedWard(cast=cast, keep_sent=True)), server or Server()
            config = ward.bridge_config("demo", tmp_path / "spool.db")
            config.tick_s = 0.05
            change(config)
            stack.enter_context(running(config, server))
            ward.start()
            return ward, server

        yield start


def all_arrive(ward, server, device):
    ward.pause()
    signal = "pleth" if ward.nodes[device].sensor_name == "nonin" else "ecg"
    return until(lambda: np.array_equal(server.counts(device, signal), ward.sent(device)))


def test_every_sample_of_the_demo_ward_arrives(play):
    ward, server = play()
    (ecg, oximeter), *_, (rate_only,) = (patient.devices for patient in ward.patients)
    until(lambda: ward.played_s > 2 and server.values(rate_only, "heart_rate"))
    assert all(all_arrive(ward, server, device) for device in ward.nodes if device != rate_only)
    assert server.values(oximeter, "spo2")[0] in (96, 97, 98)
    assert server.values(rate_only, "heart_rate")[0] == pytest.approx(70, abs=4)
    node = server.node(ecg)
    assert (node.sensor, node.battery_v, node.battery, node.parent) == ("system-e", 3.0, "ok", "coordinator")
    assert [(port.alive, port.problem) for port in server.statuses[-1].ports] == [(True, "")] * 4
    assert not decode(server.will[1], GatewayStatus).online


def test_a_sniffer_a_cable_and_an_escaping_xbee(play):
    ward, server = play(
        cast_of(
            radios.Sniffer([node_of(nodes.SystemENode, 1)]),
            radios.NoninCable([node_of(nodes.NoninNode, 2)]),
            radios.XBeeCoordinator([node_of(nodes.SystemBNode, 3)], escaped=True),
        )
    )
    until(lambda: ward.played_s > 1)
    assert all(all_arrive(ward, server, device) for device in ward.nodes)


def test_commands_reach_a_node_on_each_link(play):
    ward, server = play(
        cast_of(
            radios.XBeeCoordinator([node_of(nodes.SystemENode, 1)]),
            radios.ZnpCoordinator([node_of(nodes.NativeNode, 2)]),
            radios.Trf6900Receiver([node_of(nodes.SystemCNode, 3)]),
        )
    )

    def confirmed(name, **arguments):
        commands = [server.command(name, device, **arguments) for device in ward.nodes]
        return all(server.result(command).state == "confirmed" for command in commands)

    assert confirmed("text", text="Bitte ruhig, 5 µV")
    assert [node.texts for node in ward.nodes.values()] == [["Bitte ruhig, 5 µV"]] * 3
    until(lambda: all(map(server.waveforms, ward.nodes)))
    assert confirmed("sampling", fs=500, bits=9)
    for device, node in ward.nodes.items():
        first, *_, last = until(lambda: (got := server.waveforms(device))[-1].fs == 500 and got)  # noqa: B023
        assert (first.fs, last.scale, last.zero) == (250, node.sensor.mv_per_count, node.sensor.zero)
    assert confirmed("stop")
    assert not any(node.running for node in ward.nodes.values())
    until(lambda: all(server.node(device).stopped for device in ward.nodes))
    assert confirmed("start")
    assert all(node.running for node in ward.nodes.values())
    assert confirmed("shut_down")
    assert not any(node.powered for node in ward.nodes.values())


def test_a_command_waits_for_a_sleeping_node_and_is_done_once(play):
    ward, server = play(system_cast("system-e", 1))
    ((device, node),) = ward.nodes.items()
    node.awake = False
    brief, patient = server.command("text", device, 1, text="gone"), server.command("text", device, text="kept")
    assert (server.result(brief).state, server.result(brief).detail) == ("expired", "the node is asleep")
    node.awake = True
    assert server.result(patient).state == "confirmed"
    server.states.clear()
    server.say(Channel.COMMANDS, encode(patient))
    assert (server.result(patient).state, node.texts) == ("confirmed", ["kept"])


def test_commands_that_cannot_be_done_fail_with_the_reason(play):
    ward, server = play(system_cast("system-e", 1))
    (device,) = ward.nodes
    server.say(Channel.COMMANDS, b"not a command")
    for command, words in [
        (server.command("interval", device, seconds=5), "and not interval"),
        (server.command("sampling", device, fs=5), "fs: must be"),
        (server.command("fetch", device, start_us=1, end_us=2), "keeps none"),
        (server.command("period", seconds=60), "no nodes take turns"),
        (server.command("permit_join", seconds=9, port="attic"), "there is no port attic"),
    ]:
        assert server.result(command).state == "failed"
        assert words in server.result(command).detail


@pytest.mark.parametrize("system", ["system-e", "heartward", "system-d"])
def test_unbinding_and_binding(play, system):
    ward, server = play(system_cast(system, 1))
    ((device, node),) = ward.nodes.items()
    until(lambda: server.node(device))
    assert server.result(server.command("unbind", device=device)).state == "confirmed"
    assert (node.joined, server.node(device)) == (False, None)
    bound = server.result(server.command("bind", seconds=20))
    assert (bound.state, bound.detail, node.joined) == ("confirmed", device, True)
    assert server.result(server.command("permit_join", seconds=0)).state == "confirmed"


def test_nodes_take_turns_and_the_silence_is_announced(play):
    def quick(config):
        config.ports[0].turn_s, config.ports[0].period_s = 1, 3

    ward, server = play(system_cast("system-a", 2), change=quick)
    first, second = ward.nodes.values()
    for running_now in [(True, False), (False, True), (False, False), (True, False)]:
        until(lambda: all(map(server.node, ward.nodes)) and (first.running, second.running) == running_now)  # noqa: B023
    announced = {node.device for status in server.statuses for node in status.nodes if node.silent_until_us}
    assert announced == ward.nodes.keys()
    assert "need 2 s" in server.result(server.command("period", seconds=1)).detail
    assert server.result(server.command("period", seconds=0)).state == "confirmed"
    until(lambda: first.running and second.running and all(map(server.waveforms, ward.nodes)))


def test_a_flat_battery_is_reported_before_the_node_is_shut_down(play, monkeypatch):
    monkeypatch.setattr(service, "SHUT_DOWN_AFTER_US", 500_000)
    monkeypatch.setattr(nodes, "BATTERY_EVERY_S", 0.1)
    ward, server = play(system_cast("system-e", 1), Server(connected=False))
    ((device, node),) = ward.nodes.items()
    node.battery_v = 2.2
    until(lambda: ward.played_s > 1.5)
    assert node.powered
    server.connected = True
    until(lambda: not node.powered)
    assert (server.node(device).battery, server.node(device).stopped) == ("flat", False)


def test_what_was_spooled_under_a_wrong_clock_leaves_with_the_right_time(play):
    ward, server = play(system_cast("system-e", 1), Server(connected=False, clock_ahead_s=1e8))
    (device,) = ward.nodes
    until(lambda: ward.played_s > 4)
    server.connected = True
    until(lambda: ward.played_s > 4.5)
    assert all_arrive(ward, server, device)
    assert {channel for channel, _ in server.uplinks} == {Channel.LIVE, Channel.BACKLOG}
    assert all(abs(each.start_us - server.now_us()) < 60e6 for each in server.waveforms(device))
    assert server.statuses[-1].clock_error_s == pytest.approx(-1e8, abs=2)


def sample_times_us(waveforms):
    return [t for w in waveforms for t in np.linspace(w.start_us, w.end_us, len(w.counts) // 2, endpoint=False)]


def test_a_restart_keeps_the_spool_the_rate_and_the_order_of_time(tmp_path):
    with SimulatedWard(cast=system_cast("system-e", 1)) as ward:
        (device,) = ward.nodes
        config, before, after = ward.bridge_config("demo", tmp_path / "spool.db"), Server(confirming=False), Server()
        ward.start()
        with running(config, before):
            before.result(before.command("sampling", device, fs=400))
            until(lambda: any(each.fs == 400 for each in before.waveforms(device)))
        old = before.waveforms(device)
        with running(config, after):
            until(lambda: any(each.start_us == old[0].start_us for each in after.waveforms(device)))
            until(lambda: after.waveforms(device)[-1].end_us > old[-1].end_us + 500_000)
    new, kept = after.waveforms(device), len(before.counts(device))
    # The backlog joins waveforms, so it is their samples that are compared.
    assert np.array_equal(after.counts(device)[:kept], before.counts(device))
    assert sample_times_us(new)[:kept] == pytest.approx(sample_times_us(old), rel=0, abs=500)
    assert all(later.start_us >= earlier.end_us for earlier, later in itertools.pairwise(new))
    assert new[-1].fs == 400


def test_unplugging_and_replugging(tmp_path):
    path, server = tmp_path / "radio", Server()
    with running(BridgeConfig("demo", str(tmp_path / "spool.db"), [PortConfig(str(path))], tick_s=0.05), server):
        until(lambda: server.statuses and "plug the radio in" in server.statuses[-1].ports[0].problem)
        for serial in (1, 2):
            with SimulatedWard(cast=system_cast("system-e", 1, serial)) as ward:
                path.symlink_to(ward.terminals[0].path)
                ward.start()
                until(lambda: server.waveforms(*ward.nodes) and server.statuses[-1].ports[0].alive)
                path.unlink()
            until(lambda: not server.statuses[-1].ports[0].alive)


def test_a_wrong_escape_mode_is_named(play):
    def plain(config):
        config.ports[0].link = type(config.ports[0].link)()

    _, server = play(cast_of(radios.XBeeCoordinator([node_of(nodes.SystemENode)], escaped=True)), change=plain)
    until(lambda: server.statuses and "set escaped = true" in server.statuses[-1].ports[0].problem)


def test_a_babbling_node_does_not_starve_the_others(play):
    class Babbler(nodes.SystemENode):
        def emit(self):
            return [payload[:-4] + bytes([n, 0, 0xB8, 0x0B]) for payload in super().emit() for n in range(40)]

    ward, server = play(cast_of(radios.XBeeCoordinator([node_of(Babbler, 1), node_of(nodes.SystemENode, 2)])))
    babbler, quiet = ward.nodes
    until(lambda: ward.played_s > 2)
    assert all_arrive(ward, server, quiet)
    assert server.waveforms(babbler)[-1].end_us < server.now_us() + 4_000_000
    assert len(server.values(babbler, "battery")) < 200
    assert "are dropped" in server.statuses[-1].ports[0].problem


def test_a_log_is_read_from_its_start_followed_and_not_repeated(tmp_path):
    def row(clock, bpm):
        return (ROW.replace("01:09:10", clock)[:-2] + f"{bpm:02X}\r\n").encode("utf-16-le")

    log, device, server = tmp_path / "console.log", "8819ddc34222-01", Server()
    log.write_bytes(row("12:59:50", 60) + row("01:00:10", 61))
    os.utime(log, (time.time() - 600,) * 2)
    config = BridgeConfig("demo", str(tmp_path / "spool.db"), [PortConfig(str(log), "cyfi-log")], tick_s=0.05)
    with running(config, server):
        until(lambda: server.values(device, "heart_rate") == [60, 61])
        with log.open("ab") as file:
            file.write(row("01:10:10", 62))
        until(lambda: server.values(device, "heart_rate") == [60, 61, 62])
    (backlog, past), (live, _) = server.uplinks
    assert (backlog, live) == (Channel.BACKLOG, Channel.LIVE)
    assert [log.stat().st_mtime - each.time_us / 1e6 for each in past.measurements] == pytest.approx([620, 600], abs=5)
    with running(config, server):
        count = len(server.statuses)
        until(lambda: len(server.statuses) > count + 2)
        log.write_bytes(b"")
        until(lambda: len(server.statuses) > count + 6)
        log.write_bytes(row("01:10:30", 63))
        until(lambda: 63 in server.values(device, "heart_rate"))
    assert server.values(device, "heart_rate") == [60, 61, 62, 63]


def test_an_old_report_is_not_live_because_the_log_went_on_with_empty_fetches(tmp_path):
    empty = ROW.replace("00\t01\t13\t01:09:10", "FF\t00\t00\t01:19:10")[:-2]
    log, server = tmp_path / "console.log", Server()
    log.write_text(f"{ROW}\n{empty}\n")
    config = BridgeConfig("demo", str(tmp_path / "spool.db"), [PortConfig(str(log), "cyfi-log")], tick_s=0.05)
    with running(config, server):
        until(lambda: server.uplinks)
    ((channel, uplink),) = server.uplinks
    assert channel == Channel.BACKLOG
    assert log.stat().st_mtime - uplink.measurements[0].time_us / 1e6 == pytest.approx(600, abs=5)
