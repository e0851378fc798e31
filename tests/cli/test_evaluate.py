import json
import shutil
import subprocess
import sys

import pytest


def evaluate(*arguments):
    command = [sys.executable, "-m", "heartward", "evaluate", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture
def folder(recordings, tmp_path):
    for name in ("mitdb/100", "mitdb/102", "mitdb/106", "nstdb/bw"):
        for path in recordings.glob(f"{name}.*"):
            shutil.copyfile(path, tmp_path / path.name)
    return tmp_path


def test_a_folder_is_scored_by_record_and_in_total(folder):
    done = evaluate(folder, "--lead", 0, "--json")
    assert done.returncode == 0
    report = json.loads(done.stdout)
    assert list(report["records"]) == ["100", "106"]
    total = report["total"]["qrs"]
    assert total["hit"] + total["missed"] == 1902 + 1696  # the annotated beats after five minutes
    assert total["f1"] > 99.8
    assert done.stderr.splitlines() == [
        "102 is left out: it is paced (see --paced)",
        "bw is left out: it has no bw.atr",
    ]


def test_a_bad_record_is_named_and_the_others_are_still_scored(folder):
    (folder / "100.dat").write_bytes((folder / "100.dat").read_bytes()[:5000])
    (folder / "102.atr").write_bytes(b"\x01\x02\x03")
    done = evaluate(folder)
    assert done.returncode == 2
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["Record", "106", "Total", "F1"]
    assert "100.dat" in done.stderr
    assert "102.atr cannot be read" in done.stderr


def test_an_empty_folder_is_an_error(tmp_path):
    done = evaluate(tmp_path)
    assert done.returncode == 2
    assert "neither a WFDB record nor a folder" in done.stderr
