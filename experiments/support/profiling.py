"""`--profile`: a trace of a run, for TensorBoard's Profile tab or Perfetto."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import jax

from jasr.runtime import hosts, log


def _save_trace(folder: Path) -> None:
    try:
        jax.profiler.stop_trace()
        log.info(f"The profile is in {folder / 'plugins' / 'profile'}")
    except (OSError, RuntimeError) as error:
        log.warning(f"cannot save the profile in {folder}: {error}. Free some space, or profile less.")


@contextlib.contextmanager
def profiling(workdir: Path, wanted: bool) -> Iterator[None]:
    """Traces the enclosed code if `wanted`. Tracing starts JAX's backend, so the hosts must have joined already."""
    if not wanted or not hosts.is_first():
        yield
        return
    folder, options = workdir / "tensorboard", jax.profiler.ProfileOptions()
    options.python_tracer_level = 0  # An event for each Python call would swamp the kernels'.
    jax.profiler.start_trace(folder, profiler_options=options)
    # Save no trace after an error, since the error may be that jasr must not write in this folder.
    try:
        yield
    except KeyboardInterrupt:
        _save_trace(folder)
        raise
    _save_trace(folder)
