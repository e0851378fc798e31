import time

import pytest

from heartward.alarms.watchdog import Device
from heartward.alerting.intake import Intake
from heartward.alerting.lookout import Lookout
from heartward.alerting.settings import AlertingSettings
from heartward.messages.encoding import encode
from heartward.messages.findings import Findings
from heartward.messages.pipeline import Topic
from heartward.runtime.clock import now_us
from heartward.transport.ports import Record
from tests.support.alarms import report


@pytest.mark.parametrize(
    ("patient", "sensor", "heard_s", "missed"),
    [
        ("p1", "system-b", 2, False),
        ("p1", "heartward", 2, False),
        ("p1", "system-b", 30, True),
        ("p1", "nonin", 2, True),
        ("p2", "system-b", 2, True),
    ],
)
def test_a_standby_ecg_device_is_not_missed_while_it_is_heard_and_its_patient_is_analysed(
    patient, sensor, heard_s, missed, monkeypatch
):
    intake = Intake(None, None)
    lookout = Lookout(AlertingSettings(), None, intake, None)
    intake._judge(Record(Topic.FINDINGS, 0, encode(Findings(False, now_us(), [report(now_us(), device="first")], []))))
    second = Device("second", "g1", patient, 999, heard_s, None, False, None, "ok", sensor)
    assert bool(lookout._unseen([second])) == missed
    later = time.monotonic() + 21
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert lookout._unseen([second]) == {"second"}
