"""Fits the analyser's models (`python -m training.fit`) and measures them (`python -m training.accuracy`)."""
