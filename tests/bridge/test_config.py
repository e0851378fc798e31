from pathlib import Path

import pytest

from heartward.bridge.config import as_toml, load_config
from heartward.errors import UserError

ROOT = Path(__file__).parents[2]
LEAST = 'gateway = "g"\nspool = "spool.db"\n[[ports]]\npath = "/dev/ttyUSB0"\n'


def test_the_shipped_example_loads_and_can_be_written_again(tmp_path):
    config = load_config(ROOT / "deploy" / "gateway" / "bridge.toml")
    assert [(port.name, port.sensor) for port in config.ports] == [("xbee", "system-e"), ("bed-7-oximeter", "nonin")]
    (tmp_path / "again.toml").write_text(as_toml(config))
    assert load_config(tmp_path / "again.toml") == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "b.toml").write_bytes(f"# Zimmer für zwei\n{LEAST}".replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "b.toml").spool == str(tmp_path / "spool.db")


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('radio = "lora"', "radio must be one of xbee"),
        ("bud = 9600", "unknown field `bud`"),
        ('baud = "fast"', r"ports\[0\].baud"),
        ("devices.fs = 5", r"ports\[0\].devices.fs"),
        ("devices.mv_per_count = 0", "cannot be 0"),
        ('[[ports]]\npath = "/dev/ttyUSB1"', "give each a name"),
        ('[devices.a1]\nsensor = "x"', "sensor must be one of"),
        ("= 3", "line 5"),
        ("x = " + "[" * 5000, "recursion"),
    ],
)
def test_a_mistake_is_named(tmp_path, more, words):
    (tmp_path / "b.toml").write_text(LEAST + more)
    with pytest.raises(UserError, match=f"b.toml: .*{words}"):
        load_config(tmp_path / "b.toml")
