import functools

import jax
import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose

from jasr import gmm, hmm

RNG = np.random.default_rng(0)
TRANSITIONS, LENGTHS = RNG.dirichlet(np.ones(3), 3), np.array([30, 11, 0, 22])
FEATURES = np.float32(
    np.where(np.arange(30)[:, None] < LENGTHS[:, None, None], RNG.normal(size=(4, 30, 2)), np.nan)
)
MODEL = gmm.Gmm(*map(np.float32, (np.ones((3, 1)), RNG.normal(size=(3, 1, 2)), np.ones((3, 1, 2)))))
ARCS = [(a, b, np.log(probability)) for (a, b), probability in np.ndenumerate(TRANSITIONS)]
GRAPH = hmm.graph_from_arcs(range(3), ARCS, np.full(3, -np.log(3)), np.zeros(3))


def sharded(model, graph, features, lengths):
    mesh, batch = jax.sharding.Mesh(jax.devices()[:1], ["devices"]), jax.P("devices")
    step = functools.partial(gmm.baum_welch, axis_name="devices")
    specs = {"in_specs": (jax.P(), jax.P(), batch, batch), "out_specs": jax.P()}
    return jax.shard_map(step, mesh=mesh, **specs)(model, graph, features, lengths)


@pytest.mark.parametrize("step", [gmm.baum_welch, sharded])
def test_a_step_equals_hmmlearns(step):
    peer = GaussianHMM(3, "diag", n_iter=1, params="mc", init_params="", covars_prior=0)
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), TRANSITIONS
    peer.means_, peer.covars_ = np.float64(MODEL.means[:, 0]), np.ones((3, 2))
    peer.fit(np.float64(FEATURES[np.isfinite(FEATURES).all(-1)]), LENGTHS[LENGTHS > 0])
    model, info = jax.jit(step)(MODEL, GRAPH, FEATURES, LENGTHS)
    assert_allclose(model.means[:, 0], peer.means_, atol=1e-4)
    assert_allclose(model.variances[:, 0], peer.covars_.diagonal(0, 1, 2), rtol=1e-4)
    assert_allclose(
        [info.log_likelihood, info.frames, info.skipped], [peer.monitor_.history[0], 63, 0], rtol=1e-5
    )


def test_an_utterance_with_no_path_in_its_graph_is_counted_and_left_out():
    graphs = hmm.stack_graphs([GRAPH, hmm.graph_from_arcs([0], [], [0], [0]), GRAPH, GRAPH])
    model, info = jax.jit(gmm.baum_welch)(MODEL, graphs, FEATURES, LENGTHS)
    without, other = jax.jit(gmm.baum_welch)(MODEL, GRAPH, FEATURES, LENGTHS * [1, 0, 1, 1])
    assert info.skipped == 1
    assert_allclose(info.log_likelihood, other.log_likelihood, rtol=1e-6)
    assert_allclose(model.means, without.means, atol=1e-5)
    with pytest.raises(ValueError, match=r"\(3, 30, 2\), \(3,\) and \(4, 3\)"):
        gmm.baum_welch(MODEL, graphs, FEATURES[:3])
