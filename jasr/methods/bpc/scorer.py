"""The frame-by-frame scorer of a compact model: Gaussians trained with each condition's bias removed."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jasr.bpc import predictive_gmm
from jasr.bpc.factors import with_factor_variance
from jasr.bpc.prior import prior_moments
from jasr.gmm import Gmm
from jasr.models import GaussianScorer
from jasr.runtime import kernel, register

_prior_moments = kernel(prior_moments)


@register("predictive")
class PredictiveScorer(GaussianScorer):
    """Scores each frame by its Bayesian predictive density (Jiang and Deng, 2000).

    The density is that of the compact model `gmm`, with an unknown bias on its means integrated out.

    Attributes:
        gmm: The mixtures of the compact model.
        prior: Each tied state's prior over the bias.
        loadings: The loadings of any factors that the states' biases share, `[J, D, R]`.
    """

    prior: Gmm
    loadings: Float[np.ndarray, "J D R"] | None = None

    def densities(self) -> Gmm:
        """Returns the predictive mixtures, which score a single frame with the bias integrated out."""
        return predictive_gmm(with_factor_variance(self.gmm, self.loadings), self.prior)

    def plain(self) -> GaussianScorer:
        """Returns a `GaussianScorer` whose variances include those of the biases. The prior's mean is zero."""
        wide = with_factor_variance(self.gmm, self.loadings)
        of_biases = np.asarray(_prior_moments(self.prior)[1])
        return GaussianScorer(wide._replace(variances=wide.variances + of_biases[:, None]))

    def following(self, before: Gmm, after: Gmm) -> GaussianScorer:
        """Returns this scorer, updated to follow a change from `before` to `after` in the mixtures of `plain()`.

        The variances change in proportion, so they stay positive.
        """
        variances = after.variances * (self.gmm.variances / before.variances)
        return dataclasses.replace(self, gmm=after._replace(variances=variances))
