import json
import shlex

import pytest
from click.testing import CliRunner

from heartward.cli import heartward
from heartward.store.registry import Refused


@pytest.fixture
def run(database_url):
    def run(line, status=0):
        result = CliRunner().invoke(
            heartward, shlex.split(line), env={"HEARTWARD_DATABASE_URL": database_url}, catch_exceptions=False
        )
        assert result.exit_code == status, result.output
        return " ".join(result.output.split())

    return run


def test_routing_is_set_up_and_tested_from_the_command_line(run, alerting, endpoint):
    working, broken = endpoint(), endpoint(status=500)
    run(f"alarms receiver set one --channel webhook --address {working.url}/hunter2")
    run("alarms receiver set one --name 'Night team'")
    run(f"alarms receiver set two --channel slack --address {broken.url}")
    run("alarms rota set nights --time-zone Europe/Berlin --shift two=7:00-7:00 --shift two=19:00-24:00@sat-mon")
    run("alarms rota override nights one --until 2099-01-01T07:00")
    run("alarms route set ward-a --ward A --priority high --step rota:nights --step two,default")
    run("alarms facility set clinic --name Clinic --latitude 52.5 --longitude 13.4")
    assert "Night team" in (receivers := run("alarms receiver list"))
    assert "hunter2" not in receivers
    assert "nights Europe/Berlin one now" in (rotas := run("alarms rota list"))
    assert "19:00-00:00 sat,sun,mon" in rotas
    assert "rota:nights > two,default" in run("alarms route list")
    assert "Clinic 52.5 13.4" in run("alarms facility list")
    assert "Is `heartward alerting`" in run("alarms test one --wait 0", status=1)
    alerting.start()
    assert "one alarm.raised delivered 1 HTTP 200 OK" in run("alarms test rota:nights")
    answers = run("alarms test route:ward-a", status=1)
    assert "two alarm.raised failed 1 HTTP 500" in answers
    assert "default alarm.raised delivered" in answers
    assert working.webhooks("alarm.raised")[0]["summary"] == "Test alarm"
    with pytest.raises(Refused, match="target"):
        run("alarms test nobody")


def test_an_alarm_is_answered_from_the_command_line(run, alerting):
    assert "tachy medium > 100 bpm 15 s" in run("alarms limits set tachy --ward A --threshold 100")
    assert "tachy low > 100 bpm" in run("alarms limits set tachy --ward A --priority low")
    assert "tachy low > 100 bpm" in run("alarms limits list --patient p1")
    assert "tachy medium > 120 bpm" in run("alarms limits reset tachy --ward A")
    assert "brady medium < 60 bpm" in run("alarms limits preset resting-60-90")
    alerting.start()
    alerting.state("vf")
    alerting.default.wait_for()
    alarm_id = json.loads(run("alarms list --json"))["id"]
    assert f"{alarm_id} high raised" in run("alarms list --ward A")
    for line in ("pause {}", "note {} 'On my way'", "mark {} true", "acknowledge {}"):
        run(f"alarms {line.format(alarm_id)} --by nurse")
    assert "noted nurse On my way" in run(f"alarms show {alarm_id}")
    alerting.default.wait_for("alarm.acknowledged", acknowledged_by="nurse")


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--webhook", "hunter2.example"),
        ("--webhook-secret", "hunter2xy"),
        ("--time-zone", "Nowhere"),
        ("--smtp-url", "http://hunter2"),
    ],
)
def test_a_bad_setting_stops_the_start_by_name_and_is_not_repeated(run, flag, value):
    output = run(f"alerting {flag} {value}", status=2)
    assert "HEARTWARD_" + flag[2:].upper().replace("-", "_") in output
    assert "hunter2" not in output
