"""Constrained MLLR (fMLLR) as a front-end transform: a fixed one, or one for each training corpus."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data import FeatureSet, Utterance
from jasr.data.utterance import without_speed_suffix
from jasr.frontend import FeatureTransform, Listener, PhoneTransform
from jasr.numerics import einsum
from jasr.runtime import register


@register("fmllr")
class Fmllr(PhoneTransform):
    """A fixed constrained MLLR transform, or fMLLR (Gales, 1998): one affine map for each of `C` classes.

    A frame `x` in class `c` becomes `matrices[c] @ x + biases[c]`. The classes group phones, not tied states, so the
    transform stays valid when a later stage grows a new tree.

    Attributes:
        classes: The class of each phone, `[phones]`.
        matrices: Each class's matrix, `[C, D, D]`.
        biases: Each class's bias, `[C, D]`.
    """

    classes: Int[np.ndarray, " phones"]
    matrices: Float[np.ndarray, "C D D"]
    biases: Float[np.ndarray, "C D"]

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T C D"]:
        return einsum("td,ced->tce", features, self.matrices) + self.biases

    @functools.cached_property
    def log_determinant(self) -> Float[np.ndarray, " C"]:
        """The log of the absolute determinant of each class's matrix, `[C]`."""
        return (np if isinstance(self.matrices, np.ndarray) else jnp).linalg.slogdet(self.matrices)[1]

    def of_class(self, index: int, frames: Float[np.ndarray, "T D"]) -> Float[np.ndarray, "T D"]:
        """Returns `frames`, `[T, D]`, under the map of the class `index`."""
        return frames @ self.matrices[index].T + self.biases[index]

    def affine_rows(self, dim: int) -> Float[np.ndarray, "C D+1 D"]:
        """Returns the maps as one array, `[C, D + 1, D]`. See `PhoneTransform.affine_rows`."""
        return np.concatenate([self.matrices.swapaxes(1, 2), self.biases[:, None]], 1)

    def after(self, first: Any) -> "Fmllr":
        """Returns the transform that applies the `Fmllr` `first` and then this one. `first` may be None."""
        if first is None:
            return self
        (outer, inner), classes = np.unique([self.classes, first.classes], axis=1, return_inverse=True)
        biases = np.einsum("ced,cd->ce", self.matrices[outer], first.biases[inner]) + self.biases[outer]
        return Fmllr(classes.ravel(), self.matrices[outer] @ first.matrices[inner], biases)

    def inverse(self) -> "Fmllr":
        """Returns the transform that undoes this one."""
        matrices = np.linalg.inv(self.matrices)
        return Fmllr(self.classes, matrices, -np.einsum("ced,cd->ce", matrices, self.biases))

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Attaches this transform to every utterance, after any `Fmllr` that the utterance already carries."""
        return speech.with_transforms(list(map(functools.cache(self.after), speech.transforms)))


@register("corpus_fmllr")
class CorpusFmllr(FeatureTransform):
    """Transforms that normalise out-of-domain training corpora (Tsakalidis and Byrne, 2005).

    Later stages train through these transforms. All other speech passes unchanged.

    Attributes:
        transforms: The transforms.
        of_speaker: Each out-of-domain training speaker's index into `transforms`.
    """

    transforms: tuple[Fmllr, ...]
    of_speaker: dict[str, int]

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T D"]:
        return features

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Attaches each out-of-domain speaker's transform to that speaker's utterances."""

        def row_of(utterance: Utterance) -> int | None:
            # A speed-perturbed copy made by a later stage takes the original speaker's transform.
            original = without_speed_suffix(utterance.speaker, utterance)
            return (
                self.of_speaker.get(utterance.speaker, self.of_speaker.get(original))
                if utterance.corpus
                else None
            )

        rows = list(map(row_of, speech.utterances))
        chosen = [old if row is None else self.transforms[row] for row, old in zip(rows, speech.transforms)]
        return speech.with_transforms(chosen)
