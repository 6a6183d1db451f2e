"""Lending a compact model to methods that know only plain mixtures."""

import dataclasses

import numpy as np

from jasr.bpc.factors import with_factor_variance
from jasr.bpc.prior import prior_moments
from jasr.gmm import Gmm
from jasr.models.model import Model
from jasr.runtime.kernels import kernel

_prior_moments = kernel(prior_moments)


def widened(model: Model) -> Model:
    """A plain model whose variances include the biases'. The prior's mean is zero."""
    if not model.prediction:
        return model
    variances = (
        with_factor_variance(model.gmm, model.prediction.loadings).variances
        + np.asarray(_prior_moments(model.prediction.prior)[1])[:, None]
    )
    return dataclasses.replace(model, gmm=model.gmm._replace(variances=variances), prediction=None)


def narrowed(model: Model, before: Gmm, after: Gmm) -> Model:
    """Carries a change to the `widened` Gaussians back. Variances change in proportion, so stay positive."""
    return dataclasses.replace(
        model, gmm=after._replace(variances=after.variances * (model.gmm.variances / before.variances))
    )
