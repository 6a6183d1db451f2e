"""`score`, the one function by which compiled code scores a batch of frames, and the tables that it takes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data.batching import pad_rows
from jasr.frontend.transform_tables import TransformTable
from jasr.gmm.mixture import Gmm, Quadratic, quadratic_form, vectorized_powers
from jasr.gmm.scoring import StateBlocks, depths, score_blocks, score_states
from jasr.models.gaussians import gaussian_table
from jasr.numerics import Leaf, take_rows
from jasr.runtime import kernel, spread
from jasr.sizes import is_cpu, round_up, sizes

# The tied states that are scored together, when only some are wanted.
SEGMENT = 64
# A class of phones with at most this many tied states has them all scored, and not a whole segment again.
_FEW = 8


class StateTable(NamedTuple):
    """The Gaussians and the class of each tied state. `minor` lists the states of each class from 1, if few."""

    form: Quadratic
    classes: Int[Leaf, " J"]
    minor: tuple[Int[Leaf, " few"] | None, ...]


class Acoustics(NamedTuple):
    """What turns frames into scores. With no `gaussians`, the frames are scores already.

    The Gaussians are `StateBlocks` if all tied states are wanted, and otherwise a `StateTable`.
    """

    gaussians: StateBlocks | StateTable | None = None
    transforms: TransformTable | None = None
    # Has an element for each class of phones, so that their number is known when compiling.
    classes: Int[Leaf, " classes"] = None


def state_table(gmm: Gmm, classes: Int[np.ndarray, " J"]) -> StateTable:
    form = gaussian_table(gmm)
    members = (np.flatnonzero(classes == number).astype(np.int32) for number in range(1, classes.max() + 1))
    minor = tuple(states if 0 < len(states) <= _FEW else None for states in members)
    return spread(StateTable(form, pad_rows(classes, len(form.slopes)), minor))


@kernel
def _rearranged(gmm: Gmm, states: Int[Array, "blocks size 1"], components: Array) -> Quadratic:
    centre, slopes, intercepts = quadratic_form(gmm)
    return Quadratic(centre, slopes[states, components], intercepts[states, components])


def state_blocks(gmm: Gmm, classes: Int[np.ndarray, " J"]) -> StateBlocks:
    is_live, size = jax.device_get(gmm.weights) > 0, sizes().scored_states
    counts = is_live.sum(1)
    order = np.argsort(-counts, kind="stable")
    by_class = [order[classes[order] == number] for number in np.unique(classes)]
    filled = [np.pad(states, (0, round_up(len(states), size) - len(states)), "edge") for states in by_class]
    states = np.concatenate(filled, dtype=np.int32).reshape(-1, size)
    places = np.zeros(len(counts), np.int32)
    places[states.ravel()] = np.arange(states.size)
    components = np.argsort(~is_live, axis=1, kind="stable").astype(np.int32)[states]
    by_block = np.searchsorted(depths(is_live.shape[1]), counts[states[:, 0]]).astype(np.int32)
    centre, slopes, intercepts = _rearranged(gmm, states[..., None], components)
    return spread(StateBlocks(centre, slopes, intercepts, classes[states[:, 0]], by_block, places))


def class_features(
    acoustics: Acoustics, frames: Float[Array, "B C D"], transform_ids: Int[Array, "B 1|C"]
) -> tuple[Float[Array, "classes B C D"], Float[Array, "classes B C"]]:
    """The frames under the speaker's transform for each class of phones, and those transforms' log determinants."""
    if not (table := acoustics.transforms):
        return frames[None], jnp.zeros((1, *frames.shape[:2]))
    runs = frames.reshape(*transform_ids.shape, -1, frames.shape[2])
    ids = [transform_ids + number for number in range(len(acoustics.classes))]
    features = jnp.stack([table.apply(each, runs).reshape(frames.shape) for each in ids])
    return features, jnp.broadcast_to(take_rows(table.log_determinants, jnp.stack(ids)), features.shape[:3])


def _all_states(blocks: StateBlocks, features: Array, offsets: Array) -> Float[Array, "B C J"]:
    """The batch is the innermost axis of the products, as it is of the dense search."""
    classes, size, frames, dim = features.shape
    count = max(1, size * frames // sizes().scored_frames) if sizes().scored_frames else 1
    tiles = (
        features.transpose(2, 1, 0, 3).reshape(count, -1, classes, dim),
        offsets.T.reshape(count, -1, classes),
    )

    def of_tile(tile: tuple[Array, Array]) -> Array:
        powers = vectorized_powers(tile[0], blocks.centre).transpose(1, 2, 0)
        return score_blocks(blocks, powers, tile[1].T).reshape(len(blocks.places), -1, size).swapaxes(0, 1)

    return jax.lax.map(of_tile, tiles).reshape(frames, -1, size).transpose(2, 0, 1)


def _some_states(table: StateTable, features: Array, offsets: Array, columns: Array) -> Float[Array, "B C N"]:
    """Scores segments of states in turn. A segment whose first state is -1 is padding, and is skipped."""

    def of_segment(element: Array, states: Int[Array, " SEGMENT"]) -> Array:
        def of_class(number: int, chosen: Array) -> Array:
            powers = vectorized_powers(features[number, element], table.form.centre).T
            return score_states(table.form, chosen, powers) + offsets[number, element]

        scores = of_class(0, states := jnp.maximum(states, 0))
        for number, few in enumerate(table.minor, 1):
            theirs = of_class(number, states if few is None else few)
            theirs = theirs if few is None else take_rows(theirs, (states[:, None] == few).argmax(1))
            scores = jnp.where((table.classes[states] == number)[:, None], theirs, scores)
        return scores.astype(jnp.float32)

    def if_wanted(segment: tuple[Array, Array]) -> Array:
        return jax.lax.cond(
            segment[1][0] >= 0, of_segment, lambda *_: jnp.zeros((SEGMENT, frames), jnp.float32), *segment
        )

    (size, frames), states = features.shape[1:3], columns.reshape(-1, SEGMENT)
    segments = jnp.arange(len(states)) // (len(states) // size), states
    scores = jax.lax.map(if_wanted, segments) if is_cpu() else jax.vmap(of_segment)(*segments)
    return scores.reshape(size, -1, frames).swapaxes(1, 2)


def score(
    acoustics: Acoustics,
    frames: Float[Array, "B C D"],
    transform_ids: Int[Array, "B 1|C"],
    columns: Int[Array, "B N"] | None = None,
) -> Float[Array, "B C N"]:
    """Scores C frames of each of B utterances, under their speakers' transforms. This function is pure.

    `transform_ids` index the table of transforms, for each utterance or for each frame. `columns` are the tied states
    that each utterance wants, in whole segments that are padded with -1. With None, all are scored.
    """
    if acoustics.gaussians is None:
        return frames if columns is None else jnp.take_along_axis(frames, columns[:, None], 2, mode="clip")
    features = class_features(acoustics, frames, transform_ids)
    if columns is None:
        return _all_states(acoustics.gaussians, *features)  # type: ignore[arg-type]
    return _some_states(acoustics.gaussians, *features, columns)  # type: ignore[arg-type]
