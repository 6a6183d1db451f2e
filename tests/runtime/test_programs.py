"""A stored program stands in for a kernel only where nothing that it depends on has changed."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_array_equal

from jasr import hmm
from jasr.gmm import Gmm, score
from jasr.hmm.band import Banded
from jasr.runtime import kernel, programs, sharded
from tests.oracles import random_hmm


class Store(dict):
    put = dict.__setitem__


@pytest.fixture
def stores(monkeypatch):
    """The programs and the shortcuts, with JAX's own cache turned off."""
    monkeypatch.setattr(programs, "_stores", (Store(), Store()))
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield programs._stores
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


def test_a_second_process_would_not_trace_and_gets_the_same_result(stores, monkeypatch):
    graph = random_hmm(0, states=5, density=1)[0]
    scores = np.float32(np.random.default_rng(0).normal(size=(9, 5)))
    first, expected = kernel(hmm.viterbi)(graph, scores, length=7), jax.jit(hmm.viterbi)(graph, scores, 7)
    monkeypatch.setattr(jax, "jit", None)
    again = kernel(hmm.viterbi)(graph, scores, length=7)
    assert [*map(len, stores)] == [1, 1] and type(again) is hmm.Path
    for fields in zip(first, again, expected):
        assert_array_equal(fields[:2], [fields[2]] * 2)


def test_shapes_constants_and_settings_each_get_a_shortcut(stores):
    graph, scores = random_hmm(0, states=5, density=1)[0], np.zeros((4, 5), np.float32)
    for width, frames in ((2, 4), (3, 4), (3, 2), (3, 4)):
        assert len(kernel(Banded.initial, static=(0,))(Banded(width), graph, scores[:frames])[1][0]) == width
    assert len(stores[1]) == 3
    with jax.default_matmul_precision("highest"):
        kernel(Banded.initial, static=(0,))(Banded(2), graph, scores)
    for width in (8, 16):
        kernel(functools.partial(hmm.banded_viterbi, width=width))(graph, scores)
    assert len(stores[1]) == 6


def test_one_kernel_heeds_a_setting_that_changes(stores):
    counted = kernel(lambda x: jax.numpy.zeros(2, int) + x)
    assert counted(np.int8(1)).dtype == np.int32
    with jax.enable_x64(True):
        assert counted(np.int8(1)).dtype == np.int64


def test_another_compiler_or_processor_gets_its_own_program(stores, monkeypatch):
    kernel(hmm.viterbi)(*(arguments := (random_hmm(0, states=5)[0], np.zeros((4, 5), np.float32))))
    monkeypatch.setattr(programs, "_compiler", lambda: "another")
    kernel(hmm.viterbi)(*arguments)
    assert [*map(len, stores)] == [2, 2]


def test_code_from_outside_jasr_is_always_traced_but_compiled_once(stores):
    class Theirs(Gmm):
        pass

    for factor in (2, 3, 2):
        table = np.float32([*range(5000), factor, *range(5000)])
        assert kernel(lambda x, table=table: table * x)(3.0)[5000] == 3 * factor
    fields, frames = (np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2))), np.zeros((3, 2))
    assert kernel(score)(Theirs(*fields), frames).shape == (3, 1)
    assert [*map(len, stores)] == [3, 0]


def test_a_program_that_calls_back_into_python_is_not_stored(stores):
    seen = []
    jax.block_until_ready(kernel(lambda x: (jax.debug.callback(seen.append, x), x)[1])(3.0))
    jax.effects_barrier()
    assert seen == [3] and not any(stores)


def test_a_loaded_program_takes_its_donation(stores):
    for _ in range(2):
        given = jax.device_put(np.ones(8, np.float32))
        assert kernel(lambda x: x + 1, donated=(0,))(given).sum() == 16 and given.is_deleted()
        assert sharded(lambda x: 2 * x, (0,))(np.ones(jax.device_count(), np.float32))[0] == 2
    assert len(stores[0]) == 2


def test_a_kernels_own_error_still_reaches_the_caller(stores):
    with pytest.raises(ValueError, match="batch with jax.vmap"):
        kernel(hmm.viterbi)(random_hmm(0, states=5, density=1)[0], np.zeros((2, 4, 5), np.float32))
    assert not any(stores)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_a_second_run_traces_no_kernel(tones, tones_workdir, devices):
    program = f"""
import sys, jasr
from jasr.runtime import kernels
if sys.argv[1:]:
    kernels._is_known = lambda *_: sys.exit("traced again")
print(jasr.load({str(tones_workdir)!r}, keep_compiled=True).transcribe_corpus({str(tones / "test")!r}))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", program, *flags], env=environment)
        for flags in ([], ["again"])
    )
    assert first == second != b""
