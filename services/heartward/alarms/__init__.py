"""When to alarm, how an alarm lives, and whom it calls. No I/O and no clock: the time is always an argument."""
