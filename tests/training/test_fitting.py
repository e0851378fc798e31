import numpy as np
import pytest

from heartward.ecg import network, state
from heartward.ecg.bank import BLOCK, Bank
from heartward.ecg.conditioning import GRID_STEP
from tests.support import missing
from tests.support.ecg import FS, ecg, steady
from training import corpus
from training.examples import conditioned


def test_no_model_is_fitted_on_a_record_that_it_is_measured_on(recordings):
    reported = corpus.mitdb(corpus.DS2 + corpus.PACED + corpus.STRESSED)
    assert not set(corpus.fitted_on("mitdb", None)) & set(reported)
    for database in ("svdb", "vfdb"):
        folds = [corpus.held_out(database, fold) for fold in range(corpus.FOLDS)]
        assert sorted(name for fold in folds for name in fold) == corpus.names(database)
        assert not any(set(corpus.fitted_on(database, fold)) & set(names) for fold, names in enumerate(folds))


def test_the_streaming_network_is_the_one_that_was_fitted():
    try:
        from training import waveform
    except ModuleNotFoundError:
        missing("jax and optax, from the train extra")
    released = state.released_model()[0]["waveform"]
    weights = {name: released[name] for name in ("stem", "merge", "merge_bias", "head", "head_bias")}
    for layer in range(len(network.DILATIONS)):
        weights |= {f"layer{layer}": released["layers"][layer], f"bias{layer}": released["layer_biases"][layer]}
    samples = ecg(steady(80, 0.5, 10), 11).astype(np.float32)[: 40 * GRID_STEP]
    wave, scales = conditioned(samples)
    expected = np.asarray(waveform.forward(weights, wave[None], scales[None]))[0, -network.FRAMES :]
    bank = Bank()
    bank.push(np.array([(bank.open(FS), 0, 0, len(samples), 0)], BLOCK), samples)
    assert bank._leads[0]["logits"] == pytest.approx(expected, abs=0.01)
