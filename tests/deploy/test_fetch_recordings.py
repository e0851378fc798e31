import functools
import hashlib
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import wfdb
from click.testing import CliRunner

from deploy import fetch_recordings
from deploy.servers import free_port
from heartward.recordings import open_recording


class Mirror:
    def __init__(self, root):
        self.root, self.requests = root, []

    def publish(self, database, files):
        for name, content in files.items():
            (self.root / database / name).parent.mkdir(parents=True, exist_ok=True)
            (self.root / database / name).write_bytes(content)
        sums = "".join(f"{hashlib.sha256(content).hexdigest()} {name}\n" for name, content in files.items())
        (self.root / database / "SHA256SUMS.txt").write_text(sums)

    def publish_records(self, database, records, extensions=("hea", "dat", "atr", "qrs", "xws")):
        files = {
            f"{record}.{extension}": f"{record}{extension}".encode() for record in records for extension in extensions
        }
        self.publish(database, files | {"RECORDS": "\n".join(records).encode()})


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    monkeypatch.setattr(fetch_recordings, "RETRY_S", 0)
    mirror = Mirror(tmp_path / "mirror")

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            mirror.requests.append(self.path)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=mirror.root)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        mirror.url = f"http://127.0.0.1:{server.server_port}"
        yield mirror
        server.shutdown()


def fetch(source, folder, *names):
    return CliRunner().invoke(fetch_recordings.main, [str(folder), *names, "--source", source])


def names(folder):
    return sorted(file.name for file in folder.iterdir())


def test_each_database_has_the_files_that_the_tests_read(mirror, tmp_path, recordings):
    def records(name):
        return [file.stem for file in (recordings / name).glob("*.hea")]

    for name in ("mitdb", "vfdb", "afdb", "nstdb"):
        mirror.publish_records(f"{name}/1.0.0", records(name))
    mirror.publish_records(
        "svdb/1.0.0", [str(number) for number in (*range(800, 813), *range(820, 830), *range(840, 895))]
    )
    tables = [f"bidmc_{number:02}_{part}.csv" for number in range(1, 7) for part in ("Signals", "Numerics", "Breaths")]
    mirror.publish("bidmc/1.0.0", {f"bidmc_csv/{table}": b"x" for table in tables})

    wanted = ["afdb", "bidmc", "mitdb", "nstdb", "svdb", "vfdb"]
    assert fetch(mirror.url, tmp_path / "data", *wanted).exit_code == 0

    assert names(tmp_path / "data") == wanted
    for name in wanted:
        assert names(tmp_path / "data" / name) == [file for file in names(recordings / name) if file != "LICENSE"]
    assert (tmp_path / "data/mitdb/100.dat").read_bytes() == b"100dat"


def test_every_second_alarm_is_cut_to_the_two_minutes_before_it(mirror, tmp_path):
    counts = np.random.default_rng(1).integers(-3000, 3000, (82_500, 2)).astype("<i2")
    counts[50_000, 0] = -32768
    files = {"training/RECORDS": b"a103l\na104s\nv100s\n"}
    for name in ("a103l", "a104s", "v100s"):
        lines = [
            f"{name}.mat 16+24 {gain} 16 0 0 0 0 {signal}" for gain, signal in (("7247/mV", "II"), ("9/NU", "PLETH"))
        ]
        files[f"training/{name}.hea"] = "\n".join([f"{name} 2 250 82500", *lines, "#Asystole", "#False alarm"]).encode()
        files[f"training/{name}.mat"] = bytes(24) + counts.tobytes()
    mirror.publish("challenge-2015/1.0.0", files)

    assert fetch(mirror.url, tmp_path / "data", "alarms2015").exit_code == 0

    folder = tmp_path / "data/alarms2015"
    assert names(folder) == ["a103l_2min.dat", "a103l_2min.hea", "v100s_2min.dat", "v100s_2min.hea"]
    record = wfdb.rdrecord(str(folder / "a103l_2min"), physical=False)
    assert np.array_equal(record.d_signal, counts[45_000:75_000])
    assert (record.comments, record.adc_gain) == (["Asystole", "False alarm"], [7247, 9])
    with open_recording(folder / "a103l_2min.hea") as recording:
        assert recording.duration_s == 120


def test_a_damaged_download_is_refused_and_the_next_run_carries_on(mirror, tmp_path):
    mirror.publish_records("vfdb/1.0.0", ["418", "419"])
    (mirror.root / "vfdb/1.0.0/419.atr").write_bytes(b"damaged")

    failed = fetch(mirror.url, tmp_path, "vfdb")
    assert failed.exit_code == 1
    assert "419.atr: its checksum is wrong" in failed.output
    assert not (tmp_path / "vfdb").exists()

    mirror.publish_records("vfdb/1.0.0", ["418", "419"])
    mirror.requests.clear()
    assert fetch(mirror.url, tmp_path, "vfdb").exit_code == 0
    assert [path.rpartition("/")[2] for path in mirror.requests] == ["SHA256SUMS.txt", "RECORDS", "419.atr"]

    mirror.requests.clear()
    assert fetch(mirror.url, tmp_path, "vfdb").exit_code == 0
    assert mirror.requests == []


def test_a_wrong_or_absent_server_is_named(mirror, tmp_path):
    assert "mitdb/1.0.0/RECORDS is not on the server" in fetch(mirror.url, tmp_path, "mitdb").output
    mirror.publish("mitdb/1.0.0", {"RECORDS": b"<html>Log in to this network</html>"})
    assert "is not a list of records" in fetch(mirror.url, tmp_path, "mitdb").output
    assert "cannot fetch http://127.0.0.1" in fetch(f"http://127.0.0.1:{free_port()}", tmp_path, "mitdb").output
