"""What the stage `neural` trains, and the scorer that it makes of that."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from jasr.models import Model, Scorer
from jasr.models.scorers import subsampling_of
from jasr.numerics import Leaf
from jasr.runtime import register
from jasr.training import Stage, TrainingData

LOSSES = ("lfmmi", "cross_entropy")
# Searches, confidences and cuts at pauses expect the range of Gaussians' scores, which is about ten times a network's.
SCALE = 10.0
# How far behind each frame's best state the garbage phone scores, where training never met it.
_GARBAGE_MARGIN = 2.0


class Network(Scorer):
    """A scorer that the stage `neural` can train, once it is registered and `config.neural.network` names it.

    A subclass defines `initial` and `__call__`, and has a field `subsampling` if its rows are fewer than the frames.
    Its array fields are its parameters, which may be those of a Flax or an Equinox model.
    """

    @classmethod
    def initial(cls, key: Array, dim: int, outputs: int, settings: ConfigDict) -> Self:
        """With random parameters, from `dim` features to `outputs` columns. `settings` is `config.neural`."""
        raise NotImplementedError(f"{cls.__name__} must define initial(key, dim, outputs, settings).")

    def in_training(self, chunks: Float[Array, "B T D"], keys: Array) -> Float[Array, "B rows outputs"]:
        """The outputs for a batch with no padding. A network with dropout draws each chunk's from its own key."""
        return jax.vmap(lambda features: self(features, len(features)))(chunks)


@register("neural")
class NeuralScorer(Scorer):
    """A `network` whose features are standardised, and which was trained by `loss` in the one-frame topology.

    The network has two outputs for each of the J tied states. "lfmmi" trains the first J as scores. The last J are
    logits for the cross-entropy, which give scores once they are divided by the states' priors.
    """

    network: Network
    loss: str
    mean: Float[Leaf, " D"]
    deviation: Float[Leaf, " D"]
    log_priors: Float[Leaf, " J"]
    is_unseen_garbage: Bool[Leaf, " J"]

    topology: ClassVar[str] = "one_frame"

    @property
    def subsampling(self) -> int:
        return subsampling_of(self.network)

    def scores_of(self, outputs: Float[Array, "*rows 2*J"]) -> Float[Array, "*rows J"]:
        """From the network's outputs, on the scale that they were trained on."""
        scores, logits = jnp.split(outputs, 2, axis=-1)
        return scores if self.loss == "lfmmi" else jax.nn.log_softmax(logits) - self.log_priors

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "rows J"]:
        scores = self.scores_of(self.network((features - self.mean) / self.deviation, length))
        garbage = scores.max(1, keepdims=True) - _GARBAGE_MARGIN
        return SCALE * jnp.where(self.is_unseen_garbage, garbage, scores)

    def trained_by_mpe(self, model: Model, data: TrainingData, stage: Stage) -> Model:
        """What the stage `mpe` does to a model with this scorer."""
        from jasr.methods.neural.accuracy import train_for_accuracy  # Which needs this class.

        return train_for_accuracy(model, data, stage)
