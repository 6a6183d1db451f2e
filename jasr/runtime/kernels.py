"""Compiling the functions that the host loops call, and spreading them over this host's devices."""

import functools
import operator
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jasr.runtime.programs import Programs
from jasr.runtime.threads import MOST_THREADS, core_count

# Pass this as `out_axes` to sum the outputs over the devices.
SUM = "sum"
_AXIS = "devices"
# `_collective` serialises collectives: started by two threads at once, they can reach the devices in different orders,
# and hang.
_collective, _making = threading.Lock(), threading.Lock()


_observer: Callable = operator.call


def observe(observer: Callable) -> None:
    """Makes all later calls of kernels and `spread` go through `observer(function, *arguments, **keywords)`."""
    global _observer
    _observer = observer


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options={option: value}).lower(0).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def _compiler_options(**on_cpu: Any) -> dict[str, Any]:
    """The XLA options for jasr's own kernels."""
    # The first pass would remove optimisation barriers before they can stop a fusion. The second splits operations over
    # XLA's threads, which only wait for each other if jasr's threads already fill the cores.
    skipped = ["cse_barrier_expander", *["cpu-parallel-task-assigner"] * (core_count() <= MOST_THREADS)]
    by_platform: dict[str, dict[str, Any]] = {
        "cpu": {
            # Without fusion emitters, the kernels compile in half the time and run as fast.
            "xla_cpu_use_fusion_emitters": False,
            # Where a CPU has 512-bit vectors, they make sums of exponentials a quarter faster.
            "xla_cpu_prefer_vector_width": 512,
            "xla_disable_hlo_passes": ",".join(skipped),
            **on_cpu,
        },
        # Trying out kernels for each matrix product doubles the time to compile, and the products are not what is slow.
        "gpu": {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False},
    }
    return by_platform.get(_mesh().devices[0].platform, {})


def _programs(function: Callable, identity: Any, options: dict[str, Any], **arguments: Any) -> Programs:
    """`arguments` are those of `jax.jit`. Options come and go with XLA's versions, so unknown ones are left out."""

    def jitted() -> Callable:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=known or None, **arguments)

    static, donated = (arguments.get(name, ()) for name in ("static_argnums", "donate_argnums"))
    return Programs(jitted, (identity, static, donated), options, static)


def _run(programs: Programs, *arguments: Any, **keywords: Any) -> Any:
    function, arguments = programs.bound(arguments, keywords)
    return _observer(function, *arguments, **keywords)


def kernel(
    function: Callable, static: tuple[int, ...] = (), donated: tuple[int, ...] = (), **on_cpu: Any
) -> Callable:
    """`jax.jit`, for outermost calls only. The results may overwrite the `donated` arguments."""

    @functools.cache  # Made at the first call, so that importing a kernel does not start JAX's backend.
    def make() -> Programs:
        return _programs(
            function, function, _compiler_options(**on_cpu), static_argnums=static, donate_argnums=donated
        )

    def call(*arguments: Any, **keywords: Any) -> Any:
        with _making:
            programs = make()
        return _run(programs, *arguments, **keywords)

    return call


def light_kernel(function: Callable, static: tuple[int, ...] = ()) -> Callable:
    """Like `kernel`, but unoptimised: for work on the model alone, a CPU takes longer to optimise than to run."""
    return kernel(function, static, xla_backend_optimization_level=0)


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), (_AXIS,))


def device_count() -> int:
    return _mesh().size


def _spec(axis: int | str | None) -> PartitionSpec:
    return PartitionSpec(*[None] * axis, _AXIS) if isinstance(axis, int) else PartitionSpec()


def _is_none(axis: object) -> bool:
    return axis is None


def _shardings(axes: Any) -> Any:
    return jax.tree.map(lambda axis: NamedSharding(_mesh(), _spec(axis)), axes, is_leaf=_is_none)


def spread(tree: Any, axes: Any = None) -> Any:
    """Puts `tree` on the devices, sharded along `axes` or else replicated. Use it for an argument of many calls."""
    return _observer(jax.device_put, tree, _shardings(axes))


def sharded(
    function: Callable, in_axes: tuple, out_axes: Any = 0, static: int = 0, donated: tuple[int, ...] = ()
) -> Callable:
    """Like `kernel`, but each device runs `function` on its shard. A single device is treated as a mesh of one.

    Axes are as for `jax.vmap`, but stay in place, so their sizes must be multiples of `device_count()`. The first
    `static` arguments are compiled in, and neither have axes nor count for `donated`.
    """

    @functools.cache
    def make(*constants: Any) -> Programs:
        @functools.wraps(function)
        def on_device(*arguments: Any) -> Any:
            outputs = function(*constants, *arguments)
            return jax.lax.psum(outputs, _AXIS) if out_axes == SUM else outputs

        specs, out_specs = jax.tree.map(_spec, (in_axes, out_axes), is_leaf=_is_none)
        mapped = jax.shard_map(on_device, mesh=_mesh(), in_specs=specs, out_specs=out_specs, check_vma=False)
        identity, shardings = (function, constants, in_axes, out_axes), _shardings(in_axes)
        return _programs(
            mapped, identity, _compiler_options(), in_shardings=shardings, donate_argnums=donated
        )

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with _making:
            programs = make(*arguments[:static])
        if device_count() == 1:
            return _run(programs, *arguments[static:])
        # In a job of several hosts, `jit` refuses to divide a NumPy array, even among this host's own devices.
        shares = spread(arguments[static:], in_axes)
        if out_axes != SUM:
            return _run(programs, *shares)
        with _collective:
            return jax.block_until_ready(_run(programs, *shares))

    return call
