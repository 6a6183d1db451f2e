"""Runs public functions on four CPU devices, and prints what goes wrong. `test_sharding.py` starts it."""

import json
import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

jax.config.update("jax_num_cpu_devices", 4)

from jasr import adaptation, discriminative, gmm, graphs, hmm, splice  # noqa: E402
from jasr.benchmarks import examples  # noqa: E402

MESHES = {
    kind.name: jax.make_mesh((4,), ("b",), axis_types=(kind,)) for kind in (AxisType.Auto, AxisType.Explicit)
}


def fault_of(check):
    try:
        check()
    except Exception as error:
        return f"{type(error).__name__}: {str(error)[:300]}"
    return ""


def traces(function, arrays, way):
    """A batch of calls, in which either every argument differs between the devices, or only the largest float one."""
    mesh = MESHES["Explicit" if way == "Explicit" else "Auto"]
    largest = max(range(len(arrays)), key=lambda at: (arrays[at].dtype.kind == "f", arrays[at].size))
    for axes in ([0] * len(arrays), [0 if at == largest else None for at in range(len(arrays))]):
        specs = tuple(P() if axis is None else P("b") for axis in axes)
        shapes = [
            jax.ShapeDtypeStruct(
                (*([] if axis is None else [8]), *array.shape),
                array.dtype,
                sharding=NamedSharding(mesh, spec),
            )
            for array, axis, spec in zip(arrays, axes, specs)
        ]
        batched = jax.vmap(function, axes)
        with jax.set_mesh(mesh):
            jax.jit(
                jax.shard_map(batched, in_specs=specs, out_specs=P("b")) if way == "shard_map" else batched
            ).trace(*shapes)


def of_every_function(way):
    return {
        name: fault_of(lambda call=call: traces(*call, way)) for name, call in examples.calls() if call[1]
    }


def of_batches(way):
    """Functions that take a batch themselves must give one device's result, and must not communicate in a loop."""
    rng, mesh = np.random.default_rng(0), MESHES["Explicit" if way == "Explicit" else "Auto"]
    topology, lengths = graphs.OneFrameTopology(["sil", "a", "b"], silence="sil"), np.int32(20 - np.arange(8))
    lexicon, rival = graphs.lexicon_arrays(["ab", "b"], topology), graphs.phone_loop_graph(topology).graph
    batch, denominator = (
        (
            np.float32(rng.normal(size=(8, 20, 6))),
            rng.integers(1, 2, (8, 3)) - (lengths[:, None] % 2),
            lengths,
        ),
        graphs.denominator(rival),
    )
    model = gmm.single_gaussians(np.float32(rng.normal(size=(6, 6))), np.ones((6, 6), np.float32))
    chain, axis = (
        hmm.graph_from_matrix(-np.ones((6, 6), np.float32), np.zeros(6)),
        "b" if way == "shard_map" else None,
    )

    def wanted(ids):
        return jax.vmap(lambda row: graphs.numerator(row, lexicon).graph)(ids)

    def with_gradient(loss):
        def run(scores, *rest):
            losses, back = jax.vjp(lambda scores: loss(scores, *rest), scores)
            return losses, back(0 * losses + 1)

        return run

    losses = {
        "ctc_loss": lambda x, ids, n: discriminative.ctc_loss(x, jax.vmap(graphs.ctc_graph)(ids + 1), n),
        "ctc_loss of words": lambda x, ids, n: discriminative.ctc_loss(x, wanted(ids)),
        "lfmmi_loss": lambda x, ids, n: discriminative.lfmmi_loss(
            x, wanted(ids), denominator, n, logits=x, summed=False
        )[0],
        "mmi_loss": lambda x, ids, n: discriminative.mmi_loss(x, wanted(ids), rival, n),
        "mpe_loss": lambda x, ids, n: discriminative.mpe_loss(x, rival, x**2, n),
    }
    sums = {
        "baum_welch": lambda x, _, n, axis=axis: gmm.baum_welch(model, chain, x, n, axis_name=axis),
        "fit": lambda x, _, n, axis=axis: gmm.fit(model, chain, x, n, iterations=2, axis_name=axis),
    }
    if way != "shard_map":
        # As many states as utterances, which must not be taken for the batch.
        wide = hmm.graph_from_matrix(-np.ones((8, 8), np.float32), np.zeros(8), emissions=np.arange(8) % 6)
        sums["fit of 8"] = lambda x, *_, axis=None: hmm.transition_matrix(
            gmm.fit(model, wide, x, iterations=1)[1]
        )
        one = gmm.Gmm(*(field[:1] for field in model))
        sums["accumulate"] = lambda x, *_, axis=None: gmm.accumulate(model, x[:, 0], x[:, 1] ** 2)
        sums["accumulate_cmllr"] = lambda x, *_, axis=None: adaptation.accumulate_cmllr(
            model, x[:, 0], x[:, 1] ** 2
        )
        sums["accumulate_splice"] = lambda x, *_, axis=None: splice.accumulate_splice(one, x[:, 0], x[:, 1])

    def times(scores, ids):
        built = graphs.numerator(ids, lexicon)
        return built.boundaries(hmm.viterbi(built.graph, scores))

    def check(function, is_loss):
        expected = jax.jit(function if is_loss else lambda *arguments: function(*arguments, axis=None))(
            *batch
        )
        placed = jax.device_put(batch, NamedSharding(mesh, P("b")))
        with jax.set_mesh(mesh):
            if way == "shard_map":
                function = jax.shard_map(function, in_specs=P("b"), out_specs=P("b") if is_loss else P())
            compiled = jax.jit(function).lower(*placed).compile()
            found = compiled(*placed)
        for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)
        talk = re.findall(
            r" (all-gather|all-reduce|all-to-all|collective-permute)[-a-z]*\(", compiled.as_text()
        )
        assert not talk if is_loss else "all-reduce" in talk, talk

    checks = [(name, with_gradient(loss), True) for name, loss in losses.items()] + [
        (*item, False) for item in sums.items()
    ]
    checks.append(("boundaries", lambda x, ids, _: jax.vmap(times)(x, ids), True))
    return {name: fault_of(lambda rest=rest: check(*rest)) for name, *rest in checks}


if __name__ == "__main__":
    faults = {"every": of_every_function, "batches": of_batches}[sys.argv[1]](sys.argv[2])
    print(
        json.dumps(
            {"count": len(faults), "faults": {name: fault for name, fault in faults.items() if fault}},
            indent=1,
        )
    )
