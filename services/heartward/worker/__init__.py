"""Finds beats, rhythms and conditions in the readings."""
