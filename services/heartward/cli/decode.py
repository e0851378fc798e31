"""`heartward decode`"""

import os
import sys
from collections.abc import Iterable
from typing import Any, BinaryIO

import click
import msgspec

from heartward.errors import UserError
from heartward.radio.capture import CaptureDecoder
from heartward.radio.ieee802154 import Ieee802154
from heartward.radio.link import LinkSettings
from heartward.radio.links import RADIOS
from heartward.radio.sensors import SENSORS
from heartward.radio.sensors.sensor import SensorSettings
from heartward.radio.xbee import looks_escaped

READ_BYTES = 65_536
# The hub's answers mean nothing without the questions, which a capture does not hold.
READABLE = [name for name in RADIOS if name != "cyfi"]


@click.command()
@click.argument("file", type=click.File("rb"))
@click.option("--radio", type=click.Choice(READABLE), required=True)
@click.option("--sensor", type=click.Choice(list(SENSORS)), help="[default: recognised from each device's payloads]")
@click.option("--escaped/--unescaped", default=None, help="XBee API mode 2 or 1. [default: recognised]")
@click.option("--bits", type=click.IntRange(8, 15), help="The samples' resolution, if it is not the sensor's usual.")
@click.option("--big-endian", is_flag=True, help="Samples have their high byte first.")
@click.option("--ignore-fcs", is_flag=True, help="The sniffer puts its own data where the checksum belongs.")
@click.option("--no-aps", is_flag=True, help="Payloads follow the ZigBee network header directly.")
def command(
    file: BinaryIO,
    radio: str,
    sensor: str | None,
    escaped: bool | None,
    bits: int | None,
    big_endian: bool,
    **link: Any,
) -> None:
    """Print the readings in a capture as JSON Lines. FILE may be - for standard input."""
    first = data = file.read(READ_BYTES)
    if radio == "xbee" and escaped is None:
        escaped = looks_escaped(first)
    reader = RADIOS[radio](LinkSettings(escaped=bool(escaped), big_endian=big_endian, **link))
    swapped = big_endian and radio != "trf6900"  # that link puts the bytes in order itself
    decoder = CaptureDecoder(reader, SensorSettings(sensor, bits=bits, big_endian=swapped or None), nameless=radio)
    size = 0
    try:
        while data:
            size += len(data)
            _print(decoder.feed(data))
            data = file.read(READ_BYTES)
        _print(decoder.finish())
    except BrokenPipeError:  # as under `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return
    _summarise(decoder, getattr(file, "name", "-"), size, first)


def _print(records: Iterable[dict[str, Any]]) -> None:
    sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(list(records)))
    sys.stdout.buffer.flush()


def _summarise(decoder: CaptureDecoder, name: str, size: int, first: bytes) -> None:
    radio, tally = decoder.radio, decoder.radio.tally
    if isinstance(radio, Ieee802154) and not radio.is_capture:
        raise UserError(f"{name}: {radio.problem or 'it is neither pcap nor pcapng'}")
    notes = [f"{tally.frames} frames; {tally.corrupt} corrupt stretches, of {tally.skipped_bytes} bytes, were skipped"]
    if decoder.refused:
        notes.append(f"{decoder.refused} payloads were skipped, the last for {decoder.refusal}")
    if radio.problem:
        notes.append(radio.problem)
    if size and (not tally.frames or tally.skipped_bytes > size / 3):
        notes.append(f"much of it makes no sense; {radio.hint(first)}")
    for note in notes:
        click.echo(f"{name}: {note}", err=True)
