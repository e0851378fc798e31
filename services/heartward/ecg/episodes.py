"""Which episodes hold, and the rows that tell of each change."""

import numpy as np

from heartward.ecg.compiled import Record, kernel
from heartward.ecg.results import KINDS

FIELDS = [
    ("holds", "u1", len(KINDS)),
    ("starts", "f8", len(KINDS)),
    ("raised", "f8", len(KINDS)),
    ("ends", "f8", len(KINDS)),
    ("opened", "i8"),  # a bit for each kind whose opening or closing is not yet published
    ("closed", "i8"),
]


@kernel
def begin(patient: Record, kind: int, start: float) -> None:
    # One that has just closed waits for the next step, so that its row is not overwritten.
    if not patient.holds[kind] and not patient.closed >> kind & 1:
        patient.holds[kind] = 1
        patient.starts[kind] = min(max(start, patient.ends[kind]), patient.now)
        patient.raised[kind] = patient.now
        patient.opened |= 1 << kind


@kernel
def finish(patient: Record, kind: int, end: float) -> None:
    if patient.holds[kind]:
        patient.holds[kind] = 0
        patient.ends[kind] = min(max(end, patient.starts[kind]), patient.now)
        patient.closed |= 1 << kind


@kernel
def publish(patient: Record, changes: Record, used: int) -> int:
    """Appends the rows for what has changed, and returns how many rows are then in use."""
    changed = patient.opened | patient.closed
    for kind in range(len(KINDS)):
        if changed >> kind & 1 and used < len(changes):
            row = changes[used]
            row.slot, row.kind = patient.slot, kind
            row.start, row.raised = patient.starts[kind], patient.raised[kind]
            row.end = np.nan if patient.holds[kind] else patient.ends[kind]
            used += 1
    patient.opened = patient.closed = 0
    return used
