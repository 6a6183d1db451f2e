"""Training on noisy copies of clean speech, with the clean speech's alignments."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jasr import splice
from jasr.corpora.noise import Noise, noise_samples
from jasr.recipes.cepstra import Analysis, cached_cepstra
from jasr.recipes.kernels import kernel
from jasr.recipes.model import Model
from jasr.recipes.occupancy import Occupancy, accumulate, sort_into_blocks
from jasr.recipes.speech import Speech
from jasr.recipes.trainer import Trainer, Training
from jasr.recipes.tying import initial_gaussians

_cluster_conditions = kernel(splice.cluster_conditions)


def relabelled(speech: Speech, name: str) -> Speech:
    """As other utterances of other speakers, so that copies are never normalised together."""
    utterances = [
        dataclasses.replace(own, id=f"{name}/{own.id}", speaker=f"{name}/{own.speaker}")
        for own in speech.utterances
    ]
    return Speech(utterances, speech.frames)


def with_noise(clean: Speech, noise: Noise, analysis: Analysis) -> Speech:
    """Raw cepstra of the same utterances, frame for frame."""
    noise_samples(
        noise, analysis.options.sample_rate
    )  # A bad noise file is one error, not a skip of each utterance.
    return relabelled(
        cached_cepstra([dataclasses.replace(own, noise=noise) for own in clean.utterances], analysis, {}),
        noise.name,
    )


def _flat(model: Model, speech: Speech, rows: int, components: int) -> Model:
    means, variances = (np.tile(moment, (rows, 1)) for moment in (speech.mean, speech.variance))
    return dataclasses.replace(model, gmm=initial_gaussians(means, variances, components))


def retrained(
    model: Model, copies: Sequence[Speech], occupancies: Sequence[Sequence[Occupancy]], trainer: Trainer
) -> Model:
    """New Gaussians for the same states, on the features of all `copies`, each with its own `occupancies`."""
    speech, settings = functools.reduce(Speech.__add__, copies), trainer.settings
    start = _flat(model, speech, len(model.row_states), settings.components)
    training = Training(start, speech, [own for copy in occupancies for own in copy])
    return trainer.iterate(training, settings.iterations, (), settings.growth_iterations).model


def clustered(
    model: Model,
    copies: Sequence[Speech],
    occupancies: Sequence[Occupancy],
    trainer: Trainer,
    per_state: float,
) -> Model:
    """Section 3: each copy is a condition, and states get `per_state` instances on average."""
    flat, floor = (
        _flat(model, copies[0], model.tree.size, 1),
        trainer.settings.variance_floor * copies[0].variance,
    )

    def gaussians(speech: Speech) -> splice.ConditionStats:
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
