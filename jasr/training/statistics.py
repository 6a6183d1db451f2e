"""From posteriors to the statistics of Gaussians and self-loops."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.alignment.posteriors import joined
from jasr.data import FeatureSet
from jasr.data.batching import sum_on_device
from jasr.data.feature_set import placements_of
from jasr.data.shards import Placement, find_room, tiles_of
from jasr.frontend.transform_tables import TransformTable, joint_classes, transform_table
from jasr.gmm import Gmm, Stats
from jasr.gmm.mixture import Quadratic, vectorized_powers
from jasr.gmm.statistics import about_means, block_responsibilities
from jasr.models import Model
from jasr.models.gaussians import gaussian_table
from jasr.numerics import einsum, take_rows
from jasr.runtime import SUM, chunks, hosts, parallel_map, sharded, spread
from jasr.sizes import sizes
from jasr.training.blocks import Call, Numbers, Posteriors, entries_of, in_blocks

# Frames per block. Each state's last block in a shard is half empty on average, so larger blocks waste more.
_BLOCK = 32
CALL_AXES = Call(None, 1, 1)  # type: ignore[arg-type]


def emitted_frames(model: Model, speech: FeatureSet, posteriors: Posteriors) -> Float[np.ndarray, "N D"]:
    """The frame of each entry of the `joined` posteriors."""
    phones = model.tree.phones[model.gaussians.row_states()]
    frames = [speech.seen_by(at, row.frames, phones[row.states]) for at, row in enumerate(posteriors)]
    return np.concatenate(frames)


def log_jacobian(model: Model, speech: FeatureSet, posteriors: Posteriors) -> float:
    """The transforms' log determinants summed over the posteriors: the Jacobian term of the log likelihood."""
    phones = model.tree.phones[model.gaussians.row_states()]
    pairs = ((transform, row) for transform, row in zip(speech.transforms, posteriors) if transform)
    volumes = (each.log_determinant[each.classes[phones[row.states]]] @ row.weights for each, row in pairs)
    return sum(map(float, volumes))


def loop_probabilities(posteriors: Posteriors, row_states: Int[np.ndarray, " R"]) -> Float[np.ndarray, " J"]:
    """Estimates self-loop probabilities over all hosts. One added visit of three frames keeps them off 0 and 1."""
    counts = np.zeros((2, row_states.max() + 1))
    for group in map(joined, chunks(posteriors, 4096)):
        states = row_states[group.states]
        counts += [np.bincount(states, part, counts.shape[1]) for part in (group.loops, group.weights)]
    loops, frames = hosts.total(counts)
    return ((loops + 2) / (frames + 3)).astype(np.float32)


def _class_features(
    frames: Array, rows: Array, table: TransformTable, numbers: Int[Array, "G V"]
) -> Float[Array, "G L V D"]:
    tiles = tiles_of(frames, rows)
    return jnp.stack([table.apply(column, tiles) for column in numbers.T], 2)


def class_features_of(
    place: Placement, speech: FeatureSet, phones: int
) -> tuple[Callable[[], Array], Numbers]:
    """Returns a function that gives the shard with a row per frame and phone class, and each phone's class."""
    transforms = [speech.transforms[index] for index in place.indices]
    if not any(transforms):
        return place.shard.on_device, np.zeros(phones, np.int32)
    classes = joint_classes(transforms, np.zeros(phones, np.int32))
    table, firsts = transform_table(transforms, classes, place.shard.width)
    numbers = place.by_tile(firsts[:, None] + np.arange(classes.max() + 1, dtype=np.int32))
    return functools.partial(place.map_tiles, _class_features, *spread((table, numbers))), classes


class ShardBlocks:
    """One shard's posteriors in blocks of one tied state, so that statistics are small matmuls.

    The fields of its `calls` are rows of `frames()`, and weights.
    """

    def __init__(self, place: Placement, model: Model, speech: FeatureSet, posteriors: Posteriors) -> None:
        _, rows, states, weights = entries_of(place, posteriors)
        self.frames, classes = class_features_of(place, speech, len(model.phones))
        if any(speech.transforms[index] for index in place.indices):
            count = int(classes.max()) + 1
            rows = rows * count + classes[model.tree.phones[model.gaussians.row_states()]][states]
            if find_room(self, 4 * count * place.shard.height * place.shard.width):
                self.frames = functools.cache(self.frames)
        shape = (sizes().gaussian_blocks, _BLOCK)
        calls = in_blocks(states, (rows, weights), shape, place.shard.height)
        self.calls = [spread(call, CALL_AXES) for call in calls]


def sort_into_blocks(model: Model, speech: FeatureSet, posteriors: Posteriors) -> list[ShardBlocks]:
    """Sorts the posteriors into blocks. This is done once per alignment, and reused by the iterations that follow."""
    return list(
        parallel_map(lambda place: ShardBlocks(place, model, speech, posteriors), placements_of(speech))
    )


@functools.partial(sharded, in_axes=(None, None, CALL_AXES))
def _block_sums(table: Quadratic, frames: Float[Array, "N D"], call: Call) -> Any:
    """Σγ and Σγ [y, y²] for each Gaussian, and the log likelihood, with a leading axis for the device."""

    def add(step: Array, totals: list[Array]) -> list[Array]:
        states, (rows, weights) = call.keys[step], (field[step] for field in call.fields)
        shares, expanded, log_likelihood = block_responsibilities(
            table, take_rows(frames, rows), states, weights, vectorized_powers
        )
        sums = shares.sum(2).T, einsum("kgl,gle->gke", shares, expanded)
        added = [total.at[states].add(more, mode="promise_in_bounds") for total, more in zip(totals, sums)]
        return [*added, totals[2] + log_likelihood]

    nothing = [jnp.zeros_like(table.intercepts), jnp.zeros_like(table.slopes), jnp.zeros(())]
    return [total[None] for total in jax.lax.fori_loop(0, call.steps, add, nothing)]


@functools.partial(sharded, in_axes=(None, None, 0, 0, 0), out_axes=SUM)
def stats_of_sums(
    gmm: Gmm, centre: Array, counts: Float[Array, "1 padded K"], sums: Array, total: Array
) -> Stats:
    return about_means(gmm, centre, counts[0, : len(gmm.weights)], sums[0, : len(gmm.weights)], total[0])


def accumulate(gmm: Gmm, blocks: list[ShardBlocks]) -> Stats:
    """Sums the Gaussians' statistics over the blocks. The result stays on the devices."""
    if not blocks:
        # A host with no speech still has zeros to add.
        return spread(Stats(*(np.zeros(np.shape(field), np.float32) for field in (*gmm, 0))))
    table = gaussian_table(gmm := spread(gmm))
    calls = ((shard.frames, call) for shard in blocks for call in shard.calls)
    sums = sum_on_device(lambda frames, call: _block_sums(table, frames(), call), calls)
    return stats_of_sums(gmm, table.centre, *sums)


def statistics(model: Model, speech: FeatureSet, posteriors: Posteriors) -> Stats:
    return jax.device_get(accumulate(model.gmm, sort_into_blocks(model, speech, posteriors)))
