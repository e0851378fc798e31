"""Runs the streaming analysis over a recording, and writes what it found."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

import msgspec
import numpy as np
from numpy.typing import NDArray

from heartward.ecg import KINDS, LABELS, Analyzer, Results
from heartward.ecg.bank import PLETH_FS_RANGE
from heartward.recordings.recording import Recording
from heartward.recordings.signals import BadRecording, Kind, Samples, Signal
from heartward.recordings.timeline import BEAT, Episode

if TYPE_CHECKING:
    from heartward.ecg.published import PublishedAnalyzer

# The file is read in blocks of about this length, whatever the length of the chunks that are analysed.
READ_S = 300.0
JSON_BATCH = 20_000

Progress = Callable[[float], object]


@dataclass(frozen=True)
class Analysis:
    fs: float
    leads: list[Signal]
    pleth: Signal | None
    beats: NDArray[np.void]
    episodes: list[Episode]


def usable_pleth(recording: Recording) -> Signal | None:
    pleth = recording.first(Kind.PLETH)
    return pleth if pleth and PLETH_FS_RANGE[0] <= pleth.fs <= PLETH_FS_RANGE[1] else None


def analyse(
    recording: Recording, chunk_s: float = READ_S, method: str | None = None, progress: Progress = lambda seconds: None
) -> Analysis:
    leads, pleth = recording.leads(), usable_pleth(recording)
    fs = leads[0].fs
    beats = [np.empty(0, BEAT)]
    episodes: dict[tuple[str, float], Episode] = {}
    try:
        analyzer = _analyzer(method, fs, len(leads), pleth.fs if pleth else None)
        done = 0
        for chunks in _blocks(recording, leads, pleth, min(chunk_s, READ_S)):
            found = []
            for ecg, wave in chunks:
                results = analyzer.push(ecg, wave)
                done += len(ecg)
                if len(results.beats) or len(results.changes):
                    found.append(_take(results, episodes))
            beats.append(np.concatenate([beats[0], *found]))
            progress(done / fs)
        beats.append(_take(analyzer.finish(), episodes))
    except ValueError as error:
        raise BadRecording(f"{recording.path}: {error}") from error
    ordered = sorted(episodes.values(), key=lambda episode: (episode.start, episode.kind))
    return Analysis(fs, leads, pleth, np.concatenate(beats), ordered)


def _analyzer(method: str | None, fs: float, leads: int, pleth_fs: float | None) -> "Analyzer | PublishedAnalyzer":
    if method is None:
        return Analyzer(fs, leads, pleth_fs)
    from heartward.ecg.published import make_analyzer  # slow to import

    return make_analyzer(method, fs, leads, pleth_fs)


def read_leads(recording: Recording, leads: list[Signal], first: int, last: int) -> Samples:
    """One column a lead. An infinite value is refused, with its place."""
    ecg = np.column_stack([recording.read(lead, first, last) for lead in leads])
    if np.isinf(ecg).any():
        row, column = np.argwhere(np.isinf(ecg))[0]
        raise BadRecording(
            f"{recording.path}: {leads[column].name!r} has an infinite value at {(first + row) / leads[0].fs:.3f} s; "
            "write NaN for a missing sample"
        )
    return ecg


def _blocks(
    recording: Recording, leads: list[Signal], pleth: Signal | None, chunk_s: float
) -> Iterator[Iterator[tuple[Samples, Samples | None]]]:
    fs, total = leads[0].fs, leads[0].samples
    chunk = max(1, round(chunk_s * fs))
    block = chunk * max(1, round(READ_S * fs) // chunk)

    def in_pleth(sample: int) -> int:
        return math.ceil(sample * pleth.fs / fs) if pleth else 0

    def chunks(first: int, last: int) -> Iterator[tuple[Samples, Samples | None]]:
        ecg, origin = read_leads(recording, leads, first, last), in_pleth(first)
        wave = recording.read(pleth, origin, in_pleth(last)) if pleth else None
        if wave is not None:
            wave = np.where(np.isinf(wave), np.float32("nan"), wave)
        for start in range(first, last, chunk):
            own = None if wave is None else wave[in_pleth(start) - origin : in_pleth(start + chunk) - origin]
            yield ecg[start - first : start - first + chunk], own

    return (chunks(first, min(first + block, total)) for first in range(0, total, block))


def _take(results: Results, episodes: dict[tuple[str, float], Episode]) -> NDArray[np.void]:
    for kind, start, raised, end in results.changes[["kind", "start", "raised", "end"]].tolist():
        episode = episodes.setdefault(
            (KINDS[kind], start), Episode(KINDS[kind], round(start, 3), round(raised, 3), None)
        )
        episode.end = None if math.isnan(end) else round(end, 3)
    beats = np.empty(len(results.beats), BEAT)
    for name in ("t", "rr_s"):
        beats[name] = results.beats[name]
    beats["label"] = np.frombuffer(LABELS.encode(), "S1")[results.beats["label"]]
    return beats


def write_json(analysis: Analysis, file: IO[bytes]) -> None:
    """The beats go out in batches, since a month of them as Python objects would take a gigabyte."""
    head = {"fs": float(analysis.fs), "leads": [lead.name for lead in analysis.leads]}
    file.write(msgspec.json.encode(head)[:-1] + b',\n"beats":[')
    for first in range(0, len(analysis.beats), JSON_BATCH):
        batch = analysis.beats[first : first + JSON_BATCH][["t", "label"]].tolist()
        file.write(b"," * bool(first) + b",".join(b'\n{"t":%.3f,"label":"%s"}' % beat for beat in batch))
    episodes = b",".join(b"\n" + msgspec.json.encode(episode) for episode in analysis.episodes)
    file.write(b'],\n"episodes":[' + episodes + b"]}\n")
