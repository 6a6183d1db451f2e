"""Compiling the functions that the host loops call, and spreading them over this host's devices."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# In place of an output's axis: the devices' results are added.
SUM = "sum"
_AXIS = "devices"
# Collectives that two threads start at once can reach the devices in different orders, and hang.
_collective = threading.Lock()


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    """XLA's plainer CPU code generator compiles our kernels in half the time, and they run as fast.

    Where a CPU has 512-bit vectors, they make sums of exponentials a quarter faster.
    """
    options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None  # This version of XLA has no such option.
    return options


def _once(make: Callable[[], Callable]) -> Callable:
    """Put off until the first call, so that importing a kernel does not start JAX's backend."""
    lock, made = threading.Lock(), functools.cache(make)

    def call(*arguments: Any, **keywords: Any) -> Any:
        with lock:
            function = made()
        return function(*arguments, **keywords)

    return call


def kernel(function: Callable, static: tuple[int, ...] = ()) -> Callable:
    """`jax.jit`, for outermost calls only."""
    return _once(lambda: jax.jit(function, static_argnums=static, compiler_options=_compiler_options()))


def light_kernel(function: Callable, static: tuple[int, ...] = ()) -> Callable:
    """For work on the model alone, which takes longer to optimise on a CPU than to run."""

    def make() -> Callable:
        options = _compiler_options()
        if options and jax.default_backend() == "cpu":
            options = options | {"xla_backend_optimization_level": 0}
        return jax.jit(function, static_argnums=static, compiler_options=options)

    return _once(make)


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), (_AXIS,))


def device_count() -> int:
    return _mesh().size


def _spec(axis: int | str | None) -> PartitionSpec:
    return PartitionSpec(*[None] * axis, _AXIS) if isinstance(axis, int) else PartitionSpec()


def spread(tree: Any, axis: int | None = None) -> Any:
    """Onto the devices, cut along `axis` or whole on each, for an argument that many calls take."""
    return jax.device_put(tree, NamedSharding(_mesh(), _spec(axis)))


def sharded(function: Callable, in_axes: tuple[int | None, ...], out_axes: Any = 0) -> Callable:
    """A `kernel` of which each device runs its part. One device is a mesh of one.

    Axes are as for `jax.vmap`, but stay in place, so their sizes must be multiples of `device_count()`.
    """

    @functools.wraps(function)
    def on_device(*arguments: Any) -> Any:
        return jax.lax.psum(function(*arguments), _AXIS) if out_axes == SUM else function(*arguments)

    def make() -> Callable:
        specs = tuple(map(_spec, in_axes))
        out_specs = jax.tree.map(_spec, out_axes)
        mapped = jax.shard_map(on_device, mesh=_mesh(), in_specs=specs, out_specs=out_specs, check_vma=False)
        shardings = tuple(NamedSharding(_mesh(), spec) for spec in specs)
        compiled = jax.jit(mapped, in_shardings=shardings, compiler_options=_compiler_options())

        def summed(*arguments: Any) -> Any:
            with _collective if device_count() > 1 else contextlib.nullcontext():
                return jax.device_get(compiled(*arguments))

        return summed if out_axes == SUM else compiled

    return _once(make)
