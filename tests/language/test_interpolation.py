import numpy as np
import pytest

from jasr.language.ngrams.bigram import estimate_bigram
from jasr.language.ngrams.interpolation import interpolate, interpolation_weights
from tests.oracles import perplexity


def text(words, count, seed):
    rng = np.random.default_rng(seed)
    return [list(rng.choice(list(words), 5)) for _ in range(count)]


MODELS = [estimate_bigram(text(words, 40, 0), "abcdefg") for words in ("abc", "cdef")]
HELD_OUT = text("abc", 30, 1) + text("cdef", 10, 2)


def test_the_weights_beat_a_grid_of_others():
    weights = interpolation_weights(MODELS, HELD_OUT)
    grid = [
        perplexity(interpolate(MODELS, np.array([weight, 1 - weight])), HELD_OUT)
        for weight in np.linspace(0.05, 0.95, 19)
    ]
    assert perplexity(interpolate(MODELS, weights), HELD_OUT) <= min(grid) + 1e-3
    assert weights.sum() == pytest.approx(1) and 0.6 < weights[0] < 0.9
    assert interpolation_weights(MODELS, []).tolist() == [0.5, 0.5]


@pytest.mark.parametrize("history", ["<s>", "a", "c", "g"])
def test_the_mixture_sums_to_one(history):
    model = interpolate(MODELS, np.array([0.3, 0.7]))
    assert sum(
        np.exp(model.log_probability([history], word)) for word in [*"abcdefg", "</s>"]
    ) == pytest.approx(1)
