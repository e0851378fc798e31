"""The report on a recording."""

import numpy as np

from heartward.recordings import Kind, Recording
from heartward.recordings.analysis import Analysis, read_leads
from heartward.reports.compose import compose
from heartward.reports.model import Report
from heartward.reports.source import Clock, Ecg, Source


def recording_report(recording: Recording, analysis: Analysis) -> Report:
    fs, names = analysis.fs, [lead.name for lead in analysis.leads]
    duration_s = analysis.leads[0].samples / fs

    def ecg(start: float, end: float) -> Ecg:
        return Ecg(names, fs, read_leads(recording, analysis.leads, round(start * fs), round(end * fs)))

    spo2 = recording.each_second(signal) if (signal := recording.first(Kind.SPO2)) else np.empty((0, 2))
    source = Source(
        subject=recording.path.name,
        details=[("Leads", f"{', '.join(names)} at {fs:.6g} Hz")],
        clock=Clock(recording.start, duration_s),
        recorded=[(0.0, duration_s)],
        beats=analysis.beats,
        episodes=analysis.episodes,
        spo2=spo2[spo2[:, 0] < duration_s],
        ecg=ecg,
    )
    return compose(source)
