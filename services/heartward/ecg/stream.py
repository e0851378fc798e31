"""The kernels that Python calls. They cut each patient's signal into steps, and take each step through the analysis.

Steps lie on a fixed grid of the patient's own timeline, which is why chunking changes nothing.
"""

import math

import numpy as np
from numpy.typing import NDArray

from heartward.ecg import atrial, classification, lethal, pleth, quality, rhythm, shapes, trends
from heartward.ecg.compiled import Floats, Record, entry, exact_kernel, kernel
from heartward.ecg.conditioning import GRID_HZ, GRID_STEP, STEP_S, condition, gather
from heartward.ecg.detection import QUEUE, detect, seconds
from heartward.ecg.episodes import publish
from heartward.ecg.network import read_wave

DRAINED_STEPS = 24  # after so many missing steps every ring holds only silence, and further ones can be skipped
LONGEST_S = 1e10
PLETH_FS_RANGE = (25, 1000)


@entry
def survey(patients: Record, blocks: Record, samples: int) -> tuple[int, int]:
    """The index of the first block that cannot be taken, or -1; and the most steps that the blocks can complete."""
    steps = 0
    for index in range(len(blocks)):
        block = blocks[index]
        if not 0 <= block.slot < len(patients) or not patients[block.slot].leads:
            return index, 0
        patient = patients[block.slot]
        width = 1 if block.pleth_fs else patient.leads
        fits = 0 <= block.count <= samples and 0 <= block.offset <= samples - block.count * width
        rated = block.pleth_fs == 0 or PLETH_FS_RANGE[0] <= block.pleth_fs <= PLETH_FS_RANGE[1]
        if not (fits and rated and abs(block.start_s) < LONGEST_S):
            return index, 0
        if not block.pleth_fs:
            late = block.start_s * patient.fs > patient.count + 0.5
            steps += 1 + int(block.count / patient.fs / STEP_S) + late * (DRAINED_STEPS + 2)
    return -1, steps


@entry
def push(
    patients: Record,
    all_leads: Record,
    models: Record,
    scratches: Record,
    blocks: Record,
    samples: Floats,
    beats: Record,
    changes: Record,
    trace: Record,
) -> tuple[int, int]:
    """Returns how many rows of `beats` and `changes` were filled."""
    model, scratch = models[0], scratches[0]
    scratch.beats = scratch.changes_used = 0
    for block in blocks:
        patient = patients[block.slot]
        if block.pleth_fs:
            pleth.take(patient, samples[block.offset : block.offset + block.count], block.pleth_fs, block.start_s)
            continue
        leads = all_leads[patient.first_lead : patient.first_lead + patient.leads]
        first = max(round(block.start_s * patient.fs), patient.count)
        while patient.count < first + block.count:
            if patient.count < first and patient.hole > DRAINED_STEPS * GRID_STEP:
                _skip(patient, first)
            if _fill(patient, leads, samples[block.offset :], first, block.count):
                _step(patient, leads, model, scratch, beats, trace)
                if patient.opened or patient.closed:
                    scratch.changes_used = publish(patient, changes, scratch.changes_used)
    return scratch.beats, scratch.changes_used


@entry
def vitals(patients: Record, slots: NDArray[np.int64], rows: Record) -> None:
    for k in range(len(slots)):
        trends.report(patients[slots[k]], rows[k])


@exact_kernel
def _samples_by(patient: Record, step: int) -> int:
    """How many samples it takes to fill the grid up to the start of `step`."""
    ratio = GRID_HZ / patient.fs
    count = math.floor(step * GRID_STEP / ratio) - 1
    while count * ratio < step * GRID_STEP:
        count += 1
    return int(count)


@kernel
def _fill(patient: Record, leads: Record, samples: Floats, first: int, count: int) -> bool:
    """Gathers the missing samples before `first`, or else the block's, up to the end of the step. Is it complete?"""
    wanted = _samples_by(patient, patient.step + 1)
    missing = patient.count < first
    stride = 0 if missing else len(leads)
    taken = min(wanted, first if missing else first + count) - patient.count
    for k in range(len(leads)):
        own = samples[(patient.count - first) * stride + k :]
        gather(leads[k], own, stride, patient.count, taken, GRID_HZ / patient.fs, patient.step)
    patient.count += taken
    return bool(patient.count == wanted)


@kernel
def _skip(patient: Record, first: int) -> None:
    step = int(first / patient.fs / STEP_S) - 2
    if step > patient.step:
        patient.hole += (step - patient.step) * GRID_STEP
        patient.step, patient.count = step, _samples_by(patient, step)


@kernel
def _step(patient: Record, leads: Record, model: Record, scratch: Record, beats: Record, trace: Record) -> None:
    if not patient.finishing:
        patient.now = patient.count / patient.fs
    quality.track_holes(patient, leads)
    for lead in leads:
        condition(lead, patient.step)
        read_wave(lead, patient.step, model.waveform, scratch)
    quality.assess(patient, leads)
    trends.count_step(patient)
    detect(patient, leads)
    while classification.is_due(patient):
        place = patient.queue_head % QUEUE
        label = classification.classify(patient, leads, model.beats, scratch, trace)
        if label == classification.REJECTED or patient.fibrillating:
            continue
        trends.count_beat(patient)
        rhythm.watch(patient)
        atrial.watch(patient, leads, model.af, scratch)
        lethal.beat_seen(patient)
        if scratch.beats < len(beats):
            row = beats[scratch.beats]
            lead = leads[classification.best_lead(leads, place)]
            r_at, row.qrs_s, row.q_s, row.s_s = shapes.marks(lead, patient.beat_at)
            row.slot, row.label, row.rr_s = patient.slot, label, patient.beat_rr_s
            row.t = min(max(seconds(patient, r_at), 0.0), patient.now - 1 / patient.fs)
            scratch.beats += 1
    lethal.watch(patient, leads)
    patient.step += 1
