"""Running pure functions on arrays that are sharded over devices: along Auto or Explicit axes, or in `shard_map`."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jasr.numerics import varying_as

Function = TypeVar("Function", bound=Callable)


def _shardings(tree: Any) -> list[tuple[NamedSharding, tuple[int, ...]]]:
    """The sharding and shape of each array on a mesh with Explicit axes. Those that are divided come first."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    found = [(each.sharding, each.shape) for each in types if each.sharding.mesh.explicit_axes]
    return sorted(found, key=lambda pair: not any(pair[0].spec))


def _is_half(leaf: Any) -> bool:
    return str(getattr(leaf, "dtype", "")) in ("bfloat16", "float16")


def _widened(leaf: Any) -> Any:
    return leaf.astype("float32") if _is_half(leaf) else leaf


def for_any_arrays(function: Function, keeps_rows: bool = False) -> Function:
    """Lets a function take arrays in half precision, which could not hold its sums, and arrays on any mesh.

    Along Explicit axes, every gather and reshape would have to name its result's sharding, so the compiler chooses
    those. The results are replicated, unless the function `keeps_rows`: their first axis is then divided as that of
    the arguments is. Under `vmap`, the batch keeps its sharding.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if any(map(_is_half, jax.tree.leaves((arguments, keywords)))):
            arguments, keywords = jax.tree.map(_widened, (arguments, keywords))
        if not (found := _shardings((arguments, keywords))):
            return function(*arguments, **keywords)
        (sharding, shape), (leaves, layout) = found[0], jax.tree.flatten((arguments, keywords))
        arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        def of_arrays(arrays: dict[int, Any]) -> Any:
            arguments, keywords = jax.tree.unflatten(layout, map(arrays.get, range(len(leaves)), leaves))
            return function(*arguments, **keywords)

        def placed(spec: PartitionSpec) -> NamedSharding:
            return NamedSharding(sharding.mesh, spec)

        def run(out_sharding: Any, arrays: dict[int, Any]) -> Any:
            return jax.sharding.auto_axes(
                of_arrays, axes=sharding.mesh.explicit_axes, out_sharding=out_sharding
            )(arrays)

        whole = placed(PartitionSpec())
        if not (keeps_rows and any(sharding.spec[:1])):
            return run(whole, arrays)
        results = jax.eval_shape(functools.partial(run, whole), arrays)
        divided = placed(PartitionSpec(sharding.spec[0]))
        return run(
            jax.tree.map(lambda each: divided if each.shape[:1] == shape[:1] else whole, results), arrays
        )

    return call  # type: ignore[return-value]


def for_any_rows(function: Function) -> Function:
    return for_any_arrays(function, keeps_rows=True)


def may_be_partitioned() -> bool:
    """Whether the compiler may divide the work among devices. Along an Auto axis, a trace cannot see if it will."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes


def over_utterances(function: Callable, batched: Any, shared: Any = ()) -> Any:
    """`function(batched, shared)`, with no communication between devices that each hold some of the utterances.

    The arrays of `batched` and of the result have the batch as their first axis. `function` may mix that axis with
    others, which the compiler could only follow by gathering the whole batch at every frame.
    """
    if (found := _shardings(batched)) and any((sharding := found[0][0]).spec[:1]):
        specs, mesh = (PartitionSpec(sharding.spec[0]), PartitionSpec()), sharding.mesh

        @jax.jit  # Outside `jit`, an array that is on no mesh yet could not be resharded.
        def on_shards(*trees: Any) -> Any:
            placed = (
                jax.sharding.reshard(tree, NamedSharding(mesh, spec)) for tree, spec in zip(trees, specs)
            )
            return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)(
                *placed
            )

        return on_shards(batched, shared)
    if not may_be_partitioned():
        return function(batched, shared)

    def alone(utterance: Any, shared: Any) -> Any:
        return jax.tree.map(
            operator.itemgetter(0), function(jax.tree.map(operator.itemgetter(None), utterance), shared)
        )

    return for_any_rows(jax.vmap(alone, (0, None)))(batched, shared)


def _steady(step: Callable, state: Any) -> Any:
    """Marks a loop's first state as differing between devices wherever later ones do, as `shard_map` requires."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    while axes and jax.typeof(jax.lax.axis_index(axes)).mat.varying:
        before, state = state, jax.tree.map(varying_as, jax.eval_shape(step, state), state)
        if all(
            jax.typeof(old).mat == jax.typeof(new).mat
            for old, new in zip(*map(jax.tree.leaves, (before, state)))
        ):
            break
    return state


def scan(step: Callable, state: Any, rows: Any = None, **options: Any) -> Any:
    """`lax.scan`, whose first state may be a constant inside `shard_map`."""

    def once(state: Any) -> Any:
        return step(state, jax.tree.map(lambda field: jax.numpy.asarray(field).sum(0, field.dtype), rows))[0]

    return jax.lax.scan(step, _steady(once, state), rows, **options)


def fori_loop(lower: Any, upper: Any, step: Callable, state: Any) -> Any:
    """`lax.fori_loop`, whose first state may be a constant inside `shard_map`."""
    return jax.lax.fori_loop(
        lower, upper, step, _steady(lambda state: step(jax.numpy.asarray(upper), state), state)
    )


def while_loop(goes_on: Callable, step: Callable, state: Any) -> Any:
    """`lax.while_loop`, whose first state may be a constant inside `shard_map`."""
    return jax.lax.while_loop(goes_on, step, _steady(step, state))
