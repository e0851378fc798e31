"""The bridge's one TOML file."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from heartward.errors import UserError
from heartward.messages.names import ID_RULE, is_id
from heartward.radio.link import LinkSettings
from heartward.radio.links import RADIOS
from heartward.radio.sensors import SENSORS
from heartward.radio.sensors.sensor import SensorSettings

MAX_FILE_BYTES = 1_000_000


class PortConfig(Struct, forbid_unknown_fields=True, omit_defaults=True):
    path: str
    radio: str = "xbee"
    name: str = ""  # by default the radio's. It is part of a device's id where the radio has no addresses.
    sensor: str = ""  # by default the one that is usual on this radio
    baud: Annotated[int, Meta(ge=300, le=4_000_000)] | None = None
    capture: str | None = None
    turn_s: Annotated[float, Meta(ge=1, le=3600)] = 15.0
    period_s: Annotated[float, Meta(ge=0, le=86_400)] | None = None
    link: LinkSettings = LinkSettings()
    devices: SensorSettings = SensorSettings()  # for every device on this port

    def __post_init__(self) -> None:
        if self.radio not in RADIOS:
            raise ValueError(f"radio must be one of {', '.join(RADIOS)}, but is {self.radio!r}")
        self.name = self.name or self.radio
        self.sensor = self.devices.sensor or self.sensor or RADIOS[self.radio].usual_sensor
        _check_sensor(self.sensor)
        if not is_id(self.name):
            raise ValueError(f"name must be {ID_RULE}")


class MqttConfig(Struct, forbid_unknown_fields=True, omit_defaults=True):
    url: str = "mqtt://localhost:1883"
    ca_file: str | None = None


class BridgeConfig(Struct, forbid_unknown_fields=True, omit_defaults=True):
    gateway: str
    spool: str
    ports: Annotated[list[PortConfig], Meta(min_length=1, max_length=64)]
    spool_limit_mb: Annotated[float, Meta(ge=1, le=1_000_000)] = 1024.0
    tick_s: Annotated[float, Meta(ge=0.05, le=2)] = 0.25
    mqtt: MqttConfig = msgspec.field(default_factory=MqttConfig)
    devices: dict[str, SensorSettings] = {}

    def __post_init__(self) -> None:
        if not is_id(self.gateway):
            raise ValueError(f"gateway must be {ID_RULE}")
        for field in ("name", "path"):
            values = [getattr(port, field) for port in self.ports]
            if repeated := [value for value in values if values.count(value) > 1]:
                raise ValueError(f"two ports have the {field} {repeated[0]!r}; give each a {field} of its own")
        for device, settings in self.devices.items():
            if not is_id(device):
                raise ValueError(f"the device id {device!r} must be {ID_RULE}")
            if settings.sensor is not None:
                _check_sensor(settings.sensor)


def _check_sensor(name: str) -> None:
    if name not in SENSORS:
        raise ValueError(f"sensor must be one of {', '.join(SENSORS)}, but is {name!r}")


def load_config(path: Path) -> BridgeConfig:
    """Relative paths in the file start at its folder."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
        if len(raw) > MAX_FILE_BYTES:
            raise ValueError(f"it is over the limit of {MAX_FILE_BYTES} bytes")
        config = msgspec.convert({"spool": "spool.db"} | tomllib.loads(_text(raw)), BridgeConfig)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, msgspec.ValidationError, RecursionError) as error:
        raise UserError(f"{path}: {str(error).replace('`$.', '`')}") from error

    def beside(name: str) -> str:
        return str(path.parent / Path(name).expanduser())

    config.spool = beside(config.spool)
    config.mqtt.ca_file = config.mqtt.ca_file and beside(config.mqtt.ca_file)
    if config.mqtt.url.startswith("file:"):
        config.mqtt.url = "file:" + beside(config.mqtt.url.removeprefix("file:"))
    for port in config.ports:
        port.path, port.capture = beside(port.path), port.capture and beside(port.capture)
    return config


def _text(raw: bytes) -> str:
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def as_toml(config: BridgeConfig) -> str:
    return _table(msgspec.to_builtins(config), "")


def _table(values: dict[str, Any], prefix: str) -> str:
    plain, nested = "", ""
    for key, value in values.items():
        name = json.dumps(key) if "." in key else key
        if isinstance(value, list):
            nested += "".join(f"\n[[{prefix}{name}]]\n{_table(item, f'{prefix}{name}.')}" for item in value)
        elif isinstance(value, dict):
            nested += f"\n[{prefix}{name}]\n{_table(value, f'{prefix}{name}.')}" if value else ""
        else:
            plain += f"{name} = {json.dumps(value, ensure_ascii=False)}\n"
    return plain + nested
