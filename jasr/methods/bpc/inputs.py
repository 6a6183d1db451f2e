"""What the predictive searches take in place of scores, since a score depends on the path that reaches it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from jasr.bpc.factors import with_factor_variance
from jasr.bpc.search import Inputs
from jasr.models.acoustics import Acoustics, class_features
from jasr.models.scoring import CHUNK, ModelScores, ScoreBatch
from jasr.runtime import sharded, spread


@functools.partial(sharded, in_axes=(None, 0, 0))
def _class_features(acoustics: Acoustics, frames: Array, transform_ids: Array) -> tuple[Array, Array]:
    features, log_determinants = class_features(acoustics, frames, transform_ids)
    return features.transpose(1, 2, 0, 3), log_determinants[..., 0].T


@dataclasses.dataclass(frozen=True, kw_only=True)
class _InputBatch(ScoreBatch):
    densities: Callable[[int], tuple]

    def read(self, owners: np.ndarray, starts: np.ndarray | int, rows: int = CHUNK) -> Any:
        return Inputs(*_class_features(*self.inputs(owners, starts, rows)), *self.densities(len(owners)))


class PathInputs(ModelScores):
    """Gives chunks of `Inputs`, with the densities of each utterance's speaker."""

    def batch(self, indices: Sequence[int], columns: Int[np.ndarray, "U N"] | None = None) -> ScoreBatch:
        batch, classes = self.features(indices), self.classes[self._model.tree.phones]

        def of_utterance(number: int) -> tuple:
            scorer: Any = self.scorer(self.key(indices[number]))
            fields = jax.device_get(
                (with_factor_variance(scorer.gmm, scorer.loadings), scorer.prior, classes)
            )
            return fields if columns is None else jax.tree.map(lambda field: field[columns[number]], fields)

        @functools.cache
        def densities(size: int) -> tuple:
            return spread(
                jax.tree.map(lambda *rows: np.stack(rows), *map(of_utterance, batch.owners(size))), 0
            )

        return _InputBatch(**vars(batch), densities=densities)
