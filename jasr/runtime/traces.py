"""Keeping traced kernels from one run to the next, since tracing takes longer than loading their compiled code.

A trace is stored under a description of all that it depends on, apart from jasr's source, which the store adds. Only
jasr's own functions and classes can be described, so a kernel that meets a plug-in is traced in every run.
"""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, Protocol

import jax

from jasr.runtime.encoding import decode, encode
from jasr.sizes import is_cpu


class Store(Protocol):
    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None: ...


_store: Store | None = None


def keep_traces(store: Store | None) -> None:
    global _store
    _store = store


def _described(value: Any) -> Any:
    """A value whose `repr` is the same in any process, and tells `value` apart. Or else a `TypeError`."""
    kind = type(value)
    if kind in (type(None), bool, int, float, str):
        return value
    if kind in (tuple, list, dict):
        return kind.__name__, *map(_described, value.items() if kind is dict else value)
    if kind is functools.partial:
        return _described((value.func, value.args, value.keywords))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if kind is types.FunctionType and value.__globals__["__name__"].startswith("jasr."):
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        place = value.__globals__["__name__"], code.co_qualname, [*code.co_positions()]
        return place, _described((cells, value.__defaults__, value.__kwdefaults__))
    if isinstance(value, type) and value.__module__.startswith(("jasr.", "builtins")):
        return value.__module__, value.__qualname__
    if dataclasses.is_dataclass(kind):
        return _described((kind, [getattr(value, field.name) for field in dataclasses.fields(value)]))
    if isinstance(value, tuple):
        return _described((kind, *value))
    raise TypeError(f"{kind} has no lasting description")


def _exported(function: Callable, shapes: list[jax.ShapeDtypeStruct]) -> bytes:
    """Traces a function of arrays. The result holds the program, and its outputs' structure."""
    outputs = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, layout = jax.tree.flatten(function(*leaves))
        outputs.append(jax.tree.unflatten(layout, [0] * len(results)))
        return results

    program = jax.export.export(jax.jit(flat))(*shapes).serialize()
    return encode((bytes(program), outputs[0]))


def restorable(function: Callable, static: tuple[int, ...] = (), identity: Any = None) -> Callable:
    """Wraps the body of a `jit`, so that a stored trace stands in for it. `identity` is what describes the body."""

    @functools.wraps(function)
    def body(*arguments: Any, **keywords: Any) -> Any:
        if _store is None or jax.device_count() > 1:
            return function(*arguments, **keywords)
        constants = {place: arguments[place] for place in static}
        leaves, layout = jax.tree.flatten(
            ([None if at in static else each for at, each in enumerate(arguments)], keywords)
        )
        shapes = [
            jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type)
            for each in map(jax.typeof, leaves)
        ]

        def of_leaves(*leaves: jax.Array) -> Any:
            traced, named = jax.tree.unflatten(layout, leaves)
            return function(*(constants.get(at, each) for at, each in enumerate(traced)), **named)

        try:
            settings = jax.devices()[0].device_kind, is_cpu(), sorted(jax.config.values.items())
            key = repr((_described((identity or function, constants, layout)), shapes, settings))
            if (stored := _store.get(key)) is None:
                _store.put(key, stored := _exported(of_leaves, shapes))
        except (TypeError, ValueError, NotImplementedError, RecursionError):
            # If the fault is the function's own, this raises it again.
            return function(*arguments, **keywords)
        program, outputs = decode(stored)
        return jax.tree.unflatten(
            jax.tree.structure(outputs), jax.export.deserialize(bytearray(program)).call(*leaves)
        )

    return body
