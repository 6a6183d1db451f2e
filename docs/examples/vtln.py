"""Vocal tract length normalisation: each speaker's spectrum is warped by the best factor of a grid."""

import dataclasses

import jax
import numpy as np

import jasr
from jasr import gmm
from jasr.training import POSITIVE, EmStage, Training


def warp_matrix(factor, options):
    """Maps cepstra to those of the same log spectrum, read at x ** factor along a mel axis from 0 to 1."""
    order, axis = np.arange(options.cepstra), (np.arange(200) + 0.5) / 200
    lifter = 1 + options.lifter / 2 * np.sin(np.pi * order / options.lifter)
    plain, warped = (np.cos(np.pi * np.outer(order, x)) / lifter[:, None] for x in (axis, axis**factor))
    return np.float32(warped @ np.linalg.pinv(plain))


@jasr.register("vtln")
class Vtln(jasr.FeatureTransform):
    grid: jax.Array  # [factors, D, D]
    gaussians: gmm.Gmm  # Of normalised cepstra, to judge the factors by.
    chosen: jax.Array

    def __call__(self, features, length=None):
        return features @ self.grid[self.chosen]

    def for_speaker(self, frames):
        # Every speaker gives as many frames, so that scoring compiles once.
        warped = np.resize(np.concatenate(frames), (2000, self.grid.shape[1])) @ self.grid
        mean, deviation = warped.mean(1, keepdims=True), warped.std(1, keepdims=True)
        scores = jax.vmap(gmm.score, (None, 0))(self.gaussians, (warped - mean) / deviation)
        volume = np.linalg.slogdet(self.grid / deviation)[1]
        return dataclasses.replace(self, chosen=np.argmax(scores.max(2).mean(1) + volume))


@jasr.register("vtln")
class VtlnStage(EmStage):
    defaults = EmStage.defaults | dict(factors=(0.88, 0.92, 0.96, 1.0, 1.04, 1.08, 1.12), iterations=4)
    defaults |= dict(growth_iterations=0, realign=(2,))
    rules = EmStage.rules | dict(factors=POSITIVE)

    def train(self, model, data):
        options = model.front_end.analysis.options
        grid = np.stack([warp_matrix(factor, options) for factor in self.settings.factors])
        weights, means, variances = model.gmm
        static = gmm.Gmm(weights, means[..., : options.cepstra], variances[..., : options.cepstra])
        transform = Vtln(grid, static, chosen=np.array(len(grid) // 2))
        model = model.replace(front_end=model.front_end.inserting(transform, 0))
        return self.trainer.run(self.trainer.realign(Training(model, model.features(data.train), ())))
