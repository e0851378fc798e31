"""Floors on real recordings. `make accuracy` has the full figures."""

import numpy as np
import pytest

from heartward.ecg.results import SUPRAVENTRICULAR
from heartward.recordings.scoring import Score, episodes, score, within
from tests.support.ecg import analysed
from training import corpus, measures

pytestmark = pytest.mark.usefixtures("recordings")


def test_beats_and_classes_of_unseen_patients():
    total = measures.score(corpus.mitdb(["100", "105", "200", "214", "233"]))
    assert total.qrs.f1 > 99.8
    assert total.v.f1 > 95
    assert measures.score(["mitdb/100"]).s.f1 > 85


def test_paced_beats():
    assert measures.score(corpus.mitdb(corpus.PACED)).qrs.f1 > 99.5


def test_heavy_noise_costs_few_beats_and_raises_nothing_lethal():
    names = ["nstdb/118e06", "nstdb/119e06", "nstdb/118e00", "nstdb/119e00"]
    assert measures.score(names).qrs.f1 > 90
    assert not measures.count_episodes([*names, "mitdb/116", "mitdb/208"], "vf", "asystole")


def test_an_overload_of_8_s_is_no_asystole_wherever_the_steps_fall():
    samples = corpus.load("mitdb/116").ecg[1300 * 360 : 1380 * 360, 0]
    assert not [first for first in range(92) if "asystole" in analysed(samples[first:], 360).kinds]


@pytest.mark.parametrize("lost_s", [2, 4, 20])
@pytest.mark.parametrize("until_s", [1355, 1355.5, 1392, 1393])
def test_an_overload_is_no_asystole_when_its_jolt_is_lost(until_s, lost_s):
    samples = corpus.load("mitdb/116").ecg[: 1410 * 360, 0].copy()
    samples[round((until_s - lost_s) * 360) : round(until_s * 360)] = np.nan
    assert "asystole" not in analysed(samples[round((until_s - 30) * 360) :], 360).kinds


def test_af():
    assert measures.score(corpus.mitdb(["100", "210", "221", "213"])).af.f1 > 95


@pytest.mark.parametrize("lost", [0, 0.07])
def test_vf_is_raised_in_time(lost):
    total = Score()
    for name in ("vfdb/422", "vfdb/424", "vfdb/426"):
        recording = corpus.load(name)
        samples = recording.ecg[:, 0].copy()
        samples.reshape(-1, 25)[np.random.default_rng(0).random(len(samples) // 25) < lost] = np.nan
        outcome = analysed(samples)
        total += score(
            recording.annotations, outcome.times, outcome.beats["label"], outcome.episodes(), recording.seconds
        )
    assert len(total.vf_delays_s) >= 5
    assert max(total.vf_delays_s) < 6


def test_real_standstill_with_p_waves():
    (episode,) = episodes(measures.analyse("alarms2015/a142s_2min", all_signals=True).changes, "asystole")
    assert episode.start == pytest.approx(115, abs=1)


def test_no_beat_is_called_early_during_af():
    beats, changes = measures.analyse("mitdb/201")
    in_af = within(beats["t"], [(episode.raised, episode.end - 2) for episode in episodes(changes, "af")])
    assert in_af.sum() > 500
    assert SUPRAVENTRICULAR not in beats["label"][in_af]


def test_icu_alarms():
    total = sum(measures.icu_alarms(corpus.names("alarms2015")[::3]).values(), measures.Alarms())
    assert total.score > 72
