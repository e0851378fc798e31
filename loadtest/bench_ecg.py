"""The CPU time of the whole analysis, beside three detectors that only find beats; and of the worker's shape."""

import platform
import re
import time
from collections.abc import Callable

import neurokit2
import numba
import numpy as np
from numpy.typing import NDArray
from scipy.signal import resample_poly
from sleepecg.heartbeats import detect_heartbeats
from wfdb.processing import xqrs_detect

from heartward.ecg import Analyzer, state
from heartward.ecg.bank import BLOCK, Bank
from heartward.ecg.vectors import dense_layer
from training import corpus

RECORDS = ("mitdb/100", "mitdb/119", "mitdb/203")  # plain; many V beats; noisy, with AF
FS = 360
PATIENTS = 5000
LIVE_FS = 250
TICKS_A_SECOND = 10
WARM_S, MEASURED_S = 12, 10

Signal = NDArray[np.float64]


def _ours(ecg: Signal) -> None:
    analyzer = Analyzer(FS)
    analyzer.push(ecg)
    analyzer.finish()


def _cpu_s(work: Callable[[Signal], object], signals: list[Signal], repeats: int) -> float:
    """The best of some tries for each signal, after a short one that loads and compiles."""
    work(signals[0][: 20 * FS])

    def once(ecg: Signal) -> float:
        start = time.process_time()
        work(ecg)
        return time.process_time() - start

    return sum(min(once(ecg) for _ in range(repeats)) for ecg in signals)


def _live(ecg: NDArray[np.float32]) -> float:
    """The share of a core that all the patients take. They start at different times, as real ones do."""
    bank, rng, count = Bank(), np.random.default_rng(0), LIVE_FS // TICKS_A_SECOND
    blocks = np.zeros(PATIENTS, BLOCK)
    blocks["slot"] = [bank.open(LIVE_FS) for _ in range(PATIENTS)]
    blocks["offset"], blocks["count"] = np.arange(PATIENTS) * count, count
    places = rng.integers(len(ecg) - (WARM_S + MEASURED_S) * LIVE_FS, size=(PATIENTS, 1)) + np.arange(count)
    joined_s = rng.integers(LIVE_FS, size=PATIENTS) / LIVE_FS
    costs = []
    for tick in range((WARM_S + MEASURED_S) * TICKS_A_SECOND):
        blocks["start_s"] = joined_s + tick / TICKS_A_SECOND
        samples = ecg[places + tick * count].ravel()
        start = time.process_time()
        bank.push(blocks, samples)
        costs.append(time.process_time() - start)
    return sum(costs[WARM_S * TICKS_A_SECOND :]) / MEASURED_S


def _vector_instructions() -> str:
    add_product = dense_layer(4, 32)
    compiled = numba.njit(lambda x, weights, y: add_product(x, weights, y))
    compiled(*(np.zeros(shape, np.float32) for shape in [(4, 96), (96, 32), (4, 32)]))
    found = re.search(r"(vfmadd\d+ps|mulps|fmla)\s.*?([xyz]mm|\.4s)", compiled.inspect_asm(compiled.signatures[0]))
    return f"{found[1]} on {found[2]}" if found else "none"


def main() -> None:
    signals = [corpus.load(name).ecg[:, 0].astype(np.float64) for name in RECORDS]
    samples = sum(map(len, signals))
    short = [ecg[: len(ecg) // 6] for ecg in signals]
    costs = {
        "Heartward, the whole analysis": _cpu_s(_ours, signals, 7),
        "SleepECG": _cpu_s(lambda ecg: detect_heartbeats(ecg, FS), signals, 7),
        "NeuroKit2": _cpu_s(lambda ecg: neurokit2.ecg_peaks(neurokit2.ecg_clean(ecg, FS), FS), signals, 2),
        "XQRS": 6 * _cpu_s(lambda ecg: xqrs_detect(ecg, FS, verbose=False), short, 1),
    }
    print(f"| One lead at {FS} Hz | ns a sample | Against SleepECG |\n|---|---|---|")
    for name, cpu_s in costs.items():
        print(f"| {name} | {1e9 * cpu_s / samples:.0f} | {cpu_s / costs['SleepECG']:.2f} |")
    share = _live(resample_poly(np.concatenate(signals), LIVE_FS, FS).astype(np.float32))
    print(f"\n| {PATIENTS:,} patients, one lead at {LIVE_FS} Hz, 100 ms a call | |\n|---|---|")
    print(f"| CPU time of a call | {1000 * share / TICKS_A_SECOND:.1f} ms, or {share:.0%} of a core |")
    print(
        f"| State | {state.LEAD.itemsize / 1000:.0f} KB a lead and {state.PATIENT.itemsize / 1000:.0f} KB a patient |"
    )
    print(f"| Vector instructions in the network | {_vector_instructions()} ({platform.machine()}) |")


if __name__ == "__main__":
    main()
