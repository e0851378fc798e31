"""From many patients' timestamped waveforms to their reports. The worker, triage and imports all use this."""
