import warnings

import jax
import numpy as np
import pytest

from jasr import features

OPTIONS, SAMPLES = features.CepstralOptions(), np.float32(np.resize([0.25, -0.5, 0.125], 400))


@pytest.mark.parametrize("analyse", [features.mfcc, features.plp, features.lpcc])
def test_samples_within_one_get_a_warning_at_the_call(analyse):
    with pytest.warns(UserWarning, match=r"peak at 0\.5,.*32768") as caught:
        analyse(SAMPLES, OPTIONS)
    assert caught[0].filename == __file__


def test_silence_the_right_scale_and_traces_get_none():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for samples in (0 * SAMPLES, 32768 * SAMPLES):
            features.mfcc(samples, OPTIONS)
        jax.eval_shape(lambda samples: features.mfcc(samples, OPTIONS), SAMPLES)
        jax.eval_shape(lambda: features.mfcc(SAMPLES, OPTIONS))
