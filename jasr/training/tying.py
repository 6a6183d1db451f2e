"""From alignments to a model of tied triphones."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from jasr.data.batching import parallel_map
from jasr.data.feature_set import FeatureSet
from jasr.gmm import Gmm, single_gaussians
from jasr.graphs.hypothesis import Hypothesis
from jasr.models.model import Model
from jasr.runtime import hosts
from jasr.runtime.kernels import light_kernel
from jasr.training.statistics import hard_occupancy
from jasr.training.trainer import Training
from jasr.tying.growth import ContextStats, grow_tree, sum_rows
from jasr.tying.tree import POSITION_COUNT, SILENCE_PHONE, WORD_END, WORD_START

_single_gaussians = light_kernel(single_gaussians, static=(2,))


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
    model: Model, speech: FeatureSet, alignments: Sequence[Hypothesis | None], settings: ConfigDict
) -> Training:
    """Grows a tree, gives each leaf one Gaussian, and carries the alignments over to the leaves."""
    speech = speech.take(index for index, alignment in enumerate(alignments) if alignment)
    aligned = [alignment for alignment in alignments if alignment]
    phone_count, states_per_phone = model.tree.roots.shape
    extent, mean = (phone_count, states_per_phone, phone_count, phone_count, POSITION_COUNT), speech.mean

    def sums_by_visit(index: int) -> Float[np.ndarray, "visits 1+2*D"]:
        phones, starts = model.tree.phones[aligned[index].tied_states], np.flatnonzero(aligned[index].entered)
        centred = speech.seen_by(index, np.arange(len(phones)), phones) - mean
        return np.add.reduceat(np.concatenate([np.ones_like(centred[:, :1]), centred, centred**2], 1), starts)

    visits = [
        np.ravel_multi_index(tuple(_visit_contexts(own, states_per_phone, model.cross_word).T), extent)
        for own in aligned
    ]
    codes = np.unique(np.concatenate(hosts.gather(np.unique(np.concatenate([np.zeros(0, int), *visits])))))
    visits = [np.searchsorted(codes, own) for own in visits]

    def sums_by_context(part: range) -> Float[np.ndarray, "contexts 1+2*D"]:
        return sum_rows(
            np.concatenate([sums_by_visit(index) for index in part]),
            np.concatenate(visits[part.start : part.stop]),
            len(codes),
        )

    sums = hosts.total(
        sum(parallel_map(sums_by_context, speech.parts()), np.zeros((len(codes), 1 + 2 * len(mean))))
    )
    phones, states, *contexts = np.unravel_index(codes, extent)
    stats = ContextStats(phones, states, np.stack(contexts, 1), sums.astype(np.float64))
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
    occupancies = [
        hard_occupancy(leaf_of_context[own][np.cumsum(path.entered) - 1], path.entered)
        for own, path in zip(visits, aligned)
    ]
    loops = np.full(tree.size, 0.5, np.float32)
    return Training(
        dataclasses.replace(model, tree=tree, gmm=gmm, loop_probabilities=loops), speech, occupancies
    )
