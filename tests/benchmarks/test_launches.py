"""Compiles for an H100, which needs JAX's CUDA plug-in and no GPU. `.ci/run` installs the plug-in."""

import importlib.util
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jasr.benchmarks import h100, launches
from jasr.benchmarks.measurement import Bench, in_process

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("jax_plugins"), reason="needs JAX's CUDA plug-in"),
    pytest.mark.skipif(not shutil.which("ptxas"), reason="needs ptxas, from the CUDA toolkit"),
]


def test_no_recursion_waits_for_the_host_or_exceeds_its_launches(tmp_path):
    rows = list(launches.count(Bench(tmp_path)))
    assert len(rows) == len(launches.LIMITS)
    assert [(row.work, row.check) for row in rows if not row.agrees] == []


def planted_costs():
    def with_condition(x, _):
        return jax.lax.cond(x[0] > 0, jnp.sort, jnp.sin, x), None

    def with_inner_loop(x, _):
        return jax.lax.while_loop(lambda x: x[0] < 9, jnp.exp, x), None

    def program(step):
        compiled = h100.compiled(lambda x: jax.lax.scan(step, x, length=50)[0], np.zeros(999, np.float32))
        return h100.Program(compiled.as_text())

    programs = map(program, (lambda x, _: (jnp.sin(x), None), with_condition, with_inner_loop))
    return [(each.cost(), each.costliest_step()) for each in programs]


def test_the_count_sees_launches_and_both_kinds_of_wait():
    (whole, step), *waiting = in_process(planted_costs, on_cpu=True)
    assert step.waits == whole.waits == 0 and step.launches in (1, 2)
    assert 0 <= whole.launches - 50 * step.launches < 5
    assert [(whole.waits, step.waits) for whole, step in waiting] == [(50, 1)] * 2
