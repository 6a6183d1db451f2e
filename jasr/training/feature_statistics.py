"""Per-frame statistics of the aligned Gaussians, from which linear transforms of the features are estimated."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.adaptation.cmllr import CmllrStats
from jasr.alignment.posteriors import counted_posteriors, joined
from jasr.data.batching import row_blocks, sum_on_device
from jasr.data.feature_set import placements_of
from jasr.frontend.transform_tables import Transforms, TransformTable, joint_classes, transform_table
from jasr.gmm import mixture
from jasr.gmm.statistics import responsibilities
from jasr.models.gaussians import gaussian_table
from jasr.numerics import einsum, take_rows
from jasr.runtime import SUM, device_count, kernel, sharded, spread
from jasr.sizes import power_of_two, sizes
from jasr.training.blocks import Call, entries_of, in_blocks
from jasr.training.statistics import CALL_AXES, emitted_frames
from jasr.training.trainer import Training

_BLOCK, _FRAMES_AT_ONCE = 128, 2048

centre_of = kernel(mixture.centre_of)


def _targets(
    table: mixture.Quadratic, frames: Float[Array, "T D"], states: Array, weights: Array
) -> list[Array]:
    """Σγ/σ² and Σγ(μ - centre)/σ² over each frame's Gaussians, whose slopes are (μ - centre)/σ² and -1/2σ²."""
    slopes, intercepts = (take_rows(field, states) for field in table[1:])
    scores = einsum("tke,te->tk", slopes, mixture.vectorized_powers(frames, table.centre)) + intercepts
    means, precisions = jnp.split(einsum("kt,tke->te", responsibilities(scores.T, weights)[0], slopes), 2, 1)
    return [-2 * precisions, means]


_frame_targets = sharded(_targets, (None, 0, 0, 0))


def frame_targets(training: Training) -> Float[np.ndarray, "N 2*D+1"]:
    """For each (frame, state) pair of the joined posteriors: its `_targets`, followed by Σγ."""
    table = gaussian_table(spread(training.model.gmm))
    entries = joined(training.posteriors)
    blocks = row_blocks(
        _FRAMES_AT_ONCE * device_count(), emitted_frames(*training), entries.states, entries.weights
    )
    return np.vstack([np.column_stack([*_frame_targets(table, *block), block[2]]) for block in blocks])[
        : len(entries.states)
    ]


def _partners(size: int) -> Int[np.ndarray, "shifts size"]:
    """Pairs each index with itself and the next `size // 2`, cyclically: a symmetric outer product in half the work."""
    return (np.arange(size // 2 + 1)[:, None] + np.arange(size)) % size


@functools.partial(sharded, in_axes=(None, None, None, None, None, CALL_AXES), static=1)
def _transform_sums(
    cells: int,
    table: mixture.Quadratic,
    frames: Array,
    speakers: TransformTable,
    bases: TransformTable,
    kinds: Int[Array, "N 3"],
    call: Call,
) -> Any:
    """Sums CMLLR statistics over blocks of frames, each from one speaker and one class of phones.

    A block's key is a row of `kinds`. That row says which sum the block adds to, which of the `speakers`' transforms
    gives its posteriors, and which of the `bases` gives the features that the new transform will apply to.
    """

    def of_block(kind: Array, rows: Array, states: Array, weights: Array) -> tuple[Array, Array, Array]:
        plain = take_rows(frames, rows)
        precisions, means = _targets(table, speakers.apply(kind[1], plain), states, weights)
        vectors = jnp.pad((bases.apply(kind[2], plain) - table.centre).T, ((0, 1), (0, 0)), constant_values=1)
        dim = plain.shape[1]
        vectors = jax.lax.optimization_barrier(vectors)  # Or XLA recomputes `vectors` for each product.
        products = (take_rows(vectors, jnp.asarray(_partners(dim + 1))) * vectors).reshape(-1, len(rows))
        return (
            weights.sum(),
            einsum("at,ti->ai", vectors, means),
            einsum("nt,ti->ni", products, precisions),
        )

    @jax.jit  # So that it is traced once.
    def of_step(step: Any) -> tuple[Array, Any]:
        chosen = take_rows(kinds, call.keys[step])
        blocks = chosen, *(field[step] for field in call.fields)
        # `vmap` is avoided for a single block, since a batched matrix product is slower on a CPU.
        return chosen[:, 0], jax.vmap(of_block)(*blocks) if len(chosen) > 1 else [
            sums[None] for sums in of_block(*(field[0] for field in blocks))
        ]

    def add(step: Array, totals: Any) -> Any:
        chosen, sums = of_step(step)
        return [total.at[chosen].add(more, mode="promise_in_bounds") for total, more in zip(totals, sums)]

    nothing = [jnp.zeros((cells, *field.shape[1:])) for field in jax.eval_shape(of_step, call.steps)[1]]
    return [total[None] for total in jax.lax.fori_loop(np.int32(0), call.steps, add, nothing)]


@functools.partial(sharded, in_axes=(0, 0, 0), out_axes=SUM)
def _unfolded(
    frames: Array, linear: Float[Array, "1 C D+1 D"], products: Float[Array, "1 C N D"]
) -> CmllrStats:
    size = linear.shape[2]
    partners, places = _partners(size), np.zeros((size, size), np.int32)
    places[partners, np.arange(size)] = places[np.arange(size), partners] = np.arange(partners.size).reshape(
        -1, size
    )
    return CmllrStats(frames[0], linear[0].swapaxes(1, 2), products[0].swapaxes(1, 2)[..., places])


def feature_statistics(
    training: Training,
    bases: Transforms,
    groups: Sequence[Sequence[int]],
    classes: Int[np.ndarray, " phones"],
) -> CmllrStats:
    """CMLLR statistics, [groups, classes], of the features under `bases`. Posteriors use the speech's transforms."""
    model, dim, count = training.model, training.model.gmm.means.shape[-1], int(classes.max()) + 1
    order, cells = [index for group in groups for index in group], len(groups) * count
    if not order:
        shapes = (), (dim, dim + 1), (dim, dim + 1, dim + 1)
        return CmllrStats(*(np.zeros((len(groups), count, *shape), np.float32) for shape in shapes))
    speech = training.speech.take(order)
    posteriors = counted_posteriors(speech, [training.posteriors[index] for index in order])
    owners = np.repeat(range(len(groups)), [*map(len, groups)])
    table = gaussian_table(spread(model.gmm))

    def of_shard(place: Any) -> Iterator[tuple]:
        sides = [speech.transforms[at] for at in place.indices], [bases[order[at]] for at in place.indices]
        joint = joint_classes([*sides[0], *sides[1]], classes)
        (speakers, speaker_firsts), (based, base_firsts) = (
            transform_table(side, joint, dim) for side in sides
        )
        by_utterance = [owners[place.indices] * count, speaker_firsts, base_firsts]
        firsts, of_utterance = np.unique(np.transpose(by_utterance), return_inverse=True, axis=0)
        shared, phones = np.unique(joint, return_index=True)
        kinds = (firsts[:, None] + np.stack([classes[phones], shared, shared], 1)).reshape(-1, 3)
        kinds = np.resize(kinds.astype(np.int32), (power_of_two(len(kinds), 64), 3))
        utterances, *fields = entries_of(place, posteriors)
        keys = of_utterance.ravel()[utterances] * len(shared) + joint[model.tree.phones][fields[1]]
        for call in in_blocks(keys, fields, (sizes().transform_blocks, _BLOCK), place.shard.height):
            yield power_of_two(cells, 32), table, place.shard.on_device(), speakers, based, kinds, call

    sums = sum_on_device(
        _transform_sums, (call for place in placements_of(speech) for call in of_shard(place))
    )
    fields = (field[:cells] for field in jax.device_get(_unfolded(*sums)))
    return CmllrStats(*(field.reshape(len(groups), count, *field.shape[1:]) for field in fields))
