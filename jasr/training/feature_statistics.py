"""What the Gaussians would have each frame be: the statistics from which any linear map of features is estimated."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr.adaptation.cmllr import CmllrStats, block_targets, stats_from_targets
from jasr.data.batching import map_stacked, row_blocks
from jasr.frontend import PhoneTransform
from jasr.gmm import mixture
from jasr.runtime import device_count, kernel, parallel_map, sharded, spread
from jasr.training.statistics import emitted_frames, sort_into_blocks
from jasr.training.trainer import Training

Bases = Sequence[PhoneTransform | None]
_FRAMES_AT_ONCE = 512

_block_targets = sharded(block_targets, (None, 0, 0, 0))
_stats_from_targets = sharded(jax.vmap(stats_from_targets), (0, 0))
centre_of = kernel(mixture.centre_of)


def frame_targets(training: Training) -> Float[np.ndarray, "N 2*D+1"]:
    """For each entry of the joined posteriors: Σγ/σ², Σγ(μ - centre)/σ² and Σγ, over its state's Gaussians."""
    blocks, gmm = sort_into_blocks(*training), spread(training.model.gmm)
    targets = np.concatenate([_block_targets(gmm, *call) for call in zip(*blocks[:3])])
    return targets.reshape(-1, targets.shape[-1])[blocks.slots]


def feature_statistics(
    training: Training, bases: Bases, groups: Sequence[Sequence[int]], classes: Int[np.ndarray, " phones"]
) -> CmllrStats:
    """[groups, classes] statistics of the features under `bases`, with posteriors under the speech's own transforms."""
    model, dim, count = training.model, training.model.gmm.means.shape[-1], int(classes.max()) + 1
    order = [index for group in groups for index in group]
    owners = np.repeat(range(len(groups)), [*map(len, groups)])
    centre, state_classes = np.asarray(centre_of(model.gmm)), classes[model.tree.phones]
    shapes = (), (dim, dim + 1), (dim, dim + 1, dim + 1)
    totals = [np.zeros((len(groups) * count, *shape)) for shape in shapes]

    def of_part(part: range) -> Iterator[tuple[int, CmllrStats]]:
        indices = order[part.start : part.stop]
        speech, posteriors = training.speech.take(indices), [training.posteriors[index] for index in indices]
        targets = frame_targets(Training(model, speech, posteriors))
        based = speech.with_transforms([bases[at] for at in indices])
        centred = emitted_frames(model, based, posteriors) - centre
        by_utterance = [owners[at] * count + state_classes[row.states] for at, row in zip(part, posteriors)]
        cells, blocks = np.concatenate(by_utterance), []
        for cell in np.unique(cells).tolist():
            rows = np.flatnonzero(cells == cell)
            blocks += [(cell, block) for block in row_blocks(_FRAMES_AT_ONCE, centred[rows], targets[rows])]
        stats = map_stacked(_stats_from_targets, [block for _, block in blocks], device_count())
        return zip((cell for cell, _ in blocks), stats)

    for pairs in parallel_map(of_part, training.speech.take(order).parts()):
        for cell, stats in pairs:
            for total, more in zip(totals, stats):
                total[cell] += more
    rounded = (total.astype(np.float32) for total in totals)
    return CmllrStats(*(total.reshape(len(groups), count, *total.shape[1:]) for total in rounded))
