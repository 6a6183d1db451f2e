"""Keeping compiled kernels from one run to the next.

A program is stored under its lowered text and its compiler. Tracing takes longer than loading, so a *shortcut* leads to
the program from a description of all that the trace depends on, apart from jasr's source, which the store adds. Only
jasr's own functions and classes can be described, so a kernel that meets a plug-in is traced in every run.

JAX wraps a program's machine code in a pickle. Loading either runs what the bytes say, so programs come only from the
user's own cache, and never from a model, a workdir or another host.
"""

import contextlib
import dataclasses
import functools
import hashlib
import operator
import os
import platform
import re
import threading
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import jax
from jax.experimental import serialize_executable

from jasr.runtime.encoding import decode, encode
from jasr.sizes import is_cpu


class Store(Protocol):
    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None: ...


# The settings of JAX that a program may change while it runs.
_SETTINGS = operator.attrgetter("jax_enable_x64", "jax_default_device", "jax_default_matmul_precision")
_stores: tuple[Store, Store] | None = None


def keep_programs(programs: Store, shortcuts: Store) -> None:
    global _stores
    _stores = programs, shortcuts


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


@functools.cache
def _compiler() -> str:
    """What the machine code depends on. Machines with different processors may share a cache."""
    features = []
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        features = [next(filter(re.compile("flags|Features").match, lines), "")]
    devices = jax.local_devices()
    flags = [*map(os.environ.get, ("XLA_FLAGS", "LIBTPU_INIT_ARGS"))]
    runtime = jax.__version__, jax.lib.__version__, devices[0].client.platform_version, devices[0].device_kind
    return repr((runtime, [device.id for device in devices], flags, platform.machine(), features))


def _kind(leaf: Any) -> tuple:
    """All that `jit` heeds of an argument. An array that is not committed may be moved to any device."""
    return jax.typeof(leaf), leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None


def _described_kind(aval: Any, sharding: Any) -> tuple:
    place = sharding and (sorted(device.id for device in sharding.device_set), repr(sharding))
    return aval.shape, str(aval.dtype), aval.weak_type, place


def _loaded(stored: bytes | None, inputs: Any, outputs: Any) -> Callable | None:
    """A stored program, or None if there is none that this machine can run."""
    if stored is not None:
        ids, program = decode(stored)
        devices = [device for device in jax.local_devices() if device.id in ids]
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return serialize_executable.deserialize_and_load(
                program, inputs, outputs, execution_devices=devices
            )
    return None


def _keep(store: Store, key: str, compiled: jax.stages.Compiled) -> None:
    shardings = jax.tree.leaves((compiled.input_shardings, compiled.output_shardings))
    ids = [*{device.id for sharding in shardings for device in sharding.device_set}]
    # Not every backend can store every program, and one that is not stored is only compiled again.
    with contextlib.suppress(jax.errors.JaxRuntimeError, NotImplementedError, ValueError):
        store.put(key, encode((ids, serialize_executable.serialize(compiled)[0])))


class Programs:
    """A kernel's compiled programs, one for each kind of arguments.

    `jitted()` makes the kernel, with the compiler's `options`. `identity` describes what it computes.
    """

    def __init__(
        self, jitted: Callable[[], Any], identity: Any, options: dict, static: Sequence[int]
    ) -> None:
        self._jitted = functools.cache(jitted)
        self._identity = identity
        self._options = options
        self._static = static
        self._known, self._lock = dict[tuple, Callable](), threading.RLock()

    def bound(self, arguments: tuple, keywords: dict) -> tuple[Callable, tuple]:
        """The function that runs the kernel on these arguments, and those of them that it takes."""
        # JAX's own cache takes the place of this one, since a program that was loaded cannot be stored again.
        if not _stores or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            with self._lock:
                return self._jitted(), arguments
        traced = tuple(each for at, each in enumerate(arguments) if at not in self._static)
        leaves, layout = jax.tree.flatten((traced, keywords))
        constants = tuple(arguments[at] for at in self._static)
        key = constants, layout, tuple(map(_kind, leaves)), _SETTINGS(jax.config)

        def lower() -> jax.stages.Lowered:
            return self._jitted().lower(*arguments, **keywords)

        if key not in self._known:
            with self._lock:
                if key not in self._known:
                    self._known[key] = self._found(*_stores, *key[:3], lower)
        return self._known[key], traced

    def _found(
        self, programs: Store, shortcuts: Store, constants: tuple, layout: Any, kinds: tuple, lower: Callable
    ) -> Callable:
        context = (
            _compiler(),
            _SETTINGS(jax.config),
            self._options,
            [_described_kind(*kind) for kind in kinds],
        )
        shortcut = None
        with contextlib.suppress(TypeError, ValueError, RecursionError):
            settings = is_cpu(), sorted(jax.config.values.items())
            shortcut = repr((_described((self._identity, constants, layout)), context, settings))
        if shortcut and (stored := shortcuts.get(shortcut)):
            key, outputs = decode(stored)
            if program := _loaded(programs.get(key), layout, jax.tree.structure(outputs)):
                return program
        text = (lowered := lower()).as_text()
        if "callback" in text:  # Such a program refers to a function of this process.
            return lowered.compile()
        key, outputs = hashlib.sha256(repr((text, context)).encode()).hexdigest(), lowered.out_tree
        if not (program := _loaded(programs.get(key), layout, outputs)):
            _keep(programs, key, program := lowered.compile())
        with contextlib.suppress(TypeError, ValueError):
            if shortcut:
                shortcuts.put(shortcut, encode((key, outputs.unflatten([0] * outputs.num_leaves))))
        return program
