"""From alignments to a model of tied triphones."""

import functools
import itertools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from ml_collections import ConfigDict

from jasr.alignment.aligner import only_aligned
from jasr.alignment.posteriors import SparsePosteriors, hard_posteriors
from jasr.data import FeatureSet
from jasr.data.batching import pad_rows
from jasr.data.feature_set import placements_of
from jasr.data.shards import Placement
from jasr.decoding.passes import Hypotheses, Hypothesis
from jasr.gmm.mixture import vectorized_powers
from jasr.graphs.trees.growth import ContextStats, grow_tree, sum_rows
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.hmm.beam.graph import POSITION_COUNT, WORD_END, WORD_START
from jasr.models import GaussianScorer, Model
from jasr.numerics import take_rows
from jasr.ragged import ranges
from jasr.runtime import hosts, kernel, parallel_map, remember
from jasr.sizes import power_of_two
from jasr.training.statistics import class_features_of
from jasr.training.trainer import Training, initial_gaussians

# The section `tree` of a stage that ties states.
TREE = {"states": 1500, "min_frames": 100.0, "min_gain": 450.0, "word_boundary_questions": True}


def _contexts_of(paths: Sequence[Hypothesis], cross_word: bool) -> Int[np.ndarray, "4 phones"]:
    """(phone, left, right, position) for each phone of the paths, end to end."""
    units = [unit.phones for path in paths for unit in path.units]
    phones = np.fromiter(itertools.chain.from_iterable(units), np.int64)
    bounds = np.cumsum([0, *map(len, units)])
    positions = np.zeros_like(phones)
    positions[bounds[:-1]] += WORD_START
    positions[bounds[1:] - 1] += WORD_END
    if cross_word:
        bounds = bounds[np.cumsum([0, *(len(path.units) for path in paths)])]
    lefts, rights = np.roll(phones, 1), np.roll(phones, -1)
    lefts[bounds[:-1]] = rights[bounds[1:] - 1] = SILENCE_PHONE
    return np.stack([phones, lefts, rights, positions])


@functools.partial(kernel, static=(0,))
def _moments(
    count: int, frames: Float[Array, "N D"], mean: Array, rows: Int[Array, " T"], groups: Int[Array, " T"]
) -> Float[Array, "count 2*D"]:
    """[Σx, Σx²] of the `rows` in each group, after subtracting `mean`. Rows in group -1 are left out."""
    return jax.ops.segment_sum(vectorized_powers(take_rows(frames, rows), mean), groups, count)


def tie_states(model: Model, speech: FeatureSet, alignments: Hypotheses, settings: ConfigDict) -> Training:
    """Ties triphone states with a decision tree (Young, Odell and Woodland, 1994).

    Args:
        model: The model that made the alignments.
        speech: The features to grow the tree on.
        alignments: Each utterance's path, as `Aligner.align` returns. Utterances that have none are left out.
        settings: A stage's section of the config, with the fields `tree`, `components` and `variance_floor`.

    Returns:
        A starting point for `Trainer.run`: a model with the new tree and one Gaussian for each tied state, and the
        alignments converted to the new states.
    """
    (speech, paths), shape = only_aligned(speech, alignments), model.tree.roots.shape
    extent, mean, parts = (shape[0], shape[0], shape[0], POSITION_COUNT), speech.mean, placements_of(speech)

    def codes_of(part: Placement) -> tuple[Int[np.ndarray, " contexts"], Int[np.ndarray, " phones"]]:
        contexts = _contexts_of([paths[at] for at in part.indices], model.cross_word)
        return np.unique(np.ravel_multi_index(tuple(contexts), extent), return_inverse=True)

    coded = list(map(codes_of, parts))
    local_codes = np.unique(np.concatenate([np.zeros(0, int), *(met for met, _ in coded)]))
    codes = np.unique(np.concatenate(hosts.gather(local_codes)))
    phones, *contexts = np.unravel_index(np.repeat(codes, shape[1]), extent)

    def states_of(contexts: Int[np.ndarray, " N"]) -> Int[np.ndarray, " N*states"]:
        return (contexts[:, None] * shape[1] + np.arange(shape[1])).ravel()

    def rows_of(index: int) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " T"]]:
        """The statistics' rows (triphone states) that occur in a shard, and each frame's index among them."""
        met, said = coded[index]
        entered = np.concatenate([paths[at].entered for at in parts[index].indices])
        return states_of(np.searchsorted(codes, met)), states_of(said)[np.cumsum(entered) - 1]

    def sums_of(index: int) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, "rows 1+2*D"]]:
        (rows, by_frame), part = rows_of(index), parts[index]
        frames, classes = class_features_of(part, speech, shape[0])
        seen = ranges(part.firsts, part.lengths)[1] * (classes.max() + 1) + classes[phones[rows][by_frame]]
        height = power_of_two(len(seen), part.shard.height)
        seen, groups = (pad_rows(field.astype(np.int32), height) for field in (seen, by_frame + 1))
        sums = np.asarray(_moments(power_of_two(len(rows), height // 8), frames(), mean, seen, groups - 1))
        return rows, np.column_stack([np.bincount(by_frame), sums[: len(rows)]])

    def all_sums() -> Float[np.ndarray, "all 1+2*D"]:
        sums = np.zeros((len(phones), 1 + 2 * len(mean)))
        for rows, moments in parallel_map(sums_of, range(len(parts))):
            sums[rows] += moments
        return sums

    # Checkpointed, since different rounding on resuming could grow a tree that the later checkpoints do not fit.
    states = np.arange(len(phones)) % shape[1]
    sums = np.asarray(hosts.total(remember(all_sums)), np.float64)
    stats = ContextStats(phones, states, np.stack(contexts, 1), sums)
    floor, limits = settings.variance_floor * speech.variance, settings.tree.to_dict()
    tree, leaf_of_context = grow_tree(stats, shape, floor, max_states=limits.pop("states"), **limits)
    # Adding one frame with the corpus's mean and variance gives a phone that was never seen a broad Gaussian.
    sums = sum_rows(stats.sums, leaf_of_context, tree.size) + np.r_[1, np.zeros_like(floor), speech.variance]
    means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
    gmm = initial_gaussians(means + speech.mean, np.maximum(squares - means**2, floor), settings.components)
    posteriors: dict[int, SparsePosteriors] = {}
    for index, part in enumerate(parts):
        rows, by_frame = rows_of(index)
        leaves = np.split(leaf_of_context[rows][by_frame], np.cumsum(part.lengths))
        posteriors |= {at: hard_posteriors(tied, paths[at].entered) for tied, at in zip(leaves, part.indices)}
    loops = np.full(tree.size, 0.5, np.float32)
    model = model.replace(tree=tree, scorer=GaussianScorer(gmm), loop_probabilities=loops)
    return Training(model, speech, [posteriors[at] for at in range(len(speech))])
