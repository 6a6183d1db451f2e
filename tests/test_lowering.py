"""Every public kernel lowers for TPUs and GPUs. That is all that can be shown without one."""

import functools
import importlib
import inspect
import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jasr import adaptation, bpc, discriminative, features, gmm, graphs, hmm, splice
from jasr.hmm.graph import Junctions
from jasr.language import estimate_ngram
from tests.test_architecture import MATHS

PACKAGES = [importlib.import_module(f"jasr.{name}") for name in MATHS]
# They build graphs, classes and constants in NumPy.
ON_THE_HOST = {"graph_from_arcs", "stack_graphs", "bic_classes", "phone_classes"}
KERNELS = {
    name: function
    for package in PACKAGES
    for name in package.__all__
    if inspect.isfunction(function := getattr(package, name)) and name not in ON_THE_HOST
}
T, J, K, D, P = 12, 4, 2, 3, 5


def floats(*shape):
    return np.ones(shape, np.float32)


def ints(*shape):
    return np.zeros(shape, np.int32)


MODEL = gmm.Gmm(floats(J, K), floats(J, K, D), floats(J, K, D))
MIXTURE = gmm.Gmm(floats(1, K), floats(1, K, D), floats(1, K, D))
STATS = gmm.Stats(*MODEL, floats())
GRAPH = hmm.Graph(
    ints(J),
    floats(J),
    ints(2, J),
    floats(2, J),
    floats(J),
    floats(J),
    (Junctions(ints(2, 2), floats(2, 2)),),
)
AFFINE = adaptation.Affine(floats(2, D, D), floats(2, D))
ENVIRONMENT = splice.Environment(MIXTURE, floats(K, D), floats(K, D, D))
CONDITIONS = splice.ConditionStats(floats(J, 3), floats(J, 3, D), floats(J, 3, D))
BIAS_STATS = bpc.BiasStats(floats(P), floats(P, D), floats(P, D))
BATCH = {"scores": floats(2, T, J), "lengths": ints(2)}
STACKED = hmm.stack_graphs([GRAPH._replace(junctions=())] * 2)
TOKENS = {"scores": floats(3, T, J), "lengths": ints(3)}

# By the name of the parameter. Arrays are traced, and everything else is static.
ARGUMENTS = {
    **dict.fromkeys(["features", "noisy", "clean"], floats(T, D)),
    **dict.fromkeys(["scores", "occupancy", "accuracy", "gradient"], floats(T, J)),
    **dict.fromkeys(["gmm", "prior", "about"], MODEL),
    **dict.fromkeys(["states", "labels", "environments", "pairs", "reference"], ints(T)),
    **dict.fromkeys(["length", "total", "budget", "state"], ints()),
    **dict.fromkeys(["graph", "numerator", "denominator"], GRAPH),
    **dict.fromkeys(["affine", "outer", "inner", "transforms"], AFFINE),
    **dict.fromkeys(["samples", "speech", "noise"], floats(800)),
    **dict.fromkeys(["means", "variances"], floats(J, D)),
    **dict.fromkeys(["mixture", "codebook"], MIXTURE),
    **dict.fromkeys(["sizes", "phones"], ints(J)),
    **dict.fromkeys(["pair_states"], ints(P)),
    **dict.fromkeys(["snr", "acoustic_scale", "rate"], floats()),
    **dict.fromkeys(["context", "most", "size", "dim", "count"], 2),
    "options": features.CepstralOptions(),
    "moments": features.Moments(floats(), floats(D), floats(D), floats(D)),
    "targets": floats(2, D),
    "stats": STATS,
    "key": ints(2).astype(np.uint32),
    "classes": adaptation.RegressionClasses(ints(J, K), ints(2, 2)),
    "optimizer": optax.sgd(0.1),
    "environment": ENVIRONMENT,
    "bank": jax.tree.map(lambda field: np.stack([field] * 2), ENVIRONMENT),
    "shares": floats(2),
    "table": ints(J, 2),
    "biases": floats(P, D),
    "frames": floats(P),
    "state_count": J,
    "starts": np.ones(T, bool),
    "loops": floats(2, 2),
    "baseforms": ints(2, 3),
}
SPECIAL = {
    "aligned_numerator": {"columns": ints(P, 2), "bounds": ints(P + 1)},
    "ctc_loss": BATCH | {"graphs": STACKED},
    "lfmmi_loss": BATCH | {"numerators": STACKED, "denominator": discriminative.Denominator(GRAPH, GRAPH)},
    "banded_viterbi": {"graph": GRAPH._replace(junctions=()), "width": 2},
    "beam_search": {
        "graph": graphs.ngram_graph(estimate_ngram(["ab c"], 3), graphs.CtcTopology("_abc")).beam_graph
    },
    "arc_counts": {"arcs": floats(P, 3)},
    "baum_welch": {"features": floats(2, T, D), "lengths": ints(2)},
    "allocate": {"counts": floats(J)},
    "lda": {"stats": adaptation.LdaStats(floats(J), floats(J, D), floats(D, D))},
    "mllt_update": {"stats": adaptation.MlltStats(floats(), floats(D, D, D))},
    "cmllr_update": {
        "stats": adaptation.CmllrStats(floats(2), floats(2, D, D + 1), floats(2, D, D + 1, D + 1))
    },
    "transform": {"affine": adaptation.Affine(floats(D, D), floats(D))},
    "ebw_update": {"numerator": STATS, "denominator": STATS, "prior": STATS},
    "gradient_update": {
        "loss": lambda model: gmm.score(model, jnp.ones((T, D))).sum(),
        "state": (optax.EmptyState(),) * 2,
    },
    "mpe_loss": {"denominator": discriminative.NBest(ints(2, T), floats(2))},
    "phone_accuracy": {"bounds": ints(J + 1), "reference_bounds": ints(T + 1)},
    "cluster_conditions": {"stats": CONDITIONS},
    "splice_update": {
        "stats": splice.SpliceStats(floats(K, D + 1, D + 1), floats(K, D, D + 1)),
        "affine": True,
    },
    "estimate_biases": {"stats": BIAS_STATS},
    "estimate_prior": {"components": 2},
    "path_score": {"prior": jax.tree.map(lambda field: field[:, :1], MODEL), "loadings": floats(J, D, 2)},
    "segment_at_rate": {"features": floats(2, T, D)},
    **dict.fromkeys(["baseform_scores", "emcm", "tree_trellis"], TOKENS),
}
del KERNELS["viterbi"]
KERNELS |= {"hmm.viterbi": hmm.viterbi, "bpc.viterbi": bpc.viterbi, "ctc_graph": graphs.ctc_graph}


def faults(function, arguments):
    traced = {
        name: value
        for name, value in arguments.items()
        if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(value))
    }
    call = functools.partial(
        function, **{name: value for name, value in arguments.items() if name not in traced}
    )
    leaves, structure = jax.tree.flatten(traced)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        flat = jax.jit(lambda *arrays: jax.tree.leaves(call(**jax.tree.unflatten(structure, arrays))))
        text = jax.export.export(flat, platforms=["tpu", "cuda"])(*leaves).mlir_module()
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


@pytest.mark.parametrize("name", KERNELS)
def test_it_lowers_in_float32_without_callbacks_at_the_highest_precision(name):
    arguments = {
        parameter: ARGUMENTS[parameter]
        for parameter, declared in inspect.signature(KERNELS[name]).parameters.items()
        if parameter in ARGUMENTS
        and (declared.default is declared.empty or parameter in ("length", "classes"))
    }
    assert faults(KERNELS[name], arguments | SPECIAL.get(name, {})) == []


def test_the_check_can_fail():
    arguments = {"x": floats(2, 2)}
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
