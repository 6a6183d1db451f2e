"""The Gaussians that regression-tree MPE trusts to move further."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp

from jasr.adaptation import RegressionClasses
from jasr.gmm import Gmm

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Int


def dominant_set(
    gmm: Gmm,
    classes: RegressionClasses,
    phones: Int[ArrayLike, " J"],
    *,
    share_of_class: float = 1 / 3,
    share_of_phone: float = 1 / 3,
) -> Bool[Array, "J K"]:
    """Section 3.2 of Chen, Lee and Jang (2008): Gaussians of phones that crowd a leaf together.

    A phone dominates a leaf if its Gaussians there are over `share_of_class` (δ1) of the leaf's,
    and over `share_of_phone` (δ2) of its own. The set holds those Gaussians, in the leaves that
    at least two phones dominate. `phones` is each state's phone.
    """
    numbers = jnp.unique(jnp.asarray(phones), return_inverse=True, size=len(gmm.weights))[1]
    live, cells = gmm.weights > 0, (classes.of_gaussian, numbers[:, None])
    counts = jnp.zeros((len(classes.ancestors), len(live))).at[cells].add(live)
    fills_class = counts > share_of_class * counts.sum(1, keepdims=True)
    dominates = fills_class & (counts > share_of_phone * counts.sum(0))
    return live & (dominates & (dominates.sum(1, keepdims=True) >= 2))[cells]
