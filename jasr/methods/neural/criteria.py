"""The training losses, as functions of a network's outputs for a batch of chunks."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jasr.discriminative import aligned_numerator, frame_accuracy, lfmmi_loss
from jasr.discriminative.leaky import accuracy_gradient
from jasr.methods.neural.chunks import Chunks
from jasr.methods.neural.scorer import NeuralScorer
from jasr.methods.neural.trainer import Task

Outputs = Float[Array, "B T 2*J"]


def _aligned_columns(chunks: Chunks, rows: int) -> Int[Array, "B T"]:
    """Returns the aligned tied state at each row of each chunk, or -1 for padding."""

    def of_chunk(columns: Array, bounds: Array, length: Array) -> Array:
        times = jnp.arange(rows)
        places = (bounds[1:, None] <= times).sum(0)
        return jnp.where(times < length, columns[places, (times > bounds[places]).astype(jnp.int32)], -1)

    return jax.vmap(of_chunk)(chunks.columns, chunks.bounds, chunks.lengths)


@dataclasses.dataclass(frozen=True)
class Lfmmi:
    """The lattice-free MMI loss, with fields from `config.neural`. The reported objective is the MMI term alone."""

    tolerance: int
    leak: float
    output_penalty: float
    cross_entropy_weight: float

    def __call__(self, _: NeuralScorer, outputs: Outputs, task: Task, chunks: Chunks) -> tuple[Array, Array]:
        numerator = functools.partial(aligned_numerator, tolerance=self.tolerance, is_chunk=True)
        numerators = jax.vmap(numerator)(
            chunks.columns, chunks.bounds, count=chunks.counts, weights=chunks.weights
        )
        scores, logits = jnp.split(outputs, 2, axis=2)
        weights: dict = dict(
            output_penalty=self.output_penalty, cross_entropy_weight=self.cross_entropy_weight
        )
        loss, info = lfmmi_loss(
            scores, numerators, task.denominator, chunks.lengths, leak=self.leak, logits=logits, **weights
        )
        return loss, -info.mmi


def cross_entropy(_: NeuralScorer, outputs: Outputs, task: Task, chunks: Chunks) -> tuple[Array, Array]:
    """The cross-entropy loss against the aligned tied state at each row."""
    logits = jnp.split(outputs, 2, axis=2)[1]
    columns = _aligned_columns(chunks, outputs.shape[1])
    objective = (jax.nn.one_hot(columns, logits.shape[2]) * jax.nn.log_softmax(logits)).sum()
    return -objective, objective


def expected_accuracy(
    scorer: NeuralScorer, outputs: Outputs, task: Task, chunks: Chunks
) -> tuple[Array, Array]:
    """The MPE criterion over the whole denominator, with accuracy counted in rows whose phone is the alignment's."""
    columns = _aligned_columns(chunks, outputs.shape[1]).T
    scores = scorer.scores_of(outputs).transpose(1, 2, 0)
    accuracy = frame_accuracy(jnp.where(columns < 0, -1, task.phones[columns]), task.phones).swapaxes(1, 2)
    scores = jnp.where(columns[:, None] < 0, 0, scores)
    occupancy, gradient = accuracy_gradient(*task.denominator, jax.lax.stop_gradient(scores), accuracy)
    return -(gradient * scores).sum(), (occupancy * accuracy).sum()
