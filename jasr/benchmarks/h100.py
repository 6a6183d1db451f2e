"""Compiling for an H100 with no GPU, to count the kernels that each step of a loop launches.

A GPU runs a loop from the host, so a recursion over frames costs frames × launches until its batch is large. A
conditional, or a loop whose length is not known when compiling, also makes the host wait for a value.
"""

import collections
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_NAME = "NVIDIA H100 80GB HBM3"
# The figures of the SXM card, under the names that XLA gives them.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1 << 10,
    "threads_per_core_limit": 1 << 11,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "block_dim_limit_x": (1 << 31) - 1,
    "block_dim_limit_y": (1 << 16) - 1,
    "block_dim_limit_z": (1 << 16) - 1,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "l2_cache_size": 50 << 20,
    "device_memory_size": 80 << 30,
    "memory_bandwidth": 3350 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
# Instructions that only name a buffer or a part of one.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "add-dependency"}
_OPCODE = re.compile(r" = .*?[)}\]] ([a-z-]+)\(")


class Cost(NamedTuple):
    launches: int = 0
    waits: int = 0


@functools.cache
def _device() -> Any:
    info = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "{_NAME}"'
    config += " dnn_version_info { major: 9 minor: 10 }"
    return topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config).devices[0]


def compiled(function: Callable, *arguments: Any) -> Any:
    """Compiles for the H100. Of the arguments, only their shapes and types matter."""
    mesh = jax.sharding.Mesh([_device()], "device")
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=whole), arguments
    )
    # Pallas asks the mesh which GPU to compile for.
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        untuned: dict = {"xla_gpu_autotune_level": 0}
        return jax.jit(function).lower(*shapes).compile(untuned)


class Program:
    """The text of a compiled program, as computations that hold instructions."""

    def __init__(self, text: str) -> None:
        self.computations, name = collections.defaultdict[str, list[tuple[str, str]]](list), ""
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?(%\S+) ", line):
                name = "ENTRY" if header[1] else header[2]
            elif (opcode := _OPCODE.search(line)) and opcode[1] not in _FREE:
                self.computations[name].append((opcode[1], line))

    def cost(self, name: str = "ENTRY") -> Cost:
        """What one run of a computation costs. A loop of unknown length counts as one step."""
        launches = waits = 0
        for opcode, line in self.computations[name]:
            if opcode not in ("while", "conditional", "call"):
                launches += not opcode.endswith("-done")
                continue
            called = re.findall(r"%[\w.-]+", line.partition("), ")[2] if opcode != "while" else "")
            called = re.findall(r"body=(%[\w.-]+)", line) or [*filter(self.computations.get, called)]
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            inner = max(map(self.cost, called), default=Cost())
            times = int(known[1]) if known else 1
            launches += times * inner.launches
            waits += times * inner.waits + (opcode != "call" and not known)
        return Cost(launches, waits)

    def costliest_step(self) -> Cost:
        """What one step of a loop costs, for the loop with the most launches."""
        loops = (line for lines in self.computations.values() for opcode, line in lines if opcode == "while")
        return max(self.cost(re.findall(r"body=(%[\w.-]+)", line)[0]) for line in loops)
