"""Triage: analyse at the edge, keep everything there, and send ECG only where somebody should look at it.

Only `selector` needs numba, so the rest is imported by a gateway that merely relays for nodes that triage.
"""
