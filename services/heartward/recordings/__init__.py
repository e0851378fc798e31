"""Recordings in files: WFDB, EDF and CSV."""

from heartward.recordings.opening import open_recording
from heartward.recordings.recording import Recording
from heartward.recordings.signals import MAX_DAYS, BadRecording, Kind, Signal

__all__ = ["MAX_DAYS", "BadRecording", "Kind", "Recording", "Signal", "open_recording"]
