"""Settings of the whole process, which only the binaries may change."""

import atexit
import contextlib
import ctypes
import gc
import importlib.util
import os
import sys

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -2, -3, -4, -8


def _will_use_cpu() -> bool:
    """Whether JAX will choose the CPU. Asking JAX would start its backend, after which its flags have no effect."""
    if platforms := os.environ.get("JAX_PLATFORMS"):
        return platforms.startswith("cpu")
    return not any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


def tune_process() -> None:
    # Importing, tracing and building graphs make millions of objects and hardly any cycles.
    gc.set_threshold(100_000, 20, 20)
    atexit.register(gc.freeze)
    if not _will_use_cpu():
        return
    # Unrolled short loops are not vectorised, and compile slowly. XLA has this option only for the whole process.
    if "xla_backend_extra_options" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"--xla_backend_extra_options=xla_cpu_disable_loop_unrolling {flags}"
    # NumPy's products are small, and its BLAS threads would spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux":
        # glibc would hand each kernel's buffers back to the system, and fault them in again for the next call.
        with contextlib.suppress(OSError, AttributeError):
            for option, megabytes in ((_M_TRIM_THRESHOLD, 256), (_M_TOP_PAD, 64), (_M_MMAP_THRESHOLD, 32)):
                ctypes.CDLL(None).mallopt(option, megabytes << 20)
            # Use one malloc arena, or every thread would keep that much memory for itself.
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def keep_large_buffers() -> None:
    """Makes glibc reuse large buffers. A network's training would otherwise lose a quarter of its time to page faults.

    Other jobs do not call this, since the heap then never returns the memory of large freed arrays.
    """
    if sys.platform == "linux" and _will_use_cpu():
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(_M_MMAP_MAX, 0)
