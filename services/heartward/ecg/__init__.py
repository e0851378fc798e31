"""Streaming ECG analysis: samples in, beats and episodes out. It needs numpy and numba alone."""

from heartward.ecg.analyzer import Analyzer, Results
from heartward.ecg.results import KINDS, LABELS

__all__ = ["KINDS", "LABELS", "Analyzer", "Results"]
