"""A small, seeded call of every public kernel, on which a device is compared with the CPU."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jasr import adaptation, bpc, discriminative, features, gmm, graphs, hmm, splice, subwords
from jasr.language import estimate_ngram

# A function of arrays alone that returns a list of arrays, and its arguments.
Call = tuple[Callable[..., list], list[np.ndarray]]

_PACKAGES = features, gmm, hmm, adaptation, discriminative, splice, bpc, subwords
# These build graphs, classes and constants in NumPy.
_ON_THE_HOST = {"graph_from_arcs", "stack_graphs", "bic_classes", "phone_classes"}
# Frames, tied states, Gaussians in a state, dimensions, and pairs of a state and a condition.
_T, _J, _K, _D, _P = 48, 4, 2, 3, 5


def kernels() -> dict[str, Callable]:
    found = {
        f"{package.__name__.removeprefix('jasr.')}.{name}": function
        for package in _PACKAGES
        for name in package.__all__
        if inspect.isfunction(function := getattr(package, name)) and name not in _ON_THE_HOST
    }
    return found | {"graphs.ctc_graph": graphs.ctc_graph, "graphs.numerator": graphs.numerator}


def _arguments() -> tuple[dict[str, Any], dict[str, dict]]:
    """The arguments by the name of the parameter, and those that some kernels take in their place."""
    import optax

    rng = np.random.default_rng(0)

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape, np.float32)

    def positive(*shape: int) -> np.ndarray:
        return np.asarray(rng.uniform(0.5, 1.5, shape), np.float32)

    def shares(*shape: int) -> np.ndarray:
        return (weights := positive(*shape)) / weights.sum(-1, keepdims=True)

    def below(limit: int, *shape: int) -> np.ndarray:
        return rng.integers(limit, size=shape, dtype=np.int32)

    def scatter(*shape: int) -> np.ndarray:
        rows = normal(*shape[:-1], 400, shape[-1])
        return rows.swapaxes(-1, -2) @ rows

    def model(states: int, components: int = _K) -> gmm.Gmm:
        return gmm.Gmm(
            shares(states, components), normal(states, components, _D), positive(states, components, _D)
        )

    def stats() -> gmm.Stats:
        return gmm.Stats(
            100 * positive(_J, _K), 10 * normal(_J, _K, _D), 100 * positive(_J, _K, _D), -positive()
        )

    def affine(*shape: int) -> adaptation.Affine:
        return adaptation.Affine(
            np.eye(_D, dtype=np.float32) + normal(*shape, _D, _D) / 5, normal(*shape, _D)
        )

    def environment() -> splice.Environment:
        return splice.Environment(model(1), normal(_K, _D), normal(_K, _D, _D) / 5)

    def number(value: int) -> np.ndarray:
        return np.array(value, np.int32)

    arcs = np.column_stack([*np.indices((_J, _J)).reshape(2, -1), -positive(_J * _J)])
    edges, arcs = -positive(2, _J), np.vstack([arcs, arcs])  # Few arcs into a state would need no junctions.
    graph, plain = (hmm.graph_from_arcs(range(_J), arcs, *edges, junctions=way) for way in (True, False))
    chain = jax.device_get(graphs.ctc_graph(np.array([1, 2, 2, 3])))
    lengths = np.array([_T, _T - 9], np.int32)
    bounds = np.linspace(0, _T, _P + 1).astype(np.int32)
    usual = {
        **{name: normal(_T, _D) for name in ("features", "noisy", "clean")},
        **{name: normal(_T, _J) for name in ("scores", "gradient")},
        **{name: shares(_T, _J) for name in ("occupancy", "accuracy")},
        **{name: model(_J) for name in ("gmm", "prior", "about")},
        **{name: model(1) for name in ("mixture", "codebook")},
        **{name: below(2, _T) for name in ("states", "labels", "environments", "reference")},
        **{name: affine(2) for name in ("affine", "outer", "inner", "transforms")},
        **{name: 1000 * normal(1600) for name in ("samples", "speech", "noise")},
        **{name: positive() for name in ("snr", "acoustic_scale")},
        **dict.fromkeys(["context", "most", "size", "dim", "count"], 2),
        **dict(graph=graph, numerator=chain, denominator=graph, length=number(_T - 5), state=number(1)),
        **dict(total=number(6), budget=number(6), rate=positive() / 5, state_count=_J, pairs=below(_P, _T)),
        **dict(means=normal(_J, _D), variances=positive(_J, _D), targets=normal(2, _D), stats=stats()),
        **dict(
            sizes=1 + below(2, _J), phones=below(2, _J), pair_states=below(_J, _P), table=below(_J, _J, 2)
        ),
        **dict(
            biases=normal(_P, _D), frames=50 * positive(_P), shares=shares(2), starts=np.arange(_T) % 5 == 0
        ),
        **dict(loops=shares(2, 2), baseforms=below(2, 2, 3), key=np.array([0, 1], np.uint32)),
        "options": features.CepstralOptions(),
        "moments": jax.device_get(features.moments(jnp.asarray(normal(_T, _D)))),
        "classes": adaptation.RegressionClasses(below(2, _J, _K), np.array([[0, 1], [1, 1]], np.int32)),
        "optimizer": optax.sgd(0.1),
        "environment": environment(),
        "bank": jax.tree.map(lambda *fields: np.stack(fields), environment(), environment()),
    }
    batch = dict(scores=normal(2, _T, _J), lengths=lengths)
    stacked = hmm.stack_graphs([plain, chain])
    trigram = graphs.ngram_graph(estimate_ngram(["ab c", "c a"], 3), graphs.CtcTopology("_abc"))
    cmllr = 400 * positive(2), 40 * normal(2, _D, _D + 1), scatter(2, _D, _D + 1)
    special: dict[str, dict] = {
        "aligned_numerator": dict(columns=below(_J, _P, 2), bounds=bounds),
        "ctc_loss": batch | dict(graphs=stacked),
        "lfmmi_loss": batch | dict(numerators=stacked, denominator=graphs.denominator(graph)),
        **dict.fromkeys(["viterbi", "transition_matrix"], dict(graph=plain)),
        "numerator": dict(
            word_ids=below(2, 3),
            lexicon=graphs.lexicon_arrays(["ab", "c"], graphs.CtcTopology("_abc")),
            length=number(2),
        ),
        "graph_from_matrix": dict(transitions=normal(_J, _J), initial=normal(_J)),
        "update_transitions": dict(
            graph=plain, counts=hmm.Posteriors(None, None, positive(_J), positive(*plain.weights.shape))
        ),
        "hmm.sample": dict(frames=_T),
        "fit": dict(graph=plain, features=normal(2, _T, _D), lengths=lengths, iterations=2),
        "banded_viterbi": dict(graph=chain, width=8),
        "beam_search": dict(graph=trigram.beam_graph, max_active=256),
        "arc_counts": dict(arcs=arcs.astype(np.float32)),
        "baum_welch": dict(features=normal(2, _T, _D), lengths=lengths),
        "allocate": dict(counts=100 * positive(_J)),
        "lda": dict(stats=adaptation.LdaStats(100 * positive(_J), 20 * normal(_J, _D), scatter(_D))),
        "mllt_update": dict(stats=adaptation.MlltStats(400 * positive(), scatter(_D, _D))),
        "cmllr_update": dict(stats=adaptation.CmllrStats(*cmllr)),
        "transform": dict(affine=affine()),
        "ebw_update": dict(numerator=stats(), denominator=stats(), prior=stats()),
        "gradient_update": dict(
            loss=lambda model: -gmm.score(model, usual["features"]).mean(), state=(optax.EmptyState(),) * 2
        ),
        "mpe_loss": dict(denominator=discriminative.NBest(below(_J, 2, _T), normal(2))),
        "phone_accuracy": dict(
            phones=below(2, _P), bounds=bounds, reference_bounds=np.arange(_T + 1, dtype=np.int32)
        ),
        "cluster_conditions": dict(
            stats=splice.ConditionStats(
                50 * positive(_J, 3), 20 * normal(_J, 3, _D), 200 * positive(_J, 3, _D)
            )
        ),
        "splice_update": dict(
            stats=splice.SpliceStats(scatter(_K, _D + 1), normal(_K, _D, _D + 1)), affine=True
        ),
        "estimate_biases": dict(
            stats=bpc.BiasStats(50 * positive(_P), 50 * positive(_P, _D), normal(_P, _D))
        ),
        "estimate_prior": dict(components=2),
        "path_score": dict(prior=model(_J, 1), loadings=normal(_J, _D, 2) / 5),
        "segment_at_rate": dict(features=normal(2, _T, _D)),
        **dict.fromkeys(["baseform_scores", "emcm", "tree_trellis"], batch),
    }
    return usual, special


def as_call(function: Callable, arguments: dict[str, Any]) -> Call:
    """Arguments that hold arrays are traced, and all others are static."""
    traced = {
        name: value
        for name, value in arguments.items()
        if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(value))
    }
    bound = functools.partial(function, **{name: arguments[name] for name in arguments.keys() - traced})
    leaves, layout = jax.tree.flatten(traced)
    return lambda *arrays: jax.tree.leaves(bound(**jax.tree.unflatten(layout, arrays))), leaves


def calls() -> Iterator[tuple[str, Call]]:
    usual, special = _arguments()
    for name, function in kernels().items():
        wanted = {
            parameter: usual[parameter]
            for parameter, declared in inspect.signature(function).parameters.items()
            if parameter in usual
            and (declared.default is declared.empty or parameter in ("length", "classes"))
        }
        yield name, as_call(function, wanted | special.get(name, special.get(function.__name__, {})))
