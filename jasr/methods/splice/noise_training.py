"""Training on noisy copies of clean speech, with the clean speech's alignments."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jasr import splice
from jasr.data.feature_set import FeatureSet
from jasr.data.noise import Noise, noise_samples
from jasr.errors import InputError
from jasr.frontend.cepstra import Analysis, cached_cepstra
from jasr.methods.splice.bank import Bank
from jasr.models.model import Model
from jasr.runtime.kernels import kernel
from jasr.training.statistics import SparsePosteriors, accumulate, sort_into_blocks
from jasr.training.trainer import Trainer, Training
from jasr.training.tying import initial_gaussians

_cluster_conditions = kernel(splice.cluster_conditions)


def mixed(clean: FeatureSet, noises: Sequence[Noise], analysis: Analysis) -> FeatureSet:
    """Raw cepstra of the same utterances, frame for frame, each in its own noise. Their names end with that noise's."""
    if features := [own.audio for own in clean.utterances if own.is_features]:
        raise InputError(
            f"{features[0]} holds features, and noise can only be mixed into audio. Give the audio."
        )
    for noise in dict.fromkeys(noises):
        # A bad noise file is one error, not a skip of each utterance.
        noise_samples(noise, analysis.options.sample_rate)
    copies = [dataclasses.replace(own, noise=noise) for own, noise in zip(clean.utterances, noises)]
    renamed = [
        dataclasses.replace(own, id=f"{own.id}@{noise.name}", speaker=f"{own.speaker}@{noise.name}")
        for own, noise in zip(copies, noises)
    ]
    return FeatureSet(renamed, cached_cepstra(copies, analysis, {}).frames)


def with_noise(clean: FeatureSet, noise: Noise, analysis: Analysis) -> FeatureSet:
    return mixed(clean, [noise] * len(clean), analysis)


def with_bank(model: Model, bank: Bank | None) -> Model:
    return dataclasses.replace(model, front_end=dataclasses.replace(model.front_end, bank=bank))


def flat_again(model: Model, speech: FeatureSet, components: int) -> Model:
    """With the one Gaussian of all the `speech` in every row."""
    means, variances = (
        np.tile(moment, (len(model.row_states), 1)) for moment in (speech.mean, speech.variance)
    )
    return dataclasses.replace(model, gmm=initial_gaussians(means, variances, components))


def retrained(
    model: Model,
    copies: Sequence[FeatureSet],
    occupancies: Sequence[Sequence[SparsePosteriors]],
    trainer: Trainer,
) -> Model:
    """New Gaussians for the same states, on the features of all `copies`, each with its own `occupancies`."""
    speech, settings = functools.reduce(FeatureSet.__add__, copies), trainer.settings
    start = flat_again(model, speech, settings.components)
    training = Training(start, speech, [own for copy in occupancies for own in copy])
    return trainer.iterate(training, settings.iterations, (), settings.growth_iterations).model


def clustered(
    model: Model,
    copies: Sequence[FeatureSet],
    occupancies: Sequence[SparsePosteriors],
    trainer: Trainer,
    per_state: float,
) -> Model:
    """Section 3: each copy is a condition, and states get `per_state` instances on average."""
    flat, floor = (
        flat_again(model, copies[0], 1),
        trainer.settings.variance_floor * copies[0].variance,
    )

    def gaussians(speech: FeatureSet) -> splice.ConditionStats:
        counts, first, second = (
            field[:, 0] for field in accumulate(flat.gmm, sort_into_blocks(flat, speech, occupancies))[:3]
        )
        means, squares = (field / np.maximum(counts, 1e-3)[:, None] for field in (first, second))
        return splice.ConditionStats(counts, means, np.maximum(squares - means**2, floor))

    stats = splice.ConditionStats(*(np.stack(field, 1) for field in zip(*map(gaussians, copies))))
    table = np.asarray(_cluster_conditions(stats, round(per_state * model.tree.size)))
    by_instance = [
        [own._replace(states=instances[own.states]) for own in occupancies] for instances in table.T
    ]
    settings = trainer.settings.copy_and_resolve_references()
    settings.gaussians = round(settings.gaussians * (table.max() + 1) / model.tree.size)
    return retrained(
        dataclasses.replace(model, instances=table),
        copies,
        by_instance,
        dataclasses.replace(trainer, settings=settings),
    )
