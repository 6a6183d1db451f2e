"""SPLICE's corrections and the Gaussians, trained together for MPE or MMI by Adam."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.alignment.posteriors import joined
from jasr.data import FeatureSet
from jasr.data.batching import map_stacked, padded
from jasr.decoding import Hypothesis
from jasr.errors import InputError
from jasr.methods.splice.bank import Bank, levelled, with_bank
from jasr.models import Model
from jasr.runtime import kernel, parallel_map
from jasr.training import Training
from jasr.training.feature_statistics import centre_of, frame_targets
from jasr.training.optimization import epoch_of, optimize
from jasr.training.statistics import emitted_frames, statistics

Choices = Int[np.ndarray, " U"]
Paths = Sequence[Hypothesis]


def feature_gradients(signed: Training) -> list[Float[np.ndarray, "T D"]]:
    """The criterion's derivative in each frame: Σ γ (μ - x) / σ² over its signed posteriors."""
    model, speech, posteriors = signed
    targets, dim = frame_targets(signed), model.gmm.means.shape[-1]
    centred = emitted_frames(*signed) - np.asarray(centre_of(model.gmm))
    rows = joined(posteriors).frames + np.repeat(speech.offsets[:-1], [len(row.frames) for row in posteriors])
    frames, firsts = np.unique(rows, return_index=True)
    gradients = np.zeros((speech.offsets[-1], dim), np.float32)
    gradients[frames] = np.add.reduceat(targets[:, dim:-1] - targets[:, :dim] * centred, firsts)
    return np.split(gradients, speech.offsets[1:-1])


def _with_corrections(bank: Bank, corrections: Any) -> Bank:
    return dataclasses.replace(bank, environments=bank.environments._replace(corrections=corrections))


@kernel
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _back_to_corrections(links: tuple, noisy: Array, length: Array, gradient: Array, chosen: Array) -> Array:
    """Backpropagates an utterance's gradient through the front end, to the corrections of environment `chosen`."""

    def along_gradient(corrections: Float[Array, "E K D"]) -> Array:
        frames = _with_corrections(links[0], corrections)._enhance(noisy, chosen)
        for link in links[1:]:
            frames = link(frames, length)
        return (frames * gradient).sum()

    return jax.grad(along_gradient)(links[0].environments.corrections)[chosen]


@functools.partial(kernel, static=(0,))
def _correction_step(rate: float, bank: Bank, state: Any, gradient: Float[Array, "E K D"]) -> tuple:
    import optax  # Slow to load, and few commands need it.

    optimizer = optax.adam(rate)
    deviations = jnp.sqrt(bank.environments.mixture.variances[:, 0])
    state = optimizer.init(gradient) if state is None else state
    step, state = optimizer.update(-gradient * deviations, state)
    # Clean speech, the first environment, stays as it is.
    return _with_corrections(bank, bank.environments.corrections + (step * deviations).at[0].set(0)), state


def train_jointly(
    model: Model, noisy: FeatureSet, chosen: Choices, alignments: Paths, settings: Any, record: Callable
) -> Model:
    """Trains SPLICE's corrections and the Gaussians together, for MPE or MMI, by Adam.

    Args:
        model: A model whose first transform is a `Bank`.
        noisy: The raw cepstra to train on.
        chosen: Each utterance's environment, as an index into the bank, `[U]`.
        alignments: Each utterance's reference alignment.
        settings: A `jasr.methods.mpe.Settings`.
        record: Called with each iteration's metrics as keyword arguments.

    Returns:
        The model with the new corrections and Gaussians.
    """
    from jasr.methods.mpe import denominators, trainer  # Here, so that the rest works without MPE.

    plain = model.front_end.without(Bank)
    floor = np.asarray(model.gmm.variances).min((0, 1))
    if not isinstance(model.front_end.transforms[0], Bank):
        raise InputError("joint training needs a model with a bank of environments. Use `jasr splice` first.")
    denominator = denominators.GraphDenominator(model, alignments, settings)
    frames = levelled(noisy)

    def gradients_of(model: Model, indices: Sequence[int]) -> tuple:
        bank: Any = model.front_end.transforms[0]
        speech = plain.features(bank.enhanced(noisy.take(indices), chosen[indices]))
        objective, signed = denominator(model, speech, indices)
        gradients = zip(indices, feature_gradients(Training(model, speech, signed)))
        jobs = [(*padded(frames[at]), padded(gradient)[0], chosen[at]) for at, gradient in gradients]
        back = functools.partial(_back_to_corrections, jax.device_put(model.front_end.transforms))
        corrections = np.zeros_like(bank.environments.corrections)
        np.add.at(corrections, chosen[indices], map_stacked(back, jobs))
        return objective, statistics(model, speech, signed), corrections

    def update(state: tuple, batch: list[int]) -> tuple[tuple, float]:
        (model, of_gaussians, of_corrections), rate = state, settings.learning_rate
        halves = parallel_map(functools.partial(gradients_of, model), filter(None, (batch[::2], batch[1::2])))
        objective, stats, corrections = jax.tree.map(lambda *parts: sum(parts), *halves)
        gmm, of_gaussians = trainer.adam_step(rate, model.gmm, of_gaussians, stats, floor)
        bank, of_corrections = _correction_step(rate, model.front_end.find(Bank), of_corrections, corrections)
        return (with_bank(model.with_gmm(gmm), jax.device_get(bank)), of_gaussians, of_corrections), objective

    batches = trainer.shuffled_batches(noisy)
    epoch = epoch_of(update, lambda _: batches, noisy.offsets[-1])
    return optimize(epoch, (model, None, None), settings.iterations, record)[0]
