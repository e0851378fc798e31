"""Patients, nodes and radios that stand in for real ones."""
