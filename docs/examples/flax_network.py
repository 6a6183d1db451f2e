"""A Flax NNX network with batch normalisation and bfloat16 weights, for the stage `neural`."""

import dataclasses

import jax
import jax.numpy as jnp
from flax import nnx

import jasr
from jasr.methods.neural import Network


def build(dim, width, outputs, rngs):
    half = dict(rngs=rngs, param_dtype=jnp.bfloat16)
    hidden = nnx.Linear(dim, width, **half), nnx.BatchNorm(width, momentum=0.9, rngs=rngs), nnx.relu
    return nnx.Sequential(*hidden, nnx.Linear(width, outputs, dtype=jnp.bfloat16, **half))


@jasr.register("perceptron")
class Perceptron(Network):
    params: dict
    moments: dict
    steps: jax.Array
    sizes: tuple[int, ...]

    state_fields = ("moments", "steps")

    @classmethod
    def initial(cls, key, dim, outputs, settings):
        sizes = dim, settings.width, outputs
        states = nnx.state(build(*sizes, nnx.Rngs(key)), nnx.Param, nnx.BatchStat)
        return cls(*map(nnx.to_pure_dict, states), jnp.int32(0), sizes)

    def module(self):
        graph, state = nnx.split(nnx.eval_shape(lambda: build(*self.sizes, nnx.Rngs(0))))
        for fields in (self.params, self.moments):
            nnx.replace_by_pure_dict(state, fields)
        return nnx.merge(graph, state)

    def __call__(self, features, length=None):
        (module := self.module()).eval()
        return module(features)

    def in_training(self, chunks, keys):
        outputs = (module := self.module())(chunks)
        moments = nnx.to_pure_dict(nnx.state(module, nnx.BatchStat))
        return outputs, dataclasses.replace(self, moments=moments, steps=self.steps + 1)
