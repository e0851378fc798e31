import sys
from types import SimpleNamespace

import click
import pytest
from click.testing import CliRunner

from heartward.cli.triage_options import triage
from heartward.errors import UserError


def selector(folder, *arguments):
    made = []

    @click.command()
    @triage
    def command(make_selector):
        made.append(make_selector(SimpleNamespace(spool=folder / "spool")))

    CliRunner().invoke(command, arguments, catch_exceptions=False, standalone_mode=False)
    return made[0]


def test_triage_is_off_unless_asked_for_and_keeps_its_ecg_beside_the_spool(tmp_path):
    assert selector(tmp_path) is None
    selector(tmp_path, "--triage", "--triage-pair", "o1=d1").close()
    assert [path.name for path in tmp_path.iterdir()] == ["spool.ecg"]


@pytest.mark.parametrize(("pairs", "why"), [(["o1"], "not two device ids"), (["o1=d1", "o1=d2"], "paired twice")])
def test_a_wrong_pair_is_refused(tmp_path, pairs, why):
    with pytest.raises(click.BadParameter, match=why):
        selector(tmp_path, "--triage", *(f"--triage-pair={pair}" for pair in pairs))


def test_a_gateway_without_the_extra_is_told_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "heartward.bridge.triage.selector", None)
    with pytest.raises(UserError, match=r"heartward\[triage\]"):
        selector(tmp_path, "--triage")
