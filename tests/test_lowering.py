"""Every public kernel lowers for TPUs and GPUs, and has an example on which a device can be checked."""

import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jasr.benchmarks import examples
from tests.test_architecture import MATHS

CALLS = dict(examples.calls())


def faults(function, arrays):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        text = jax.export.export(jax.jit(function), platforms=["tpu", "cuda"])(*arrays).mlir_module()
    # Without x64 JAX only warns that it gives float32 where float64 was asked for.
    return faults_in(text, any("float64" in str(warning.message) for warning in caught))


def faults_in(text, asked_for_float64=False):
    contractions = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    faults = {
        "float64": bool(re.search(r"[<x]f64", text)) or asked_for_float64,
        "callback": "callback" in " ".join(re.findall(r"custom_call @\w+", text)),
        "precision": any(line.count("HIGHEST") < 2 for line in contractions),
    }
    return [name for name, is_found in faults.items() if is_found]


@pytest.mark.parametrize("name", CALLS)
def test_it_lowers_in_float32_without_callbacks_at_the_highest_precision(name, monkeypatch):
    # `export` refuses the Pallas kernel, which a GPU would choose.
    monkeypatch.setattr("jasr.hmm.pallas._has_gpu", lambda: False)
    assert faults(*CALLS[name]) == []


def test_every_pure_package_has_examples():
    assert {name.split(".")[0] for name in CALLS} == {*MATHS, "graphs"}


def test_the_check_can_fail():
    arguments = [np.ones((2, 2), np.float32)]
    assert faults(lambda x: x @ x, arguments) == ["precision"]
    assert faults(lambda x: x.astype(jnp.float64), arguments) == ["float64"]
    # `export` itself refuses a callback.
    with pytest.raises((NotImplementedError, ValueError)):
        faults(lambda x: jax.pure_callback(np.sin, x, x), arguments)


@pytest.mark.slow
@pytest.mark.long
def test_so_do_the_fused_steps_of_training_and_decoding(tmp_path):
    command = [sys.executable, "-m", "tests.runtime.as_accelerator", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outcome = json.loads(done.stdout)
    steps = {"search_band", "_block_sums", "_transform_sums", "_loop_derivatives", "advance", "trace_back"}
    steps |= {"_gradient", "_update", "_durations"}
    assert steps <= outcome["faults"].keys()
    assert outcome["errors"] == 0 and not any(outcome["faults"].values()), outcome
