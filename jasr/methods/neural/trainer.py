"""Training a network by gradients, on all devices and hosts."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.discriminative import Denominator
from jasr.errors import InputError
from jasr.methods.neural.chunks import Block, Chunks, ChunkSource, in_parts
from jasr.methods.neural.scorer import Network, NeuralScorer, is_state
from jasr.numerics import Leaf, at_least_float32
from jasr.runtime import SUM, device_count, hosts, kernel, log, parallel_map, remember, sharded, spread
from jasr.sizes import sizes
from jasr.training.optimization import Metrics, epoch_of, optimize

_MOST_WARM_UP_STEPS, _MOST_GRADIENT_NORM = 100, 2.0


class Task(NamedTuple):
    """What a criterion needs besides a batch."""

    denominator: Denominator
    phones: Int[Leaf, " J"]


# A hashable function from (scorer, outputs, task, chunks) to the loss to descend, and the objective to report.
Criterion = Callable[[NeuralScorer, Array, Task, Chunks], tuple[Float[Array, ""], Float[Array, ""]]]


class Schedule(NamedTuple):
    """The learning rate rises to `rate`, and then falls to zero at the last of the `steps`."""

    rate: float
    steps: int
    weight_decay: float


def _optimizer(schedule: Schedule) -> Any:
    """Muon for the matrices, and Adam for the other parameters."""
    import optax  # Slow to load, and only training needs it.

    def matrix_axes(leaf: Array) -> Any:
        is_matrix = getattr(leaf, "ndim", 0) >= 2 and min(leaf.shape[-2:]) > 1
        return optax.contrib.MuonDimensionNumbers(leaf.ndim - 2, leaf.ndim - 1) if is_matrix else None

    def rate(step: Array) -> Array:
        warm_up = min(_MOST_WARM_UP_STEPS, 1 + schedule.steps // 10)
        return schedule.rate * jnp.minimum((step + 1) / warm_up, 1) * (1 - step / schedule.steps)

    muon = optax.contrib.muon(
        rate,
        weight_decay=schedule.weight_decay,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda leaves: [*map(matrix_axes, leaves)],
    )
    return optax.chain(optax.clip_by_global_norm(_MOST_GRADIENT_NORM), muon)


def _parts(chunks: Chunks) -> list[Chunks]:
    """Splits a batch on a CPU, which is fastest when each core takes a few chunks whose activations fit its cache."""
    size = sizes().network_chunks * device_count()
    if not size or len(chunks.lengths) % size:
        return [chunks]
    return in_parts(chunks, size)


@kernel
def _sum(parts: list) -> Any:
    return jax.tree.map(lambda *leaves: functools.reduce(jnp.add, leaves), *parts)


def _standardized(scorer: NeuralScorer, chunks: Chunks) -> Float[Array, "B T D"]:
    return (chunks.frames - scorer.mean) / scorer.deviation


def _divided(network: Network) -> tuple[list, list]:
    """The parameters and the state. Both are trained in float32, since half precision would round small steps away."""
    pairs = [*zip(map(at_least_float32, jax.tree.leaves(network)), is_state(network))]
    return [leaf for leaf, kept in pairs if not kept], [leaf for leaf, kept in pairs if kept]


def _assembled(like: Network, parameters: list, state: list) -> Network:
    """Reverses `_divided`, and gives each array the type that it has in `like`."""
    sources, (olds, layout) = (iter(parameters), iter(state)), jax.tree.flatten(like)

    def typed(new: Array, old: Array) -> Array:
        return (new if jnp.issubdtype(old.dtype, jnp.floating) else new.round()).astype(old.dtype)

    return jax.tree.unflatten(
        layout, [typed(next(sources[kept]), old) for old, kept in zip(olds, is_state(like))]
    )


@functools.partial(sharded, in_axes=(None, None, 0), out_axes=SUM, static=1)
def _gradient(criterion: Criterion, scorer: NeuralScorer, task: Task, chunks: Chunks) -> tuple:
    """The parameters' gradient, the new state and the objective, each summed over the batch's chunks."""
    parameters, state = _divided(scorer.network)

    def loss(parameters: list) -> tuple[Array, tuple]:
        network = _assembled(scorer.network, parameters, state)
        keys = jax.vmap(jax.random.key)(chunks.seeds)
        outputs: Any = network.in_training(_standardized(scorer, chunks), keys)
        outputs, network = outputs if isinstance(outputs, tuple) else (outputs, network)
        value, objective = criterion(scorer, at_least_float32(outputs), task, chunks)
        return value, ([len(keys) * leaf for leaf in _divided(network)[1]], objective)

    gradient, others = jax.grad(loss, has_aux=True)(parameters)
    return gradient, *others


@functools.partial(sharded, in_axes=(None, None, 0), out_axes=SUM, static=1)
def _objective(criterion: Criterion, scorer: NeuralScorer, task: Task, chunks: Chunks) -> Float[Array, ""]:
    outputs = jax.vmap(scorer.network)(_standardized(scorer, chunks), chunks.lengths * scorer.subsampling)
    return criterion(scorer, at_least_float32(outputs), task, chunks)[1]


@functools.partial(kernel, static=(0,))
def _update(schedule: Schedule, parameters: list, moments: list | None, gradient: list, rows: int) -> tuple:
    """Takes one optimiser step, or initialises `moments` if that is None.

    The state is plain lists of leaves, so a checkpoint needs neither the network's nor the optimiser's classes.
    """
    optimizer = _optimizer(schedule)
    fresh, layout = jax.tree.flatten(optimizer.init(parameters))
    if moments is None:
        return parameters, fresh
    state = jax.tree.unflatten(layout, moments)
    with jax.default_matmul_precision("highest"):
        changes, state = optimizer.update([leaf / rows for leaf in gradient], state, parameters)
    return [leaf + change for leaf, change in zip(parameters, changes)], jax.tree.leaves(state)


@dataclasses.dataclass(frozen=True)
class NetworkTrainer:
    """Trains a network. `record` gets each epoch's objective per row of scores, on training and held-out speech."""

    criterion: Criterion
    task: Task
    source: ChunkSource
    held_out: list[Chunks]
    record: Callable[..., Any]

    def train(self, scorer: NeuralScorer, epochs: int, rate: float, field: str) -> NeuralScorer:
        """Returns the trained scorer. `field` is the learning rate's name in the config, for error messages."""
        source = self.source
        task = spread(self.task)
        parameters, kept = _divided(scorer.network)
        schedule = Schedule(rate, epochs * source.batches, source.settings.weight_decay)
        rows = source.size * hosts.count() * source.settings.chunk
        held_out_rows = sum(hosts.gather(sum(int(chunks.lengths.sum()) for chunks in self.held_out)))

        def holding(state: tuple) -> NeuralScorer:
            """`state` is the parameters, the optimiser's moments, and the network's own state."""
            return dataclasses.replace(scorer, network=_assembled(scorer.network, state[0], state[2]))

        def of_part(scorer: NeuralScorer, chunks: Chunks) -> tuple:
            return jax.block_until_ready(_gradient(self.criterion, scorer, task, source.loaded(chunks)))

        def update(state: tuple, block: Block) -> tuple[tuple, float]:
            state, objectives = spread(state), []
            for chunks in source.training_batches(block):
                parts = parallel_map(functools.partial(of_part, holding(state)), _parts(chunks))
                gradient, totals, objective = hosts.total_on_devices(_sum([*parts]))
                means = [total / (len(chunks.lengths) * hosts.count()) for total in totals]
                state = *_update(schedule, *state[:2], gradient, rows), means
                objectives.append(objective)
            if not math.isfinite(total := float(np.sum(jax.device_get(objectives)))):
                raise InputError(f"the network's loss became {total}. Lower {field}, or mend the network.")
            return state, total

        def on_held_out(state: tuple) -> float:
            parts = (
                _objective(self.criterion, holding(state), task, source.loaded(chunks))
                for chunks in self.held_out
            )
            return sum(hosts.gather(sum(map(float, parts)))) / held_out_rows

        run_epoch = epoch_of(update, source.blocks, rows * source.batches)

        def epoch(state: tuple, number: int) -> tuple[tuple, Metrics]:
            state, metrics = run_epoch(state, number)
            report = f"epoch {number + 1} of {epochs}: objective {metrics['objective']:.3f}"
            if held_out_rows:
                metrics["held_out_loss"] = -remember(functools.partial(on_held_out, state))
                report += f", held-out loss {metrics['held_out_loss']:.3f}"
            log.info(report)
            return state, metrics

        first = *_update(schedule, parameters, None, parameters, rows), kept
        return jax.device_get(holding(optimize(epoch, first, epochs, self.record)))
