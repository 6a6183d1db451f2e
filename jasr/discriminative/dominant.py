"""The dominant set: the Gaussians that regression-tree MPE smooths less, so that they move further."""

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
    """Selects the dominant Gaussians of regression-tree MPE (Chen, Lee and Jang, 2008, section 3.2).

    A phone dominates a leaf of the regression tree if its Gaussians in that leaf exceed both shares below. The
    dominant set holds those Gaussians, in the leaves that at least two phones dominate.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        classes: The regression tree, usually from `adaptation.bic_classes`.
        phones: The number of the phone that each tied state belongs to, `[J]`.
        share_of_class: δ1, the share of the leaf's Gaussians that must belong to the phone.
        share_of_phone: δ2, the share of the phone's Gaussians that must lie in the leaf.

    Returns:
        A mask of the dominant Gaussians, `[J, K]`.
    """
    numbers = jnp.unique(jnp.asarray(phones), return_inverse=True, size=len(gmm.weights))[1]
    live, cells = gmm.weights > 0, (classes.of_gaussian, numbers[:, None])
    counts = jnp.zeros((len(classes.ancestors), len(live))).at[cells].add(live)
    fills_class = counts > share_of_class * counts.sum(1, keepdims=True)
    dominates = fills_class & (counts > share_of_phone * counts.sum(0))
    return live & (dominates & (dominates.sum(1, keepdims=True) >= 2))[cells]
