import contextlib
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
import wfdb
from click.testing import CliRunner

from heartward.cli.analyze import command
from tests.support.signals import ecg_counts

MV = ecg_counts(40, arrest_at_s=30) / 200


def write(path, *columns, header="ECG"):
    path.parent.mkdir(exist_ok=True)
    table = np.column_stack([np.arange(len(columns[0])) / 250, *columns])
    np.savetxt(path, table, "%.3f", ",", header=f"time,{header}", comments="")
    return path


def analyze(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def test_the_contract(tmp_path):
    assert analyze(write(tmp_path / "a.b.csv", MV), "--out", tmp_path / "new" / "out", "--report").exit_code == 0
    stem = tmp_path / "new" / "out" / "a.b"
    assert sorted(path.name for path in stem.parent.iterdir()) == ["a.b.html", "a.b.hwa", "a.b.json", "a.b.pdf"]
    result = json.loads((stem.parent / "a.b.json").read_text())
    assert result["fs"] == 250
    times = [beat["t"] for beat in result["beats"]]
    np.testing.assert_allclose(times[-30:], 0.3 + np.arange(6, 36) * 60 / 72, atol=0.05)
    assert {beat["label"] for beat in result["beats"]} <= set("NSVFQ")
    (asystole,) = (episode for episode in result["episodes"] if episode["kind"] == "asystole")
    assert 29 < asystole["start"] < asystole["raised"] < 37
    assert asystole["end"] is None
    marks = wfdb.rdann(str(stem), "hwa")
    np.testing.assert_allclose(marks.sample[np.isin(marks.symbol, list("NSVFQ"))] / marks.fs, times, atol=0.003)
    assert "Asystole: 1 episode" in (stem.parent / "a.b.html").read_text()


@pytest.mark.parametrize("chunk", [0.013, 7, 1e9])
def test_the_chunk_changes_nothing(recordings, tmp_path, chunk):
    path = recordings / "alarms2015" / "a103l_2min.hea"
    assert "(II, V, PLETH)" in analyze(path, "--out", tmp_path / "a").stdout
    analyze(path, "--out", tmp_path / "b", "--chunk", chunk)
    assert (tmp_path / "a" / "a103l_2min.json").read_text() == (tmp_path / "b" / "a103l_2min.json").read_text()


def test_bad_files_get_a_line_each_and_the_others_are_done(tmp_path):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "noise.edf").write_bytes(np.random.default_rng(0).bytes(5000))
    bad = {
        tmp_path / "absent.hea": "No such file",
        tmp_path / "empty.csv": "empty",
        tmp_path / "noise.edf": "EDF",
        write(tmp_path / "short.csv", MV[:100]): "too short",
        write(tmp_path / "infinite.csv", np.append(MV, np.inf)): "infinite",
        write(tmp_path / "micro.csv", MV * 1000): "--units",
    }
    result = analyze(*bad, write(tmp_path / "good.csv", MV), "--out", tmp_path / "out")
    assert result.exit_code == 2
    for line, (path, cause) in zip(result.stderr.splitlines(), bad.items(), strict=True):
        assert str(path) in line
        assert cause in line
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"good.json", "good.hwa"}


def test_inputs_with_one_stem_keep_their_own_results(tmp_path):
    names = ["a/r.csv", "b/r.csv", "b/r-2.csv"]
    paths = [write(tmp_path / name, MV[: 2500 * n]) for n, name in enumerate(names, 1)]
    assert analyze(*paths, paths[0], "--out", tmp_path / "out").exit_code == 0
    last = {path.stem: json.loads(path.read_text())["beats"][-1]["t"] for path in (tmp_path / "out").glob("*.json")}
    assert last == pytest.approx({"r": 10, "r-3": 20, "r-2": 30}, abs=2.5)


def test_lead_picks_one_signal_and_no_beats_is_said(tmp_path):
    path = write(tmp_path / "r.csv", np.zeros(len(MV)), MV, header="I,II")
    flat, live = (analyze(path, "--out", tmp_path, "--lead", lead) for lead in (0, 1))
    assert "no beats were found in I" in flat.stderr
    assert "(II)" in live.stdout
    assert not live.stderr


def test_a_published_method(tmp_path):
    path = write(tmp_path / "r.csv", MV[:7500])
    assert analyze(path, "--out", tmp_path, "--method", "d").exit_code == 0
    assert len(json.loads((tmp_path / "r.json").read_text())["beats"]) == pytest.approx(36, abs=3)
    assert "must be one of heartward" in analyze(path, "--out", tmp_path, "--method", "z").stderr


def test_a_terminal_shows_progress_and_the_status_reaches_the_shell(tmp_path):
    arguments = ["analyze", write(tmp_path / "r.csv", MV), tmp_path / "absent.csv", "--out", tmp_path]
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    shown = b""
    with subprocess.Popen([sys.executable, "-m", "heartward", *arguments], stderr=terminal, env=environment) as run:
        os.close(terminal)
        with contextlib.suppress(OSError), os.fdopen(screen, "rb", buffering=0) as output:
            while more := output.read(4096):
                shown += more
    assert run.returncode == 2
    assert b"100%" in shown
