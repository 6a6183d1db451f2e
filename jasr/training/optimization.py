"""The one optimisation loop. EM, extended Baum-Welch and gradient descent differ only in their steps."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jasr.runtime import chunks, progress, remember

State = TypeVar("State")
Metrics = dict[str, Any]

_BATCHES_A_CHECKPOINT = 16


def optimize(
    step: Callable[[State, int], tuple[State, Metrics]], state: State, iterations: int, record: Callable
) -> State:
    """Repeats `state, metrics = step(state, iteration)` and records the metrics, until they say "converged"."""
    for iteration in progress(range(iterations), "training", iterations):
        state, metrics = step(state, iteration)
        record(iteration=iteration, **metrics)
        if metrics.get("converged"):
            break
    return state


def epoch_of(update: Callable[[State, Any], tuple[State, float]], batches: Sequence, frames: int) -> Callable:
    """A step that runs `state, objective = update(state, batch)` on each batch, and gives the objective per frame."""

    def run(state: State, some: Sequence) -> tuple[State, float]:
        total = 0.0
        for batch in some:
            state, objective = update(state, batch)
            total += objective
        return state, total

    def epoch(state: State, _: int) -> tuple[State, Metrics]:
        total, groups = 0.0, chunks(batches, _BATCHES_A_CHECKPOINT)
        for group in progress(groups, "batches", len(groups)):
            state, objective = remember(functools.partial(run, state, group))
            total += objective
        return state, {"objective": float(total / frames)}

    return epoch
