import json

import pytest
from click.testing import CliRunner

from heartward.cli.radio_sim import command
from heartward.errors import UserError

SMALL = ["--runs", "3", "--gap-ms", "5", "--retries", "1", "--turn-s", "1", "--sample-rate", "1000"]


def run(*arguments):
    return CliRunner().invoke(command, arguments, catch_exceptions=False).stdout


def test_pmac_delivers_urgent_packets_more_surely_and_sooner_in_the_published_experiment():
    results = json.loads(run("--json", "--retries", "0"))
    bmac, pmac = results["bmac"], results["pmac"]
    assert pmac["urgent_delivered_ci95"][0] > 0.97
    assert bmac["urgent_delivered_ci95"][1] < 0.85
    assert pmac["urgent_delay_ms_ci95"][1] < bmac["urgent_delay_ms_ci95"][0]
    assert len(results["cases"]) == 8
    assert results["turns"]["watched"] == 0.2


def test_the_seed_alone_decides_the_results():
    first, again, other = (json.loads(run("--json", "--seed", seed, *SMALL))["cases"] for seed in "112")
    assert first == again != other


def test_it_prints_a_table_and_draws_plots(tmp_path):
    text = run("--out", str(tmp_path), "--rate", "25", *SMALL)
    assert "| pMAC " in text
    assert "turns in a tree" in text
    assert [path.read_bytes()[1:4] for path in tmp_path.iterdir()] == [b"PNG", b"PNG"]


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        ("--nodes 0", "nobody to send"),
        ("--nodes 251", "limit of 250"),
        ("--gap-ms -1", "negative"),
        ("--gap-ms nan", "a gap must be"),
        ("--retries -1", "0 to 7 retries"),
        ("--rate 200", "more traffic than the channel carries"),
        ("--rate 0", "above 0"),
        ("--samples 1 --sample-rate 500", "more traffic than the channel carries"),
        ("--samples 100", "a frame holds"),
        ("--routers 6", "1 to 5 routers"),
        ("--loss 1", "share"),
        ("--runs 1", "at least 2 runs"),
        ("--runs 1000000", "size limit"),
        ("--nodes 250", "size limit"),
        ("--burst 1" + "0" * 400, "size limit"),
    ],
)
def test_impossible_settings_are_refused_with_the_reason(arguments, why):
    with pytest.raises(UserError, match=why):
        run(*arguments.split())
