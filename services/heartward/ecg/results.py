"""The rows that go into and come out of the analysis. Times are seconds from a patient's first ECG sample."""

import numpy as np

LABELS = "NSVFQ"
NORMAL, SUPRAVENTRICULAR, VENTRICULAR, FUSION, UNKNOWN = range(len(LABELS))

KINDS = (
    "asystole", "vf", "vt", "extreme_brady", "extreme_tachy", "brady", "tachy", "af", "svt", "pause",
    "bigeminy", "trigeminy", "noise", "lead_off", "gap", "couplet",
)  # fmt: skip
(
    ASYSTOLE, VF, VT, EXTREME_BRADY, EXTREME_TACHY, BRADY, TACHY, AF, SVT, PAUSE,
    BIGEMINY, TRIGEMINY, NOISE, LEAD_OFF, GAP, COUPLET,
) = range(len(KINDS))  # fmt: skip

# `count` samples of each lead, interleaved, from `offset`. `pleth_fs` is 0 for ECG, and otherwise the pleth's rate.
BLOCK = np.dtype([("slot", "i4"), ("pleth_fs", "f8"), ("offset", "i8"), ("count", "i8"), ("start_s", "f8")], align=True)

# `label` indexes LABELS. `rr_s` is 0 where unknown. Q lies `q_s` before `t`, and S lies `s_s` after it.
BEAT = np.dtype(
    [("slot", "i4"), ("t", "f8"), ("label", "u1"), ("rr_s", "f4"), ("qrs_s", "f4"), ("q_s", "f4"), ("s_s", "f4")],
    align=True,
)

# `kind` indexes KINDS. A row with NaN for `end` opens an episode; one with an end closes it, or is all of a short one.
CHANGE = np.dtype([("slot", "i4"), ("kind", "u1"), ("start", "f8"), ("raised", "f8"), ("end", "f8")], align=True)

# NaN means unknown. From `analysed_s` on, the fields are totals since the slot was opened.
VITALS = np.dtype(
    [
        ("t", "f8"), ("settled", "?"), ("heart_rate", "f8"), ("quality", "f8"), ("v_per_minute", "f8"),
        ("baseline_bpm", "f8"), ("sdnn_ms", "f8"), ("rmssd_ms", "f8"),
        ("analysed_s", "f8"), ("noise_s", "f8"), ("af_s", "f8"), ("beats", "i8"), ("s_beats", "i8"), ("v_beats", "i8"),
    ],
    align=True,
)  # fmt: skip
