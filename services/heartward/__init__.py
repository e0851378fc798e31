"""Open, many-patient heart monitoring from cheap wireless sensors."""
