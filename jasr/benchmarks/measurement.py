"""Timing work in fresh processes, so that compile time and peak memory are measured for each piece of work alone."""

import concurrent.futures
import dataclasses
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jasr import InputError
from jasr.benchmarks.host_share import HostShare

# Makes, from picklable arguments, a callable that does only the work to be timed.
SetUp = Callable[..., Callable[[], Any]]

_LEAST_RUNS, _MOST_RUNS, _SECONDS = 2, 30, 3.0
# A small launcher runs each command, since a child's peak memory starts at its parent's size.
_STOPWATCH = """
import resource, subprocess, sys, time
started = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(bool(status))
"""


class Measured(NamedTuple):
    seconds: float
    compile_seconds: float | None = None
    peak_megabytes: float | None = None


class Row(NamedTuple):
    work: str
    ours: Measured | None
    peer: str = ""
    theirs: Measured | None = None
    check: str = ""
    agrees: bool = True

    @property
    def speed_up(self) -> float | None:
        return self.ours and self.theirs and self.theirs.seconds / self.ours.seconds

    def as_json(self) -> dict[str, Any]:
        sides = {"ours": self.ours and self.ours._asdict(), "theirs": self.theirs and self.theirs._asdict()}
        return self._asdict() | sides | {"speed_up": self.speed_up, "agrees": bool(self.agrees)}


def _peak_megabytes() -> float | None:
    """Reads this process's peak memory from /proc, since `getrusage` counts the parent's memory at the fork."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), None)


def timed(work: Callable[[], Any]) -> tuple[Measured, Any]:
    """The best of several runs, and the last one's answer."""
    compiling, times = list[float](), list[float]()

    def listen(event: str, duration_secs: float, **_: object) -> None:
        if "backend_compile" in event:
            compiling.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    while len(times) < _LEAST_RUNS or (sum(times[1:]) < _SECONDS and len(times) < _MOST_RUNS):
        started = time.perf_counter()
        answer = jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    return Measured(min(times), sum(compiling) or None, _peak_megabytes()), answer


def on_host(answer: Any) -> Any:
    """Fetches JAX's arrays and PyTorch's."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf.cpu()) if hasattr(leaf, "cpu") else jax.device_get(leaf), answer
    )


def _time_here(set_up: SetUp, arguments: tuple) -> tuple[Measured, Any]:
    measured, answer = timed(set_up(*arguments))
    return measured, on_host(answer)


def _use_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")


def in_process(function: Callable, *arguments: Any, on_cpu: bool = False) -> Any:
    spawning = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawning, _use_cpu if on_cpu else None) as pool:
        return pool.submit(function, *arguments).result()


def measure_shares(set_up: SetUp, shares: Sequence[tuple]) -> tuple[Measured, list]:
    """A process for each share of the work, side by side. The slowest sets the time."""
    with concurrent.futures.ProcessPoolExecutor(len(shares), multiprocessing.get_context("spawn")) as pool:
        measured, answers = zip(*pool.map(_time_here, [set_up] * len(shares), shares))
    peak = sum(share.peak_megabytes or 0 for share in measured) or None
    return max(measured, key=lambda share: share.seconds)._replace(peak_megabytes=peak), list(answers)


def measure(set_up: SetUp, *arguments: Any) -> tuple[Measured, Any]:
    measured, (answer,) = measure_shares(set_up, [arguments])
    return measured, answer


def _cpu_time_here(set_up: SetUp, arguments: tuple) -> tuple[Measured, Any]:
    work, started = set_up(*arguments), time.process_time()
    answer = work()
    return Measured(time.process_time() - started), answer


def cpu_time_of(set_up: SetUp, *arguments: Any) -> tuple[Measured, Any]:
    """Measures the CPU time of a single run, for work that takes minutes."""
    return in_process(_cpu_time_here, set_up, arguments)


def matmul(rows: int, inner: int, columns: int) -> Callable[[], jax.Array]:
    rng, shapes = np.random.default_rng(0), ((rows, inner), (inner, columns))
    left, right = jax.device_put([rng.random(shape, np.float32) for shape in shapes])
    product = jax.jit(lambda a, b: jax.numpy.matmul(a, b, precision="highest"))
    return lambda: product(left, right)


@dataclasses.dataclass
class Bench:
    """The state that benchmarks share. `path` keeps the trained models, which later benchmarks reuse."""

    path: Path

    def scratch(self) -> tempfile.TemporaryDirectory:
        self.path.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=self.path)

    def metered(self, *arguments: object, cache: Path | None = None) -> tuple[Measured, HostShare]:
        with self.scratch() as folder:
            path = Path(folder, "share.json")
            measured = self.command(path, *arguments, cache=cache, module=HostShare.__module__)
            return measured, HostShare(*json.loads(path.read_text()))

    def command(
        self,
        *arguments: object,
        cache: Path | str | None = None,
        module: str = "jasr",
        cpu: bool = False,
        on_cpu: bool = False,
    ) -> Measured:
        """Times a `jasr` process, with empty caches unless `cache` is given. `cpu` sums all threads' CPU time."""
        command = [sys.executable, "-c", _STOPWATCH, sys.executable, "-m", module, *map(str, arguments)]
        with self.scratch() as empty:
            environment = os.environ | {"JASR_CACHE": str(cache or empty)}
            environment |= {"JAX_PLATFORMS": "cpu"} if on_cpu else {}
            environment.pop("JAX_COMPILATION_CACHE_DIR", None)
            done = subprocess.run(command, capture_output=True, env=environment)
        if done.returncode:
            reason = done.stderr.decode(errors="replace").split("error: ", 1)[-1].strip()
            raise InputError(f"{module} {arguments[0]} failed: {reason}")
        seconds, cpu_seconds, peak = map(float, done.stdout.split())
        return Measured(
            cpu_seconds if cpu else seconds, None, peak / (2**20 if sys.platform == "darwin" else 2**10)
        )
