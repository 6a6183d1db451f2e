"""From alignments to a model of tied triphones."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from jasr.gmm import Gmm, single_gaussians
from jasr.graphs.hypothesis import Hypothesis
from jasr.recipes.kernels import kernel
from jasr.recipes.model import Model
from jasr.recipes.occupancy import hard_occupancy
from jasr.recipes.speech import Speech
from jasr.recipes.trainer import Training
from jasr.tying.growth import ContextStats, grow_tree, sum_rows
from jasr.tying.tree import SILENCE_PHONE, WORD_END, WORD_START

_single_gaussians = kernel(single_gaussians, static=(2,))


def initial_gaussians(
    means: Float[np.ndarray, "J D"], variances: Float[np.ndarray, "J D"], components: int
) -> Gmm:
    return jax.device_get(
        _single_gaussians(means.astype(np.float32), variances.astype(np.float32), components)
    )


def _visit_contexts(
    alignment: Hypothesis, states_per_phone: int, cross_word: bool
) -> Int[np.ndarray, "visits 5"]:
    """(phone, state, left, right, position) for each visit to a state."""
    phones = np.array(alignment.phones)
    starts = np.array([place == 0 for unit in alignment.units for place in range(len(unit.phones))])
    ends = np.roll(starts, -1)
    lefts, rights = np.append(SILENCE_PHONE, phones[:-1]), np.append(phones[1:], SILENCE_PHONE)
    if not cross_word:
        lefts[starts] = rights[ends] = SILENCE_PHONE
    rows = np.stack([phones, phones, lefts, rights, WORD_START * starts + WORD_END * ends], 1)
    rows = np.repeat(rows, states_per_phone, 0)
    rows[:, 1] = np.arange(len(rows)) % states_per_phone
    return rows


def tie_states(
    model: Model, speech: Speech, alignments: Sequence[Hypothesis | None], settings: ConfigDict
) -> Training:
    """Grows a tree, gives each leaf one Gaussian, and carries the alignments over to the leaves."""
    speech = speech.take(index for index, alignment in enumerate(alignments) if alignment)
    aligned = [alignment for alignment in alignments if alignment]
    phone_count, states_per_phone = model.tree.roots.shape
    visits = np.concatenate([_visit_contexts(own, states_per_phone, model.cross_word) for own in aligned])
    extent = tuple(visits.max(0) + 1)
    codes, context_of_visit = np.unique(np.ravel_multi_index(tuple(visits.T), extent), return_inverse=True)
    contexts = np.stack(np.unravel_index(codes, extent), 1)

    def sums_by_visit(index: int, alignment: Hypothesis) -> Float[np.ndarray, "visits 1+2*D"]:
        phones = model.tree.phones[alignment.tied_states]
        centred = speech.seen_by(index, np.arange(len(phones)), phones) - speech.mean
        powers = np.concatenate([np.ones_like(centred[:, :1]), centred, centred**2], 1)
        return np.add.reduceat(powers, np.flatnonzero(alignment.entered))

    by_visit = np.concatenate([sums_by_visit(*pair) for pair in enumerate(aligned)])
    stats = ContextStats(
        contexts[:, 0], contexts[:, 1], contexts[:, 2:], sum_rows(by_visit, context_of_visit, len(codes))
    )
    floor = settings.variance_floor * speech.variance
    tree, leaf_of_context = grow_tree(
        stats,
        (phone_count, states_per_phone),
        floor,
        max_states=settings.tree.states,
        min_frames=settings.tree.min_frames,
        min_gain=settings.tree.min_gain,
        word_boundary_questions=settings.tree.word_boundary_questions,
    )
    # One frame of the whole corpus gives a phone that was never seen a broad Gaussian.
    sums = sum_rows(stats.sums, leaf_of_context, tree.size) + np.r_[1, np.zeros_like(floor), speech.variance]
    means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
    gmm = initial_gaussians(means + speech.mean, np.maximum(squares - means**2, floor), settings.components)
    leaves = np.split(leaf_of_context[context_of_visit], np.cumsum([own.entered.sum() for own in aligned]))
    occupancies = [
        hard_occupancy(own[np.cumsum(path.entered) - 1], path.entered) for own, path in zip(leaves, aligned)
    ]
    loops = np.full(tree.size, 0.5, np.float32)
    return Training(
        dataclasses.replace(model, tree=tree, gmm=gmm, loop_probabilities=loops), speech, occupancies
    )
