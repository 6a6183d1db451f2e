"""The one convention by which every loss takes a batch or a single utterance."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jasr.hmm import Graph
from jasr.hmm.step import check_scores
from jasr.sharding import over_utterances

if TYPE_CHECKING:
    from jaxtyping import Array, Float


def _for_each(paths: Any, shape: tuple[int, ...]) -> Any:
    """Gives some paths a row for each utterance, if all the utterances share them."""
    graph = paths.graph if hasattr(paths, "starts") else paths
    if not isinstance(graph, Graph) and not hasattr(paths, "log_priors"):
        raise ValueError(f"scores {shape} need graphs from hmm.stack_graphs, not {type(paths).__name__}")
    marker = graph.emissions if isinstance(graph, Graph) else paths.log_priors
    if marker.shape[:-1] not in ((), shape[:-2]):
        count = "one graph" if len(shape) == 2 else f"{shape[0]} graphs from hmm.stack_graphs"
        raise ValueError(f"scores {shape} need {count}, not emissions {marker.shape}")
    if isinstance(graph, Graph) and not isinstance(marker, jax.core.Tracer):
        check_scores(graph._replace(emissions=jax.device_get(marker).ravel()), jnp.zeros((0, shape[-1])))
    if marker.ndim > 1:
        return jax.tree.map(jnp.asarray, paths)
    return jax.tree.map(
        lambda field: jnp.broadcast_to(field, (*(shape[:-2] or (1,)), *jnp.shape(field))), paths
    )


def losses_of(
    function: Callable[[tuple, Any], Any],
    scores: Float[Array, "*B T J"],
    lengths: Any,
    paths: Sequence[Any],
    arrays: Sequence[Any] = (),
    shared: Any = (),
) -> Any:
    """Calls `function((scores, lengths, *paths, *arrays), shared)` on a batch, even if it is given one utterance.

    The `arrays`, or None, have the batch axis that the scores have. The result has that axis too.
    """
    shape = jnp.shape(scores)
    if len(shape) not in (2, 3) or not shape[-2]:
        raise ValueError(f"expected scores [B, T, J] or [T, J] with at least one frame, not {shape}")
    lengths = jnp.full(shape[:-2], shape[-2]) if lengths is None else jnp.asarray(lengths)
    if lengths.shape != shape[:-2]:
        raise ValueError(f"scores of shape {shape} need lengths {list(shape[:-2])}, not {lengths.shape}")
    is_batch = len(shape) == 3
    given = [
        None if each is None else jnp.asarray(each) if is_batch else jnp.asarray(each)[None]
        for each in (scores, lengths, *arrays)
    ]
    losses = over_utterances(
        function, (*given[:2], *(_for_each(each, shape) for each in paths), *given[2:]), shared
    )
    return losses if is_batch else jax.tree.map(operator.itemgetter(0), losses)
