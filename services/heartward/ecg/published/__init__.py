"""The methods of four published monitoring systems, for comparison. They never drive live alarms."""

from heartward.ecg.published.analyzer import METHODS, PublishedAnalyzer, make_analyzer

__all__ = ["METHODS", "PublishedAnalyzer", "make_analyzer"]
