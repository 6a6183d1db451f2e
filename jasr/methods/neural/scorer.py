"""`Network`, which the stage `neural` trains, and `NeuralScorer`, which wraps a trained network."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from jasr.models import Model, Scorer
from jasr.models.scorers import subsampling_of
from jasr.numerics import Leaf, at_least_float32
from jasr.runtime import register
from jasr.training import Stage, TrainingData

Outputs = Float[Array, "B rows outputs"]

LOSSES = ("lfmmi", "cross_entropy")
# Searches, confidences and cuts at pauses expect the range of Gaussians' scores, which is about ten times a network's.
SCALE = 10.0
# How far below each frame's best state the garbage phone scores, if training saw too little garbage.
_GARBAGE_MARGIN = 2.0


class Network(Scorer):
    """The base class of a neural network that the stage `neural` can train.

    A subclass defines `initial` and `__call__`, is registered with `jasr.register`, and is chosen by
    `config.neural.network`. It needs a field `subsampling` if it outputs fewer rows than there are frames. Its array
    fields are its parameters, which may be those of a Flax or an Equinox model, in any type of float.

    Attributes:
        state_fields: The fields that hold state and not parameters, such as the running moments of batch
            normalisation. No gradient changes them: `in_training` returns their new values. Set on the class.
    """

    state_fields: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def initial(cls, key: Array, dim: int, outputs: int, settings: ConfigDict) -> Self:
        """Creates a network with random parameters.

        Args:
            key: A JAX random key.
            dim: The number of features in a frame.
            outputs: The number of output columns.
            settings: The section `config.neural`.
        """
        raise NotImplementedError(f"{cls.__name__} must define initial(key, dim, outputs, settings).")

    def in_training(self, chunks: Float[Array, "B T D"], keys: Array) -> Outputs | tuple[Outputs, Self]:
        """Runs the network on a training batch. Override this method to add dropout, or to update state.

        Args:
            chunks: A batch of features without padding, `[B, T, D]`.
            keys: A random key for each chunk's dropout, `[B]`.

        Returns:
            The outputs, `[B, rows, outputs]`. A network with `state_fields` returns them together with a copy of
            itself that has the new state. If a batch is divided among devices, their new states are averaged.
        """
        return jax.vmap(lambda features: self(features, len(features)))(chunks)


def is_state(network: Network) -> list[bool]:
    """For each of the network's arrays, whether it belongs to one of the `state_fields`."""
    return [path[0].name in network.state_fields for path, _ in jax.tree.leaves_with_path(network)]


@register("neural")
class NeuralScorer(Scorer):
    """The acoustic model that the stage `neural` makes: a network, trained in the one-frame topology.

    The network has two outputs for each of the `J` tied states. Lattice-free MMI trains the first `J` as scores. The
    last `J` are logits for the cross-entropy, whose posteriors become scores when they are divided by the states'
    priors.

    Attributes:
        network: The network.
        loss: The loss that the network was trained by. With `"lfmmi"` the first `J` outputs give the scores, and
            otherwise the last `J` do.
        mean: The mean that is subtracted from the features, `[D]`.
        deviation: The standard deviation by which the features are then divided, `[D]`.
        log_priors: The log prior of each tied state, `[J]`.
        is_unseen_garbage: Which states belong to a garbage model with too little training, `[J]`. They score a fixed
            margin below the best state.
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
        """The number of feature frames for each row of the network's outputs."""
        return subsampling_of(self.network)

    def scores_of(self, outputs: Float[Array, "*rows 2*J"]) -> Float[Array, "*rows J"]:
        """Converts the network's outputs, `[..., 2 * J]`, into scores, `[..., J]`, on the scale used in training."""
        scores, logits = jnp.split(outputs, 2, axis=-1)
        return scores if self.loss == "lfmmi" else jax.nn.log_softmax(logits) - self.log_priors

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "rows J"]:
        scores = self.scores_of(
            at_least_float32(self.network((features - self.mean) / self.deviation, length))
        )
        garbage = scores.max(1, keepdims=True) - _GARBAGE_MARGIN
        return SCALE * jnp.where(self.is_unseen_garbage, garbage, scores)

    def trained_by_mpe(self, model: Model, data: TrainingData, stage: Stage) -> Model:
        """Returns the model with its network trained for phone accuracy. The stage `mpe` calls this method."""
        from jasr.methods.neural.accuracy import train_for_accuracy  # Here, to avoid a circular import.

        return train_for_accuracy(model, data, stage)
