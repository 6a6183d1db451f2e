"""A compact model, as a scorer of single frames."""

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
    """Gives each frame's predictive density: `gmm`, with a bias from each state's `prior` and any shared factors."""

    prior: Gmm
    loadings: Float[np.ndarray, "J D R"] | None = None

    def densities(self) -> Gmm:
        return predictive_gmm(with_factor_variance(self.gmm, self.loadings), self.prior)

    def plain(self) -> GaussianScorer:
        """With variances that include the biases'. The prior's mean is zero."""
        wide = with_factor_variance(self.gmm, self.loadings)
        of_biases = np.asarray(_prior_moments(self.prior)[1])
        return GaussianScorer(wide._replace(variances=wide.variances + of_biases[:, None]))

    def following(self, before: Gmm, after: Gmm) -> GaussianScorer:
        """Variances change in proportion, so stay positive."""
        variances = after.variances * (self.gmm.variances / before.variances)
        return dataclasses.replace(self, gmm=after._replace(variances=variances))
