"""What must hold for any bytes at all.

`python -m tests.radio.fuzz TARGET -max_total_time=60` drives it with atheris.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    import atheris
    import numpy  # noqa: F401  (not worth instrumenting)

with atheris.instrument_imports(include=["heartward"]) if __name__ == "__main__" else contextlib.nullcontext():
    from heartward.bridge.device import Device, Memory
    from heartward.bridge.selection import Batch
    from heartward.messages.checks import measurement_problem, waveform_problem
    from heartward.messages.encoding import BadMessage, decode, encode
    from heartward.messages.gateway import Uplink
    from heartward.messages.json_readings import parse_json
    from heartward.radio.capture import CaptureDecoder
    from heartward.radio.link import LinkSettings
    from heartward.radio.links import RADIOS
    from heartward.radio.sensors.sensor import SensorSettings
    from heartward.simulation import nodes, radios
    from heartward.simulation.patients import SyntheticBody
    from tests.radio.feeding import feed, pcap, pcapng

NOW_US = 1_800_000_000_000_000
JSON = b'{"device":"d","time":1799999990,"measurements":{"spo2":97,"posture":"x"},"waveforms":[{"signal":"ecg","fs":250,"values":[[1,null],null]}]}'  # noqa: E501


def link(name, data):
    """The first byte chooses the settings, and where the input is cut."""
    choice, data = (data or b"\0")[0], data[1:]
    settings = LinkSettings(escaped=bool(choice & 1), big_endian=bool(choice & 1), ignore_fcs=bool(choice & 2))
    pieces = [data[at : at + 1 + choice // 4] for at in range(0, len(data), 1 + choice // 4)]
    if name == "cyfi":
        radio = RADIOS[name](settings)
        radio.send(1, "01", b"x")
        radio.permit_join(2, 5)
        for step, piece in enumerate(pieces):
            radio.poll(step / 20)
            radio.receive(piece)
        return
    if name != "nonin":
        assert feed(RADIOS[name](settings), pieces) == feed(RADIOS[name](settings), [data])
    decoder = CaptureDecoder(RADIOS[name](settings), SensorSettings(), name)
    for record in [*decoder.feed(data), *decoder.finish()]:
        assert record["values"]


def sensor(name, data):
    """Payloads, each after its length and a pause. What leaves the bridge must be what the server accepts."""
    device, batch, now_us = Device("d", Memory("p", "a", SensorSettings(sensor=name)), 0), Batch(), NOW_US
    while len(data) > 2:
        now_us += data[1] ** 3
        device.receive(data[2 : 2 + data[0]], now_us)
        if data[1] % 2:
            device.take(batch, now_us)
        data = data[2 + data[0] :]
    device.take(batch, now_us, final=True)
    device.status(now_us, 0)
    accepted(batch.waveforms, batch.measurements)
    ends = {}
    for waveform in batch.waveforms:
        assert waveform.start_us >= ends.get(waveform.signal, 0), "time ran backwards"
        ends[waveform.signal] = waveform.end_us


def json(_, data):
    try:
        readings = parse_json(data, NOW_US)
    except BadMessage:
        return
    accepted(*readings)


def accepted(waveforms, measurements):
    uplink = decode(encode(Uplink(1, 1, waveforms, measurements)), Uplink)
    problems = [*map(waveform_problem, uplink.waveforms), *map(measurement_problem, uplink.measurements)]
    assert not any(problems), problems


TARGETS = {f"link-{name}": (link, name) for name in RADIOS}
TARGETS |= {f"sensor-{name}": (sensor, name) for name in nodes.NODES} | {"json": (json, "")}


def run(target, data):
    check, name = TARGETS[target]
    check(name, data)


def seeds(target):
    """Good input, to start from."""
    check, name = TARGETS[target]
    if check is json:
        return [JSON]
    kind = nodes.NODES[name if check is sensor else RADIOS[name].usual_sensor]
    node = kind(SyntheticBody(), 1)
    node.running = True
    if check is sensor:
        return [b"".join(bytes([len(payload), 45]) + payload for _ in range(12) for payload in node.emit())]
    if name == "cyfi-log":
        return [b"\0" + b"0x04B4\t0xF115\t8819DDC34222\t01\t00\t00\t01\t13\t01:09:10\t34\r\n" * 2]
    if name == "cyfi":
        return [b"\xfc" + b"".join((bytes([7, 1, 0x80 + code, 0, 1, 9, 60]).ljust(64) * 2) for code in (1, 2, 1, 5))]
    simulators = (radios.XBeeCoordinator, radios.ZnpCoordinator, radios.Sniffer, radios.Trf6900Receiver)
    radio = next((each for each in simulators if each.name == name), radios.NoninCable)([node])
    asking = RADIOS[name](LinkSettings())
    asking.probe()
    radio.hear(b"".join(asking.outgoing))
    radio.advance(0.35)
    found = [bytes(radio.output)]
    if name == "ieee802154":
        frames = [radio.frame(node, bytes([1, 1, 1, 126]))]
        found += [pcapng(frames), pcap([frames[0][:-2]], 230), pcap([b"\0\0\x04\0" + frames[0]], 283)]
    return [b"\x02" + data for data in found]


def main():
    target, *options = sys.argv[1:]
    with tempfile.TemporaryDirectory() as corpus:
        for number, data in enumerate(seeds(target)):
            (Path(corpus) / str(number)).write_bytes(data)
        atheris.Setup([sys.argv[0], corpus, "-max_len=1024", "-timeout=10", *options], lambda data: run(target, data))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
