"""Runs beside the patient: serial bytes to timestamped readings, spooled to disk and published; commands go down."""
