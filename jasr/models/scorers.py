"""`Scorer`, the base class of acoustic models, which score each frame against each tied state."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jasr.errors import InputError
from jasr.frontend import PhoneTransform
from jasr.gmm import Gmm
from jasr.numerics import Leaf
from jasr.runtime import Part, register


class Scorer(Part):
    """The base class of an acoustic model, which gives each frame a log score for each of `J` tied states.

    A subclass needs only `__call__`, and is registered with `jasr.register`. A subclass may have an integer field
    `subsampling`. With a `subsampling` of `n`, the scores have a row for every `n`th frame from the first, which makes
    `ceil(T / n)` rows.
    """

    seam: ClassVar[str] = "scorer"

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "rows J"]:
        """Scores one utterance. This must be a pure function, since jasr batches and compiles it.

        Args:
            features: The utterance's features, `[T, D]`.
            length: The number of real frames. Later frames are padding.

        Returns:
            Log scores, `[rows, J]`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__(features, length).")

    def score_columns(self, features: Array, columns: Int[Array, " N"], length: Any = None) -> Array:
        """Scores only some tied states, which is all that an alignment needs. Override this if it saves work.

        Args:
            features: One utterance's features, `[T, D]`.
            columns: The tied states to score, `[N]`.
            length: The number of real frames. Later frames are padding.

        Returns:
            Log scores, `[rows, N]`.
        """
        return self(features, length)[:, columns]

    def mixtures(self) -> Gmm | None:
        """Returns Gaussian mixtures that give exactly this scorer's scores, one for each tied state, or None.

        jasr scores such mixtures by its own, faster code, which never calls the scorer.
        """
        return None


def subsampling_of(scorer: Scorer) -> int:
    """Returns the scorer's subsampling. `Scorer` has no such attribute, as subclasses would inherit its default."""
    return getattr(scorer, "subsampling", 1)


def check_topology(scorer: Scorer, one_frame: bool) -> None:
    """Refuses a scorer whose `topology`, if it has one, differs from the tree's."""
    searched = "one_frame" if one_frame else "hmm"
    if (trained := getattr(scorer, "topology", searched)) != searched:
        problem = f"the scorer {scorer.part_name} was trained in the topology {trained}, and the tree's is {searched}"
        raise InputError(f"{problem}. Keep a scorer with the tree that it was trained on.")


def check_shape(scorer: Scorer, features: Any, states: int) -> None:
    """Refuses a scorer whose output has the wrong shape, since a search would silently ignore missing columns."""
    shape = jax.eval_shape(lambda scorer, frames: scorer(frames, len(frames)), scorer, features).shape
    wanted = -(-len(features) // subsampling_of(scorer)), states
    if shape != wanted:
        problem = f"the scorer {scorer.part_name} gives shape {shape} for features of shape {features.shape}"
        remedy = "Give a column for each tied state, and set `subsampling` if rows are fewer"
        raise InputError(f"{problem}, where {wanted} is needed. {remedy}.")


@register("given")
class GivenScores(Scorer):
    """A scorer for features that are already scores, which it returns unchanged."""

    def __call__(self, features: Float[Array, "T J"], length: Any = None) -> Float[Array, "T J"]:
        return features


@register("by_class")
class ClassScorer(Scorer):
    """Combines a `PhoneTransform` and the `scorer` that follows it into one pure function."""

    scorer: Scorer
    transform: PhoneTransform
    state_classes: Int[Leaf, " J"]
    subsampling: int

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "rows J"]:
        scores = jax.vmap(self.scorer, (1, None), 1)(self.transform(features, length), length)
        scores += jnp.asarray(self.transform.log_determinant)[:, None]
        return scores[:, self.state_classes, jnp.arange(scores.shape[-1])]
