"""Compiling the functions that the host loops call."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    """XLA's plainer CPU code generator compiles our kernels in half the time, and they run as fast."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None  # This version of XLA has no such option.
    return options


def kernel(function: Callable, static: tuple[int, ...] = ()) -> Callable:
    """`jax.jit`, for outermost calls only. Importing a kernel does not start JAX's backend."""
    lock = threading.Lock()
    jitted = functools.cache(
        lambda: jax.jit(function, static_argnums=static, compiler_options=_compiler_options())
    )

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with lock:
            compiled = jitted()
        return compiled(*arguments, **keywords)

    return call
