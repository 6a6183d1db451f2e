"""A stored trace stands in for a kernel only where nothing that it depends on has changed."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jasr import hmm
from jasr.gmm import Gmm, score
from jasr.hmm.band import Banded
from jasr.runtime import traces
from jasr.runtime.kernels import kernel
from tests.oracles import random_hmm


class Store(dict):
    put = dict.__setitem__


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(traces, "_store", Store())
    return traces._store


def test_a_second_process_would_not_trace_and_gets_the_same_result(store, monkeypatch):
    graph, scores = (
        random_hmm(0, states=5, density=1)[0],
        np.float32(np.random.default_rng(0).normal(size=(9, 5))),
    )
    first = kernel(hmm.viterbi)(graph, scores, length=7)
    monkeypatch.setattr(traces, "_exported", None)
    again = kernel(hmm.viterbi)(graph, scores, length=7)
    assert len(store) == 1 and type(again) is hmm.Path
    for fields in zip(first, again, jax.jit(hmm.viterbi)(graph, scores, 7)):
        assert_array_equal(fields[:2], [fields[2]] * 2)


def test_shapes_constants_and_settings_each_get_a_trace(store):
    graph, scores = random_hmm(0, states=5, density=1)[0], np.zeros((4, 5), np.float32)
    for width, frames in ((2, 4), (3, 4), (3, 2), (3, 4)):
        assert len(kernel(Banded.initial, static=(0,))(Banded(width), graph, scores[:frames])[1][0]) == width
    assert len(store) == 3
    with jax.default_matmul_precision("highest"):
        kernel(Banded.initial, static=(0,))(Banded(2), graph, scores)
    for width in (8, 16):
        kernel(functools.partial(hmm.banded_viterbi, width=width))(graph, scores)
    assert len(store) == 6


def test_code_from_outside_jasr_is_always_traced(store):
    class Theirs(Gmm):
        pass

    fields, frames = (np.ones((1, 1)), np.zeros((1, 1, 2)), np.ones((1, 1, 2))), np.zeros((3, 2))
    assert kernel(lambda x: 2 * x)(3.0) == 6 and kernel(score)(Theirs(*fields), frames).shape == (3, 1)
    assert not store


def test_a_kernels_own_error_still_reaches_the_caller(store):
    with pytest.raises(ValueError, match="batch with jax.vmap"):
        kernel(hmm.viterbi)(random_hmm(0, states=5, density=1)[0], np.zeros((2, 4, 5), np.float32))
    assert not store


@pytest.mark.slow
def test_a_second_run_traces_no_kernel(tones, tones_workdir):
    program = f"""
import sys, jasr
from jasr.runtime import traces
if sys.argv[1:]:
    traces._exported = lambda *_: sys.exit("traced again")
print(jasr.load({str(tones_workdir)!r}, keep_compiled=True).transcribe_corpus({str(tones / "test")!r}))
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", program, *flags], env=os.environ)
        for flags in ([], ["again"])
    )
    assert first == second != b""
