"""Running one job on several hosts.

Every host runs the same program on its share of the speakers, and hosts communicate only through this module. Call the
functions that exchange values from the main thread, and in the same order on every host. On a single host they change
nothing.
"""

import contextlib
import dataclasses
import functools
import importlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jasr.errors import InputError
from jasr.runtime.encoding import decode, encode
from jasr.runtime.kernels import SUM, device_count, sharded, spread

Value = TypeVar("Value")
Key = TypeVar("Key")
Arguments = ParamSpec("Arguments")

_AXIS, _STOP_KEY = "hosts", "jasr/stop"
_HEARTBEAT_SECONDS, _PATIENCE_SECONDS = 60, 14 * 24 * 3600
_NO_NOTICE_BOARD = (ImportError, AttributeError, RuntimeError)


class HostLost(Exception):
    """Another host has died, or cannot be reached."""


@dataclasses.dataclass
class _Job:
    index: int = 0
    count: int = 1
    is_first: bool = True


_job = _Job()


def _local_device_ids() -> tuple[()] | None:
    """Chooses `local_device_ids`. By default JAX gives each Slurm or Open MPI task one GPU, even on an unshared node.

    An empty tuple turns that default off, and leaves all the devices visible.
    """
    if (neighbours := os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")) is not None:
        shares_node = neighbours != "1"
    else:
        nodes = os.environ.get("SLURM_STEP_NUM_NODES")
        shares_node = nodes is not None and nodes != os.environ.get("SLURM_NTASKS")
    return None if shares_node or os.environ.get("JAX_LOCAL_DEVICE_IDS") else ()


def join(coordinator: str | None, count: int | None, index: int | None) -> None:
    """Joins a multi-host job. JAX reads any argument that is None from Slurm, MPI, Kubernetes or the TPU pod."""
    # On CPUs a collective would give up after half an hour, and the first host may work alone for longer.
    patience = f"--xla_cpu_collective_timeout_seconds={_PATIENCE_SECONDS}"
    os.environ["XLA_FLAGS"] = f"{patience} {os.environ.get('XLA_FLAGS', '')}"
    # The preemption service would catch SIGTERM and leave the job running.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator, count, index, _local_device_ids(), heartbeat_timeout_seconds=_HEARTBEAT_SECONDS
        )
    except (ValueError, RuntimeError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        remedy = "Give each the same --coordinator=HOST:PORT and --hosts=N, and its own --host from 0"
        raise InputError(f"cannot join the other hosts ({reason}). {remedy}.") from error
    _job.index, _job.count, _job.is_first = jax.process_index(), jax.process_count(), jax.process_index() == 0
    # On CPUs the first collective among the hosts prints a message, as does the first among this host's devices. They
    # must be kept out of the results on standard output.
    sys.stdout.flush()
    output = os.dup(1)
    try:
        os.dup2(2, 1)
        gather(None)
        sharded(jax.numpy.sum, (0,), SUM)(np.zeros(device_count(), np.float32))
    finally:
        os.dup2(output, 1)
        os.close(output)


def count() -> int:
    return _job.count


def index() -> int:
    return _job.index


def is_first() -> bool:
    """Whether this is the first host, which is the one that writes."""
    return _job.is_first


def is_mine(number: int) -> bool:
    return number % _job.count == _job.index


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Within this, each host works as if there were no others."""
    before, (_job.index, _job.count) = (_job.index, _job.count), (0, 1)
    try:
        yield
    finally:
        _job.index, _job.count = before


def _notice_board() -> Any:
    """Returns the coordinator's key-value store, which any thread may use at any time. JAX has no public API for it."""
    return importlib.import_module("jax._src.distributed").global_state.client


def announce_stop() -> None:
    """Tells the other hosts to stop. If that fails, they still stop once they notice that this host is gone."""
    with contextlib.suppress(*_NO_NOTICE_BOARD):
        _notice_board().key_value_set(f"{_STOP_KEY}/{uuid.uuid4()}", "stop")


def is_stop_announced() -> bool:
    with contextlib.suppress(*_NO_NOTICE_BOARD):
        return bool(_notice_board().key_value_dir_get(_STOP_KEY))
    return False


@functools.cache
def _all_reduce() -> Callable[[np.ndarray], np.ndarray]:
    mesh = Mesh(np.array([jax.local_devices(host)[0] for host in range(jax.process_count())]), (_AXIS,))
    total = functools.partial(jax.lax.psum, axis_name=_AXIS)
    add = jax.jit(jax.shard_map(total, mesh=mesh, in_specs=PartitionSpec(_AXIS), out_specs=PartitionSpec()))

    def reduce(share: np.ndarray) -> np.ndarray:
        # Pad to a power of two, since each new size needs a compilation.
        padded = np.pad(share, (0, (1 << max(10, (len(share) - 1).bit_length())) - len(share)))
        try:
            whole = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec(_AXIS)), padded)
            return np.array(add(whole).block_until_ready().addressable_data(0))[: len(share)]
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise HostLost from error

    return reduce


def total(tree: Value) -> Value:
    """Sums a pytree of floats over the hosts, in float32. Every host must give the same shapes."""
    if _job.count == 1:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    sums = _all_reduce()(np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=np.float32))
    parts = np.split(sums, np.cumsum([np.size(leaf) for leaf in leaves]))
    return jax.tree.unflatten(structure, [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves)])


@functools.cache
def _sum_over_all_devices() -> tuple[Mesh, Callable]:
    mesh = Mesh(
        np.array([jax.local_devices(host) for host in range(jax.process_count())]), (_AXIS, "devices")
    )
    total = functools.partial(jax.lax.psum, axis_name=_AXIS)
    return mesh, jax.jit(
        jax.shard_map(total, mesh=mesh, in_specs=PartitionSpec(_AXIS), out_specs=PartitionSpec())
    )


def total_on_devices(tree: Value) -> Value:
    """As `total`, for arrays that are on each of this host's devices, and stay there. Each new shape is compiled."""
    if _job.count == 1:
        return tree
    (mesh, add), (leaves, structure) = _sum_over_all_devices(), jax.tree.flatten(tree)

    def among_hosts(leaf: jax.Array) -> jax.Array:
        copies = [shard.data.reshape(-1) for shard in leaf.addressable_shards]
        sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
        return jax.make_array_from_single_device_arrays((_job.count * leaf.size,), sharding, copies)

    def here(whole: jax.Array, like: jax.Array) -> jax.Array:
        copies = [shard.data.reshape(like.shape) for shard in whole.addressable_shards]
        return jax.make_array_from_single_device_arrays(like.shape, like.sharding, copies)

    try:
        sums = jax.block_until_ready(add([*map(among_hosts, leaves := spread(leaves))]))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise HostLost from error
    return jax.tree.unflatten(structure, map(here, sums, leaves))


def gather(value: Value) -> list[Value]:
    """Returns every host's value, in host order. `encoding.py` says what a value may hold."""
    if _job.count == 1:
        return [value]
    data = encode(value)
    words = np.frombuffer(data + bytes(-len(data) % 4), np.uint32)
    sizes = _all_reduce()(np.eye(_job.count, dtype=np.uint32)[_job.index] * len(words))
    bounds = np.cumsum([0, *sizes.tolist()])
    # Each host fills its part of a zero array, so summing over the hosts concatenates the parts. JAX's
    # `process_allgather` would pad every part to the largest, which is often a whole model from one host.
    joined = _all_reduce()(np.pad(words, (bounds[_job.index], bounds[-1] - bounds[_job.index + 1])))
    return [decode(part.tobytes()) for part in np.split(joined, bounds[1:-1])]


def merged(local: Mapping[Key, Value]) -> dict[Key, Value]:
    return {key: value for share in gather(local) for key, value in share.items()}


def on_first(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Makes `function` run on the first host only, so only that host needs its files.

    Every host gets the result, or raises the same `InputError`.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        if _job.count == 1:
            return function(*arguments, **keywords)
        outcome: Any = None
        if _job.is_first:
            try:
                with alone():
                    outcome = function(*arguments, **keywords)
            except InputError as error:
                outcome = error
        outcome = gather(outcome)[0]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    return call
