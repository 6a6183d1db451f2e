"""A constrained transform of the features, in the form that the host applies it."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int


@dataclasses.dataclass(frozen=True, eq=False)
class Fmllr:
    """An affine map per class. Classes are of phones, not tied states, so a warp outlives a tree."""

    classes: Int[np.ndarray, " phones"]
    matrices: Float[np.ndarray, "C D D"]
    biases: Float[np.ndarray, "C D"]

    @functools.cached_property
    def log_determinants(self) -> Float[np.ndarray, " C"]:
        return np.linalg.slogdet(self.matrices)[1]

    def of_class(self, index: int, frames: Float[np.ndarray, "T D"]) -> Float[np.ndarray, "T D"]:
        return frames @ self.matrices[index].T + self.biases[index]

    def apply(
        self, frames: Float[np.ndarray, "T D"], phones: Int[np.ndarray, " T"]
    ) -> Float[np.ndarray, "T D"]:
        """Each frame as its own phone sees it."""
        warped, classes = np.empty_like(frames), self.classes[phones]
        for index in range(len(self.matrices)):
            warped[classes == index] = self.of_class(index, frames[classes == index])
        return warped

    def after(self, first: "Fmllr | None") -> "Fmllr":
        if first is None:
            return self
        (outer, inner), classes = np.unique([self.classes, first.classes], axis=1, return_inverse=True)
        biases = np.einsum("ced,cd->ce", self.matrices[outer], first.biases[inner]) + self.biases[outer]
        return Fmllr(classes.ravel(), self.matrices[outer] @ first.matrices[inner], biases)
