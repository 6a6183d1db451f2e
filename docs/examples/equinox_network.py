"""An Equinox model that trains through the stage `neural`, with --config.neural.network=convolutions."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jasr
from jasr.methods.neural import Network


def build(key, dim, outputs, width, subsampling):
    keys = jax.random.split(key, 3)
    return [
        eqx.nn.Conv1d(dim, width, 3 * subsampling, stride=subsampling, padding=subsampling, key=keys[0]),
        eqx.nn.Conv1d(width, width, 5, padding=2, key=keys[1]),
        eqx.nn.Conv1d(width, outputs, 1, key=keys[2]),
    ]


@jasr.register("convolutions")
class Convolutions(Network):
    # jasr stores arrays and numbers, so the fields are the model's leaves and what rebuilds its structure.
    leaves: list
    sizes: tuple[int, ...]
    subsampling: int

    @classmethod
    def initial(cls, key, dim, outputs, settings):
        sizes = dim, outputs, settings.width
        return cls(jax.tree.leaves(build(key, *sizes, settings.subsampling)), sizes, settings.subsampling)

    def __call__(self, features, length=None):
        skeleton = eqx.filter_eval_shape(build, jax.random.key(0), *self.sizes, self.subsampling)
        first, second, last = jax.tree.unflatten(jax.tree.structure(skeleton), self.leaves)
        # Padding must not reach the rows of real frames, and a last, partial row needs its frames.
        is_live = jnp.arange(len(features)) < (len(features) if length is None else length)
        frames = jnp.pad(jnp.where(is_live, features.T, 0), ((0, 0), (0, -len(features) % self.subsampling)))
        hidden = jax.nn.relu(first(frames)) * is_live[:: self.subsampling]
        return last(jax.nn.relu(second(hidden))).T
