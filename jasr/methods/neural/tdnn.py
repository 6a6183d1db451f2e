"""A factorised time-delay network (Povey et al., 2018), as plain functions over a pytree."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from jasr.methods.neural.scorer import Network
from jasr.numerics import Leaf, einsum, frame_mask
from jasr.runtime import register

# The share of a layer's input that is added to its output.
_BYPASS = 0.75


@jax.custom_vjp
def _training_product(rows: Float[Array, "N I"], weights: Float[Array, "I O"]) -> Float[Array, "N O"]:
    """A matrix product. On a CPU, XLA's own gradient for the weights takes twice as long as the one below."""
    return einsum("ni,io->no", rows, weights)


def _product_gradients(saved: tuple[Array, Array], gradient: Float[Array, "N O"]) -> tuple[Array, Array]:
    rows, weights = saved

    def over_rows(narrow: Array, wide: Array) -> Array:
        return einsum("in,no->io", jax.lax.optimization_barrier(narrow.T), wide)

    if rows.shape[1] <= gradient.shape[1]:
        of_weights = over_rows(rows, gradient)
    else:
        of_weights = jax.lax.optimization_barrier(over_rows(gradient, rows)).T
    return einsum("no,io->ni", gradient, weights), of_weights


_training_product.defvjp(lambda *factors: (_training_product(*factors), factors), _product_gradients)


def _activated(values: Float[Array, "N H"]) -> Float[Array, "N H"]:
    """Applies ReLU and layer normalisation, so an output depends on neither the batch nor the number of devices."""
    values = jax.nn.relu(values)
    mean = values.mean(-1, keepdims=True)
    square = jnp.square(values).mean(-1, keepdims=True)
    return (values - mean) * jax.lax.rsqrt(jnp.maximum(square - mean**2, 0) + 1e-3)


def _delayed(values: Float[Array, "B T H"], rows: int) -> Float[Array, "B T H"]:
    return jax.lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0), (rows, -rows, 0), (0, 0, 0)])


@register("tdnn")
class Tdnn(Network):
    """A factorised time-delay neural network, or TDNN-F (Povey et al., 2018).

    Each layer sees one row to either side, through a linear bottleneck. Output row `t` stands for the `subsampling`
    frames that start at frame `t * subsampling`. Below, `H` is the width of a hidden layer.

    Attributes:
        first: The input layer's weights, `[3 * subsampling * D, H]`.
        narrowing: Each factorised layer's weights into its bottleneck, `[layers, H, 2 * bottleneck]`.
        widening: Each factorised layer's weights out of its bottleneck, `[layers, 2 * bottleneck, H]`.
        biases: The biases of the input layer and the factorised layers, `[layers + 1, 1, H]`.
        last: The weights of the linear layer before the output, `[H, 2 * bottleneck]`.
        output: The output layer's weights, `[2 * bottleneck, outputs]`.
        output_biases: The output layer's biases, `[outputs]`.
        subsampling: The number of feature frames for each output row.
        dropout: The strength of dropout. In training, each unit is scaled by a random factor within `1 ± 2 * dropout`.
    """

    first: Float[Leaf, "3*subsampling*D H"]
    narrowing: Float[Leaf, "layers H 2*bottleneck"]
    widening: Float[Leaf, "layers 2*bottleneck H"]
    biases: Float[Leaf, "layers+1 1 H"]
    last: Float[Leaf, "H 2*bottleneck"]
    output: Float[Leaf, "2*bottleneck outputs"]
    output_biases: Float[Leaf, " outputs"]
    subsampling: int
    dropout: float

    @classmethod
    def initial(cls, key: Array, dim: int, outputs: int, settings: ConfigDict) -> Self:
        """Creates a TDNN with random weights, of the size that `settings` gives. See `Network.initial`."""
        layers, width, narrow = settings.layers, settings.width, 2 * settings.bottleneck
        shapes = (3 * settings.subsampling * dim, width), (layers, width, narrow), (layers, narrow, width)
        first, narrowing, widening, last = (
            jax.random.normal(key, shape) / shape[-2] ** 0.5
            for key, shape in zip(jax.random.split(key, 4), (*shapes, (width, narrow)))
        )
        biases = jnp.zeros((layers + 1, 1, width))
        output = (jnp.zeros((narrow, outputs)), jnp.zeros(outputs))
        return cls(first, narrowing, widening, biases, last, *output, settings.subsampling, settings.dropout)

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "rows outputs"]:
        step = self.subsampling
        features = jnp.where(frame_mask(len(features), length)[:, None], features, 0)
        features = jnp.pad(features, ((0, -len(features) % step), (0, 0)))
        is_live = frame_mask(len(features) // step, None if length is None else -(-length // step))
        return self._run(features[None], functools.partial(einsum, "ni,io->no"), is_live[:, None])[0]

    def in_training(self, chunks: Float[Array, "B T D"], keys: Array) -> Float[Array, "B rows outputs"]:
        """Runs a training batch with dropout, which scales each unit by one random factor for a whole chunk."""
        noise = jax.vmap(lambda key: jax.random.uniform(key, self.biases.shape, minval=-1), out_axes=1)(keys)
        return self._run(chunks, _training_product, scales=1 + 2 * self.dropout * noise)

    def _run(
        self,
        chunks: Float[Array, "B T D"],
        product: Callable,
        is_live: Any = True,
        scales: Array | None = None,
    ) -> Float[Array, "B rows outputs"]:
        def linear(values: Array, weights: Array) -> Array:
            return product(values.reshape(-1, len(weights)), weights).reshape(*values.shape[:2], -1)

        def layer(inputs: list[Array], weights: Array, biases: Array, number: int) -> Array:
            values = _activated(linear(jnp.concatenate(inputs, 2), weights) + biases)
            return values if scales is None else values * scales[number]

        rows = chunks.reshape(len(chunks), -1, self.subsampling * chunks.shape[2])
        first_biases, *biases = jnp.unstack(self.biases)
        hidden = layer([_delayed(rows, 1), rows, _delayed(rows, -1)], self.first, first_biases, 0)
        layers = zip(jnp.unstack(self.narrowing), jnp.unstack(self.widening), biases)
        for number, (narrowing, *widening) in enumerate(layers, 1):
            before, now = jnp.split(linear(hidden, narrowing), 2, axis=2)
            narrow = jnp.where(is_live, _delayed(before, 1) + now, 0)
            hidden = _BYPASS * hidden + layer(
                [narrow, _delayed(narrow, -1)], widening[0], widening[1], number
            )
        return linear(linear(hidden, self.last), self.output) + self.output_biases
