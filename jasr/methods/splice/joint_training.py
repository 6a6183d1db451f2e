"""SPLICE's corrections and the Gaussians, trained together for MPE or MMI by Adam."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr import splice
from jasr.adaptation.cmllr import block_targets
from jasr.data.batching import pad_rows, parallel_map, power_of_two
from jasr.data.feature_set import FeatureSet
from jasr.features import normalize_two_means, stack_frames
from jasr.gmm.mixture import centre_of
from jasr.graphs.hypothesis import Hypothesis
from jasr.methods.mpe.denominators import Criterion, GraphCompetitors
from jasr.methods.mpe.trainer import Settings, adam_step, shuffled_batches
from jasr.methods.splice.bank import Bank, levelled
from jasr.models.model import Model
from jasr.models.scorers import gmm_scorer
from jasr.numerics import einsum
from jasr.runtime.console import progress
from jasr.runtime.kernels import kernel
from jasr.training.statistics import SparsePosteriors, accumulate, sort_into_blocks

_block_targets, _centre_of = kernel(block_targets), kernel(centre_of)


def feature_gradients(
    model: Model, speech: FeatureSet, signed: Sequence[SparsePosteriors]
) -> list[Float[np.ndarray, "T D"]]:
    """The criterion's derivative in each frame: Σ γ (μ - x) / σ² over its signed occupancies."""
    blocks = sort_into_blocks(model, speech, signed)
    centre, dim = np.asarray(_centre_of(model.gmm)), model.gmm.means.shape[-1]
    targets = np.stack([_block_targets(model.gmm, *call) for call in zip(*blocks[:3])])
    pulls = (targets[..., dim:-1] - targets[..., :dim] * (np.array(blocks.features) - centre)).reshape(
        -1, dim
    )[blocks.slots]
    gradients = [np.zeros_like(frames) for frames in speech.frames]
    for gradient, own, rows in zip(
        gradients, signed, np.split(pulls, np.cumsum([len(own.frames) for own in signed]))
    ):
        frames, firsts = np.unique(own.frames, return_index=True)
        gradient[frames] = np.add.reduceat(rows, firsts)
    return gradients


@functools.partial(kernel, static=(0, 1))
def _back_to_corrections(
    context: int,
    rule: str,
    bank: splice.Environment,
    front: tuple[Array, Array],
    chosen: Array,
    noisy: Array,
    length: Array,
    gradient: Array,
) -> Float[Array, "K D"]:
    """Carries one utterance's gradient back through the projection and the normalisation."""
    environment, (targets, projection) = jax.tree.map(lambda field: field[chosen], bank), front

    def along_gradient(corrections: Array) -> Array:
        cleaned = normalize_two_means(
            splice.enhance(environment._replace(corrections=corrections), noisy, rule=rule), targets, length
        )
        return (einsum("ts,ds->td", stack_frames(cleaned, context, length), projection) * gradient).sum()

    return jax.grad(along_gradient)(environment.corrections)


@functools.partial(kernel, static=(0,))
def _correction_step(
    rate: float, bank: splice.Environment, state: Any, gradient: Float[Array, "E K D"]
) -> tuple:
    import optax  # Slow to load, and few commands need it.

    optimizer, deviations = optax.adam(rate), jnp.sqrt(bank.mixture.variances[:, 0])
    step, state = optimizer.update(
        -gradient * deviations, optimizer.init(gradient) if state is None else state
    )
    # Clean speech, the first environment, stays as it is.
    return bank._replace(corrections=bank.corrections + (step * deviations).at[0].set(0)), state


def train_jointly(
    model: Model,
    noisy: FeatureSet,
    chosen: Int[np.ndarray, " U"],
    alignments: Sequence[Hypothesis],
    settings: Settings,
    record: Callable[..., Any],
) -> Model:
    """`noisy` holds raw cepstra in the `chosen` environments. The front end normalises by two means."""
    front_end = model.front_end
    assert front_end.bank and front_end.two_means is not None
    bank: Bank = front_end.bank
    criterion, plain = (
        Criterion(settings.criterion, settings.acoustic_scale, settings.boost),
        dataclasses.replace(front_end, bank=None),
    )
    competitors, frames = GraphCompetitors(model, alignments, criterion), levelled(noisy)
    floor, states = np.asarray(model.gmm.variances).min((0, 1)), (None, None)

    def gradients_of(indices: Sequence[int]) -> tuple:
        speech = plain.features(bank.enhanced(noisy.take(indices), chosen[indices]))
        score = gmm_scorer(model, speech)
        objective, signed = competitors(lambda _, wanted: score(range(len(indices)), wanted), indices)
        corrections = np.zeros_like(bank.environments.corrections)
        environments, front = jax.device_put((bank.environments, (front_end.two_means, front_end.projection)))
        for index, gradient in zip(indices, feature_gradients(model, speech, signed)):
            size = power_of_two(len(gradient), 256)
            padded = pad_rows(frames[index], size), len(gradient), pad_rows(gradient, size)
            corrections[chosen[index]] += np.asarray(
                _back_to_corrections(
                    front_end.context, bank.settings.rule, environments, front, chosen[index], *padded
                )
            )
        return objective, accumulate(model.gmm, sort_into_blocks(model, speech, signed)), corrections

    for iteration in range(settings.iterations):
        total, batches = 0.0, shuffled_batches(noisy)
        for batch in progress(batches, "joint training", len(batches)):
            halves = parallel_map(gradients_of, [half for half in (batch[::2], batch[1::2]) if half])
            objective, stats, corrections = jax.tree.map(lambda *parts: sum(parts), *halves)
            gmm, of_gaussians = adam_step(settings.learning_rate, model.gmm, states[0], stats, floor)
            environments, of_corrections = _correction_step(
                settings.learning_rate, bank.environments, states[1], corrections
            )
            model, bank = (
                dataclasses.replace(model, gmm=gmm),
                dataclasses.replace(bank, environments=jax.device_get(environments)),
            )
            total, states = total + objective, (of_gaussians, of_corrections)
        record(iteration=iteration, objective=float(total / noisy.offsets[-1]))
    return dataclasses.replace(
        model, gmm=jax.device_get(model.gmm), front_end=dataclasses.replace(front_end, bank=bank)
    )
