"""Training on noisy copies of clean speech, with the clean speech's alignments."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jasr import splice
from jasr.data import FeatureSet, Noise
from jasr.data.noise import noise_samples
from jasr.errors import InputError
from jasr.frontend import Analysis
from jasr.frontend.cache import cached_cepstra
from jasr.frontend.cepstra import shared_cepstra
from jasr.models import GaussianScorer, Model
from jasr.runtime import hosts, kernel, register
from jasr.training import Trainer, Training
from jasr.training.blocks import Posteriors
from jasr.training.statistics import statistics
from jasr.training.trainer import flat_gaussians

Copies = Sequence[FeatureSet]
_cluster_conditions = kernel(splice.cluster_conditions)


def renamed(speech: FeatureSet, names: Sequence[str]) -> FeatureSet:
    """Appends a name to each id and speaker, so that copies are never normalised together."""
    copies = [
        dataclasses.replace(utterance, id=f"{utterance.id}@{name}", speaker=f"{utterance.speaker}@{name}")
        for utterance, name in zip(speech.utterances, names)
    ]
    return FeatureSet(copies, speech.frames)


def with_noise(clean: FeatureSet, noises: Noise | list[Noise], analysis: Analysis) -> FeatureSet:
    """Mixes noise into the audio of a corpus, and computes the cepstra of the noisy copies.

    Args:
        clean: The clean utterances, which must have audio.
        noises: One noise for all the utterances, or a list with a noise for each.
        analysis: How to compute the cepstra.

    Returns:
        The raw cepstra of the copies, whose names end with the name of their noise.
    """
    if features := [utterance.audio for utterance in clean.utterances if utterance.is_features]:
        raise InputError(f"{features[0]} holds features, and noise mixes only into audio. Give the audio.")
    noises = noises if isinstance(noises, list) else [noises] * len(clean)
    for noise in dict.fromkeys(noises):
        # Read each noise first, so that a bad file raises one error instead of skipping every utterance.
        noise_samples(noise, analysis.options.sample_rate)
    copies = [
        dataclasses.replace(utterance, noise=noise) for utterance, noise in zip(clean.utterances, noises)
    ]
    # A copy stays on the host of its original, with which it is paired and aligned.
    with hosts.alone():
        local = cached_cepstra(FeatureSet(copies, clean.frames).local.utterances, analysis, {})
    frames = shared_cepstra(copies, analysis, {}, lambda *_: local).frames
    return renamed(FeatureSet(copies, frames), [noise.name for noise in noises])


def flat_again(model: Model, speech: FeatureSet, components: int) -> Model:
    return model.with_gmm(flat_gaussians(speech, len(model.gaussians.row_states()), components))


def retrained(model: Model, copies: Copies, posteriors: Sequence[Posteriors], trainer: Trainer) -> Model:
    """Trains new Gaussians for a model's tied states, on several copies of the speech with fixed alignments.

    Args:
        model: The model whose tree is kept.
        copies: The features of each copy, such as one copy for each noise.
        posteriors: For each copy, the posteriors of its utterances.
        trainer: The trainer, whose settings give the size and the number of iterations.

    Returns:
        The model with the new Gaussians.
    """
    speech, settings = sum(copies[1:], copies[0]), trainer.settings
    flat = flat_again(model, speech, settings.components)
    start = Training(flat, speech, [row for rows in posteriors for row in rows])
    return trainer.iterate(start, settings.iterations, (), settings.growth_iterations).model


@register("clustered")
class ClusteredScorer(GaussianScorer):
    """Scores a state as the best of its `instances`: one row of `gmm` for each noise condition."""

    instances: Int[np.ndarray, "J conditions"]

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T J"]:
        return splice.best_instance(super().__call__(features), self.instances)  # type: ignore[arg-type]

    def row_states(self) -> Int[np.ndarray, " rows"]:
        return np.searchsorted(self.instances.max(1), np.arange(self.instances.max() + 1))


def clustered(
    model: Model, copies: Copies, posteriors: Posteriors, trainer: Trainer, per_state: float
) -> Model:
    """Trains a model whose states have instances for clusters of noise conditions (Deng et al., 2001, section 3).

    Args:
        model: The model whose tree is kept.
        copies: The features of the same speech in each condition.
        posteriors: The posteriors of the utterances, which all the copies share.
        trainer: The trainer. Its number of Gaussians is scaled by the number of instances per state.
        per_state: The average number of instances of a tied state.

    Returns:
        The model with a scorer of clustered states.
    """
    flat, floor = flat_again(model, copies[0], 1), trainer.settings.variance_floor * copies[0].variance

    def gaussians(speech: FeatureSet) -> splice.ConditionStats:
        counts, first, second = (field[:, 0] for field in statistics(flat, speech, posteriors)[:3])
        means, squares = (field / np.maximum(counts, 1e-3)[:, None] for field in (first, second))
        return splice.ConditionStats(counts, means, np.maximum(squares - means**2, floor))

    stats = splice.ConditionStats(*(np.stack(field, 1) for field in zip(*map(gaussians, copies))))
    table = np.asarray(_cluster_conditions(stats, round(per_state * model.tree.size)))
    by_instance = [[row._replace(states=column[row.states]) for row in posteriors] for column in table.T]
    settings = trainer.settings.copy_and_resolve_references()
    settings.gaussians = round(settings.gaussians * (table.max() + 1) / model.tree.size)
    model = model.replace(scorer=ClusteredScorer(model.gmm, table))
    return retrained(model, copies, by_instance, dataclasses.replace(trainer, settings=settings))
