import json

import pytest
from click.testing import CliRunner

from heartward.cli.energy import command
from heartward.errors import UserError
from heartward.simulation.patients import Arrest, SyntheticBody
from heartward.simulation.planning.battery import compare_modes
from heartward.simulation.planning.energy import Duty, EnergyModel, published_figures
from heartward.simulation.planning.experiments import Network, Turns


def run(*arguments):
    return CliRunner().invoke(command, arguments, catch_exceptions=False).stdout


def test_joules_and_days_follow_from_the_currents():
    duty = Duty(cpu_active=1, sensor=0, receive=0.5)
    assert duty.joules_per_hour == pytest.approx(3 * (8.0 + 7.03 / 2) / 1000 * 3600)
    assert duty.days(240 * (8.0 + 7.03 / 2)) == pytest.approx(10)


def test_three_published_figures_are_met_and_the_fourth_does_not_add_up():
    errors = {published: modelled / published - 1 for _, published, modelled in published_figures()}
    assert [published for published, error in errors.items() if abs(error) > 0.05] == [130.8]


def test_a_crowded_channel_costs_more():
    lone, crowded = (EnergyModel(Network(nodes=nodes, retries=2)).streaming() for nodes in (1, 10))
    assert crowded.receive > 1.2 * lone.receive
    assert crowded.transmit > lone.transmit


def test_triage_costs_what_the_patient_needs():
    def triage(body):
        return {mode.name: mode for mode in compare_modes(body, 100, Network(), Turns(turn_s=1), 0.34)}["triage"]

    healthy, ill = triage(SyntheticBody()), triage(SyntheticBody(arrest=Arrest("vf", 50, 100)))
    assert healthy.ecg_sent == 0
    assert 0.55 < ill.ecg_sent < 0.7
    assert 0 < healthy.duty.transmit < ill.duty.transmit / 3


def test_the_command_compares_the_modes_on_a_recording(recordings, tmp_path):
    figures = json.loads(run(str(recordings / "mitdb" / "115.hea"), "--json", "--out", str(tmp_path)))
    days = [figures[mode]["days"] for mode in ("streaming_always_on", "streaming", "triage", "turns")]
    assert days == sorted(days)
    assert figures["turns"]["ecg_sent"] == 0.2
    assert (tmp_path / "battery.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        ("--battery-mah 0", "more than 0 mAh"),
        ("--battery-mah nan", "more than 0 mAh"),
        ("--nodes 0", "nobody to send"),
        ("--nodes 100", "more traffic than the channel carries"),
        ("--cpu-active 2", "share from 0 to 1"),
        ("--turn-s -1", "a turn must last"),
        ("nowhere.hea", "nowhere.hea"),
    ],
)
def test_impossible_settings_are_refused_with_the_reason(arguments, why):
    with pytest.raises(UserError, match=why):
        run(*arguments.split())
