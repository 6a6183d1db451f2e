"""From alignments to a model of tied triphones."""

import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from jasr.alignment.aligner import only_aligned
from jasr.alignment.posteriors import hard_posteriors
from jasr.data import FeatureSet
from jasr.decoding.passes import Hypotheses, Hypothesis
from jasr.models import GaussianScorer, Model
from jasr.runtime import hosts, parallel_map
from jasr.training.trainer import Training, initial_gaussians
from jasr.tying.growth import ContextStats, grow_tree, sum_rows
from jasr.tying.tree import POSITION_COUNT, SILENCE_PHONE, WORD_END, WORD_START

# The section `tree` of a stage that ties states.
TREE = {"states": 1500, "min_frames": 100.0, "min_gain": 450.0, "word_boundary_questions": True}


def _visit_contexts(path: Hypothesis, states_per_phone: int, cross_word: bool) -> Int[np.ndarray, "visits 5"]:
    """(phone, state, left, right, position) for each visit to a state."""
    phones = np.array(path.phones)
    starts = np.array([place == 0 for unit in path.units for place in range(len(unit.phones))])
    ends = np.roll(starts, -1)
    lefts, rights = np.append(SILENCE_PHONE, phones[:-1]), np.append(phones[1:], SILENCE_PHONE)
    if not cross_word:
        lefts[starts] = rights[ends] = SILENCE_PHONE
    rows = np.stack([phones, phones, lefts, rights, WORD_START * starts + WORD_END * ends], 1)
    rows = np.repeat(rows, states_per_phone, 0)
    rows[:, 1] = np.arange(len(rows)) % states_per_phone
    return rows


def tie_states(model: Model, speech: FeatureSet, alignments: Hypotheses, settings: ConfigDict) -> Training:
    """Grows a tree by `settings.tree`, gives each leaf one Gaussian, and carries the alignments over to the leaves."""
    (speech, paths), shape = only_aligned(speech, alignments), model.tree.roots.shape
    extent, mean = (*shape, shape[0], shape[0], POSITION_COUNT), speech.mean

    def sums_by_visit(index: int) -> Float[np.ndarray, "visits 1+2*D"]:
        phones, starts = model.tree.phones[paths[index].tied_states], np.flatnonzero(paths[index].entered)
        centred = speech.seen_by(index, np.arange(len(phones)), phones) - mean
        return np.add.reduceat(np.concatenate([np.ones_like(centred[:, :1]), centred, centred**2], 1), starts)

    in_context = (_visit_contexts(path, shape[1], model.cross_word) for path in paths)
    visits = [np.ravel_multi_index(tuple(rows.T), extent) for rows in in_context]
    codes = np.unique(np.concatenate(hosts.gather(np.unique(np.concatenate([np.zeros(0, int), *visits])))))
    visits = [np.searchsorted(codes, visited) for visited in visits]

    def sums_by_context(part: range) -> Float[np.ndarray, "contexts 1+2*D"]:
        rows = np.concatenate(visits[part.start : part.stop])
        return sum_rows(np.concatenate(list(map(sums_by_visit, part))), rows, len(codes))

    nothing = np.zeros((len(codes), 1 + 2 * len(mean)))
    sums = hosts.total(sum(parallel_map(sums_by_context, speech.parts()), nothing))
    phones, states, *contexts = np.unravel_index(codes, extent)
    stats = ContextStats(phones, states, np.stack(contexts, 1), sums.astype(np.float64))
    floor, limits = settings.variance_floor * speech.variance, settings.tree.to_dict()
    tree, leaf_of_context = grow_tree(stats, shape, floor, max_states=limits.pop("states"), **limits)
    # One frame of the whole corpus gives a phone that was never seen a broad Gaussian.
    sums = sum_rows(stats.sums, leaf_of_context, tree.size) + np.r_[1, np.zeros_like(floor), speech.variance]
    means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
    gmm = initial_gaussians(means + speech.mean, np.maximum(squares - means**2, floor), settings.components)
    leaves = (leaf_of_context[visited][np.cumsum(path.entered) - 1] for visited, path in zip(visits, paths))
    posteriors = [hard_posteriors(by_frame, path.entered) for by_frame, path in zip(leaves, paths)]
    loops = np.full(tree.size, 0.5, np.float32)
    model = model.replace(tree=tree, scorer=GaussianScorer(gmm), loop_probabilities=loops)
    return Training(model, speech, posteriors)
