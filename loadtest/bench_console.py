"""From a sample to the central station's screen, and the cost of watching: `python -m loadtest.bench_console`."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import Page

from heartward.simulation import nodes, radios
from heartward.simulation.cast import NODES_ON_A_PORT, Cast, Role
from heartward.simulation.patients import SyntheticBody
from heartward.simulation.ward import SimulatedWard
from loadtest.browser import chromium, serve
from loadtest.processes import Processes

PATIENTS = 16
LISTED_PATIENTS = 1000
SETTLE_S, MEASURE_S = 8, 20

# In every frame, for every tile: the age of the newest ECG sample that has come, and of the newest that is drawn.
# The bridge dates samples by this machine's clock, which is the browser's too.
WATCH = """async seconds => {
    const {LivePatient} = await import("/static/js/signal/live.js");
    const [head, arrived, drawn] = [LivePatient.prototype.head, [], []];
    LivePatient.prototype.head = function () {
        const [time, newest] = [head.call(this), this.runs.ecg.at(-1).end];
        arrived.push(Date.now() - newest);
        drawn.push(Date.now() - Math.min(time, newest));
        return time;
    };
    await new Promise(resolve => setTimeout(resolve, 1000 * seconds));
    return [arrived, drawn];
}"""


def ward_cast() -> Cast:
    bodies = {number: SyntheticBody(60 + 2 * number, seed=number) for number in range(1, PATIENTS + 1)}
    roles = [
        Role(f"p{number}", "", [nodes.SystemENode(body, 2 * number), nodes.NoninNode(body, 2 * number + 1)])
        for number, body in bodies.items()
    ]
    worn = [node for role in roles for node in role.nodes]
    firsts = range(0, len(worn), NODES_ON_A_PORT)
    return Cast(roles, [radios.XBeeCoordinator(worn[first : first + NODES_ON_A_PORT]) for first in firsts])


def spread(milliseconds: list[float]) -> str:
    return "median {:.0f} ms, p99 {:.0f} ms".format(*np.percentile(milliseconds, [50, 99]))


def answer_times(page: Page, url: str) -> list[float]:
    times = []
    for _ in range(50):
        began = time.perf_counter()
        if not page.request.get(url).ok:
            raise RuntimeError(f"{url} failed")
        times.append(1000 * (time.perf_counter() - began))
    return times


def measure(page: Page, ward: SimulatedWard, server: psutil.Process, link: str) -> dict[str, str]:
    url = link.partition("/login/")[0]
    page.request.get(link)
    for patient in ward.patients:
        page.request.post(f"{url}/api/patients", data={"id": patient.id}, fail_on_status_code=True)
        for device in patient.devices:
            page.request.post(f"{url}/api/patients/{patient.id}/devices", data={"device": device})
    ward.start()
    time.sleep(SETTLE_S / 2)
    unwatched = server.cpu_percent(SETTLE_S)

    page.goto(url)
    page.wait_for_timeout(1000 * SETTLE_S)
    server.cpu_percent()
    arrived, drawn = page.evaluate(WATCH, MEASURE_S)
    watched = server.cpu_percent()
    page.goto("about:blank")

    began = time.perf_counter()
    rows = "\n".join(["id,ward,bed", *(f"listed-{n},Ward {n % 20},{n}" for n in range(LISTED_PATIENTS))])
    page.request.post(f"{url}/api/patient-lists", data=rows, fail_on_status_code=True)
    import_s = time.perf_counter() - began
    return {
        f"Sample to screen, {PATIENTS} patients with ECG and pleth": spread(drawn),
        "The same if each piece were drawn as it came, with no smooth sweep": spread(arrived),
        "Frames a second, at 1920×1080 with no GPU": f"{len(drawn) / PATIENTS / MEASURE_S:.0f}",
        "CPU of `heartward serve`, unwatched and with one station": f"{unwatched:.0f}% and {watched:.0f}% of a core",
        f"Importing {LISTED_PATIENTS:,} patients from CSV": f"{import_s:.1f} s",
        "With those: the alarm poll": spread(answer_times(page, f"{url}/api/station")),
        "With those: a list of 100 patients": spread(answer_times(page, f"{url}/api/patients?limit=100")),
    }


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        SimulatedWard(cast=ward_cast()) as ward,
        Processes(Path(folder)) as processes,
        chromium() as browser,
    ):
        server, link = serve(processes, ward, Path(folder))
        try:
            page = browser.new_page(viewport={"width": 1920, "height": 1080})
            figures = measure(page, ward, psutil.Process(server.pid), link)
        finally:
            server.stop()
    print("| Measure | Result |\n|---|---|")
    for name, figure in figures.items():
        print(f"| {name} | {figure} |")


if __name__ == "__main__":
    main()
