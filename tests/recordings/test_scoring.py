import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from wfdb.processing import compare_annotations

from heartward.ecg import LABELS
from heartward.recordings.scoring import Episode, Reference, Tally, pair, read_reference, score


def coded(labels):
    return np.array([LABELS.index(label) for label in labels.replace(" ", "")], np.uint8)


def scored(expected, given, rhythms=(), bracketed=(), found=(), start=300):
    """One character a second; a space is no beat."""
    expected_times, times = (start + np.flatnonzero([each != " " for each in text]) * 1.0 for text in (expected, given))
    reference = Reference(expected_times, coded(expected), list(rhythms), list(bracketed), paced=False)
    return score(reference, times, coded(given), list(found), 1000)


def test_missed_and_false_beats_count_against_their_class():
    result = scored("NVVVS SN ", "NV NSV  S")
    assert result.qrs == Tally(hit=4, missed=3, false=2)
    assert result.v == Tally(hit=1, missed=2, false=1)
    assert result.s == Tally(hit=1, missed=1, false=1)


def test_a_fusion_or_unclassifiable_beat_may_be_called_v():
    assert scored("FQNS", "VVVV").v == Tally(false=2)
    assert scored("FQ", "SS").s == Tally(false=1)


def test_the_first_five_minutes_and_vf_are_left_out():
    assert scored("N NN", " NNN", start=298).qrs == Tally(hit=2)
    assert scored("N   N", "NVVVN", bracketed=[(300.5, 303.5)]).qrs == Tally(hit=2)


def test_pairs_are_one_to_one_within_150_ms_and_the_closest_wins():
    assert pair(np.array([1, 2, 3, 3.2]), np.array([0.9, 1.02, 2.151, 3.15])).tolist() == [1, -1, -1, 3]
    assert pair(np.array([1.0]), np.array([1.15])).tolist() == [0]
    assert pair(np.array([1.0]), np.array([])).tolist() == [-1]


@given(st.lists(st.tuples(st.integers(-250, 250), st.booleans()), min_size=1, max_size=30))
def test_pairs_agree_with_wfdb(shifts):
    expected = 1000 * np.arange(1, len(shifts) + 2)
    found = np.array([at + shift for at, (shift, kept) in zip(expected, shifts, strict=False) if kept] + [expected[-1]])
    assert (pair(expected / 1000, found / 1000) >= 0).sum() == compare_annotations(expected, found, 151).tp


def test_af_is_scored_by_duration_without_flutter():
    rhythms = [("AFIB", 0, 400), ("AFL", 400, 500), ("N", 500, 900), ("AFIB", 900, np.inf)]
    found = [Episode("af", 350, 380, 530), Episode("af", 920, 950, np.inf), Episode("svt", 600, 601, 700)]
    assert scored("N", "N", rhythms, found=found).af == Tally(hit=130, missed=70, false=30)


def test_vf_delays_and_no_beat_figures_without_reference_beats():
    rhythms = [("VFL", 100, 106), ("VF", 106, 112), ("VF", 200, 205), ("VFIB", 300, 400), ("VF", 500, np.inf)]
    found = [Episode("vf", 101, 104, 113), Episode("vt", 280, 283, 310)]
    result = scored("", "NNN", rhythms, found=found, start=450)
    assert result.vf_delays_s == (4, 0, None)
    assert result.qrs.f1 is None


def test_a_real_reference(recordings):
    reference = read_reference(recordings / "mitdb" / "207")
    assert np.bincount(reference.labels).tolist() == [1543, 107, 210]
    assert sum(end - start for start, end in reference.fibrillation) == pytest.approx(143, abs=2)
    assert not reference.paced
