"""Score matrices for utterances, computed in tiles of one shape."""

import collections
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.bpc import predictive_gmm
from jasr.bpc.factors import with_factor_variance
from jasr.data.batching import in_tiles, pad_rows, round_up
from jasr.data.feature_set import FeatureSet
from jasr.gmm.mixture import Gmm, Quadratic, component_scores, quadratic_form, score_by_form
from jasr.models.model import Model
from jasr.numerics import log_sum
from jasr.runtime.kernels import device_count, light_kernel, sharded, spread

# Given utterances' indices and the tied states wanted of each, one [T, wanted] matrix each.
Scorer = Callable[[Sequence[int], Sequence[Int[np.ndarray, " wanted"]]], list[Float[np.ndarray, "T wanted"]]]

# Tiles a call, and a tile's frames and tied states: small, to waste little on a transcript's few states.
_GROUP, _HEIGHT, _WIDTH = 128, 64, 16
# Frames a call, where most states are wanted.
_FRAMES_AT_ONCE = 512

_score_all = sharded(score_by_form, (None, 0))


@light_kernel
def _quadratic_form(gmm: Gmm, prior: Gmm | None, loadings: Array | None) -> Quadratic:
    return quadratic_form(
        gmm if prior is None else predictive_gmm(with_factor_variance(gmm, loadings), prior)
    )


@functools.partial(sharded, in_axes=(None, 0, 0))
def _score_tiles(
    form: Quadratic, frames: Float[Array, "G T D"], states: Int[Array, "G J"]
) -> Float[Array, "G J T"]:
    def score_tile(tile: tuple[Array, Array]) -> Array:
        frames, states = tile
        return log_sum(
            component_scores(Quadratic(form.centre, form.slopes[states], form.intercepts[states]), frames)
        )

    # One tile at a time stays in the cache.
    return jax.lax.map(score_tile, (frames, states))


def _score_whole(
    form: Quadratic, frames: Sequence[Float[np.ndarray, "T D"]]
) -> list[Float[np.ndarray, "T J"]]:
    tiles = in_tiles(_FRAMES_AT_ONCE * device_count(), np.concatenate(frames))
    scores = np.concatenate([_score_all(form, *tile) for tile in tiles])
    return np.split(scores, np.cumsum([len(own) for own in frames]))[:-1]


def score_in_tiles(
    form: Quadratic, frames: Sequence[Float[np.ndarray, "T D"]], wanted: Sequence[Int[np.ndarray, " wanted"]]
) -> list[Float[np.ndarray, "T wanted"]]:
    everything = np.arange(len(form.slopes))
    if min(map(len, wanted)) >= 0.8 * len(everything):
        return [
            own if np.array_equal(states, everything) else own.take(states, 1)
            for own, states in zip(_score_whole(form, frames), wanted)
        ]
    group, height, width = _GROUP * device_count(), _HEIGHT, _WIDTH
    frame_tiles = [
        pad_rows(own, round_up(len(own), height)).reshape(-1, height, own.shape[1]) for own in frames
    ]
    state_tiles = [pad_rows(own, round_up(len(own), width)).reshape(-1, width) for own in wanted]
    grids = [(len(states), len(rows)) for states, rows in zip(state_tiles, frame_tiles)]
    firsts = np.cumsum([0, *map(len, frame_tiles)])
    rows = np.concatenate(
        [np.tile(first + np.arange(high), wide) for first, (wide, high) in zip(firsts, grids)]
    )
    states = np.concatenate([np.repeat(own, high, 0) for own, (_, high) in zip(state_tiles, grids)])
    joined, total = np.concatenate(frame_tiles), round_up(len(rows), group)
    rows, states = pad_rows(rows, total), pad_rows(states.astype(np.int32), total)
    tiles = np.concatenate(
        [
            _score_tiles(form, joined[rows[at : at + group]], states[at : at + group])
            for at in range(0, total, group)
        ]
    )
    matrices = []
    for own, (wide, high), utterance, columns in zip(
        np.split(tiles, np.cumsum([wide * high for wide, high in grids])), grids, frames, wanted
    ):
        matrix = own.reshape(wide, high, width, height).swapaxes(1, 2).reshape(wide * width, -1).T
        matrices.append(matrix[: len(utterance), : len(columns)])
    return matrices


def _score_warped(
    form: Quadratic,
    phones: Int[np.ndarray, " J"],
    speech: FeatureSet,
    wanted: Sequence[Int[np.ndarray, " wanted"]],
) -> list[Float[np.ndarray, "T wanted"]]:
    """Each class of states scores its own view of the frames."""
    frames = list(speech.frames)
    if not any(speech.warps):
        return score_in_tiles(form, frames, wanted)
    classes = [
        warp.classes[phones[own]] if warp else np.zeros_like(own) for warp, own in zip(speech.warps, wanted)
    ]

    def in_views(views: Sequence[tuple[int, int]], states: Sequence[np.ndarray]) -> list[np.ndarray]:
        warps = [(speech.warps[index], own, frames[index]) for index, own in views]
        scores = score_in_tiles(
            form, [warp.of_class(own, rows) if warp else rows for warp, own, rows in warps], states
        )
        return [
            part + np.float32(warp.log_determinants[own]) if warp else part
            for part, (warp, own, _) in zip(scores, warps)
        ]

    # The largest class scores every state, which is quicker than picking its own. The others then overwrite.
    largest = [int(np.bincount(own).argmax()) for own in classes]
    matrices = in_views(list(enumerate(largest)), wanted)
    if others := [
        (index, own) for index, row in enumerate(classes) for own in np.unique(row) if own != largest[index]
    ]:
        parts = in_views(others, [wanted[index][classes[index] == own] for index, own in others])
        for (index, own), part in zip(others, parts):
            matrices[index][:, classes[index] == own] = part
    return matrices


def gmm_scorer(model: Model, speech: FeatureSet, by_speaker: Mapping[str, Gmm] | None = None) -> Scorer:
    """Speakers in `by_speaker` are scored with their own Gaussians, and the rest with the model's.

    A compact model gives each frame's predictive density.
    """
    prior, loadings = (
        (model.prediction.prior, model.prediction.loadings) if model.prediction else (None, None)
    )
    forms = {
        name: spread(_quadratic_form(gmm, prior, loadings))
        for name, gmm in {"": model.gmm, **(by_speaker or {})}.items()
    }
    phones = model.tree.phones[model.row_states]

    def score(indices: Sequence[int], wanted: Sequence[np.ndarray]) -> list[np.ndarray]:
        shares: dict[str, dict[int, np.ndarray]] = collections.defaultdict(dict)
        for index, states in zip(indices, wanted):
            speaker = speech.utterances[index].speaker
            shares[speaker if speaker in forms else ""][index] = states
        found: dict[int, np.ndarray] = {}
        for name, share in shares.items():
            found.update(
                zip(share, _score_warped(forms[name], phones, speech.take(share), list(share.values())))
            )
        return [found[index] for index in indices]

    def score_best_instance(indices: Sequence[int], wanted: Sequence[np.ndarray]) -> list[np.ndarray]:
        rows, tables = zip(*(np.unique(instances[states], return_inverse=True) for states in wanted))
        return [
            scores.T[table.reshape(-1, instances.shape[1])].max(1).T
            for scores, table in zip(score(indices, rows), tables)
        ]

    if model.instances is None:
        return score
    instances = model.instances
    return score_best_instance
