"""Linear interpolation of bigrams, with the weights that minimise held-out perplexity."""

import collections
import math
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jasr.language.ngrams.model import BEGIN, END, NgramModel, log_probabilities


def _probabilities(
    models: Sequence[NgramModel], ngrams: Sequence[tuple[str, ...]]
) -> Float[np.ndarray, "N models"]:
    """The probability of each unigram or bigram under each model."""

    def under(model: NgramModel) -> Float[np.ndarray, " N"]:
        pairs = [word for ngram in ngrams for word in ("", *ngram)[-2:]]
        return np.exp(log_probabilities(model, pairs, order=2)[1::2])

    return np.stack([*map(under, models)], 1)


def interpolation_weights(
    models: Sequence[NgramModel], held_out: Iterable[Sequence[str]]
) -> Float[np.ndarray, " models"]:
    """Finds the weights by EM, which is exact since the likelihood is concave. With no text, they are equal."""
    pairs = [pair for words in held_out for pair in zip((BEGIN, *words), (*words, END))]
    probabilities = _probabilities(models, pairs)
    probabilities = probabilities[probabilities.any(1)]
    weights = np.full(len(models), 1 / len(models))
    for _ in range(200 if len(probabilities) else 0):
        weights = weights * (probabilities / (probabilities @ weights)[:, None]).mean(0)
    return weights


def interpolate(models: Sequence[NgramModel], weights: Float[np.ndarray, " models"]) -> NgramModel:
    """Mixes the models into one back-off bigram. Listed pairs get the exact mixture, and the rest is renormalised."""
    candidates = (ngram for model in models for ngram in model.probabilities if len(ngram) <= 2)
    ngrams = list(dict.fromkeys(candidates))
    mixed = dict(zip(ngrams, np.maximum(_probabilities(models, ngrams) @ weights, 1e-99).tolist()))
    listed: dict[tuple[str, ...], np.ndarray] = collections.defaultdict(lambda: np.zeros(2))
    for ngram, probability in mixed.items():
        if len(ngram) == 2:
            listed[ngram[:1]] += probability, mixed[ngram[1:]]
    backoffs = {
        history: math.log(max(1 - higher, 1e-12) / max(1 - lower, 1e-12))
        for history, (higher, lower) in listed.items()
    }
    return NgramModel({ngram: math.log(probability) for ngram, probability in mixed.items()}, backoffs)
