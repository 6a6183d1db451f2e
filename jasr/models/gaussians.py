"""`GaussianScorer`, the acoustic model that has a Gaussian mixture for each tied state."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.gmm.mixture import Gmm, Quadratic, quadratic_form, score
from jasr.models.scorers import Scorer
from jasr.runtime import kernel, light_kernel, register
from jasr.sizes import bucket

_densities = light_kernel(lambda scorer: scorer.densities())


@kernel
def gaussian_table(gmm: Gmm) -> Quadratic:
    """Returns the mixtures' quadratic form, padded to one of a few row counts, for kernels that gather rows."""
    extra = bucket(len(gmm.weights), 128) - len(gmm.weights)
    centre, slopes, intercepts = quadratic_form(gmm)
    return Quadratic(
        centre, jnp.pad(slopes, ((0, extra), (0, 0), (0, 0))), jnp.pad(intercepts, ((0, extra), (0, 0)))
    )


@register("gaussians")
class GaussianScorer(Scorer):
    """An acoustic model with a Gaussian mixture for each tied state.

    Every method that trains or adapts `gmm` also works on a subclass.

    Attributes:
        gmm: The mixtures.
    """

    gmm: Gmm

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T J"]:
        return score(self.densities(), features)

    def mixtures(self) -> Gmm | None:
        """Returns the `densities`, or None in a subclass whose `__call__` does more than evaluate them."""
        if type(self).__call__ is not GaussianScorer.__call__:
            return None
        return self.gmm if type(self).densities is GaussianScorer.densities else _densities(self)

    def densities(self) -> Gmm:
        """Returns the mixtures that score a single frame, one for each tied state. Here they are `gmm`."""
        return self.gmm

    def row_states(self) -> Int[np.ndarray, " rows"]:
        """Returns the tied state of each row of `gmm`, `[rows]`."""
        return np.arange(len(self.gmm.weights))

    def plain(self) -> "GaussianScorer":
        """Returns the closest scorer whose densities are just its `gmm`, for methods that need plain mixtures."""
        return self

    def following(self, before: Gmm, after: Gmm) -> "GaussianScorer":
        """Returns this scorer, updated to follow a change to the mixtures of `plain()`.

        Args:
            before: The mixtures of `plain()`.
            after: Those mixtures after training or adaptation.
        """
        return dataclasses.replace(self, gmm=after)
