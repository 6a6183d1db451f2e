"""Every loss takes one utterance or a batch, with one graph for each utterance or for all, and `lengths`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jasr import discriminative, graphs, hmm

TOPOLOGY = graphs.OneFrameTopology("ab")
LOOP = graphs.phone_loop_graph(TOPOLOGY).graph
LOSSES = {
    "ctc": discriminative.ctc_loss,
    "lfmmi": lambda x, graph, lengths: discriminative.lfmmi_loss(
        x, graph, graphs.denominator(LOOP), lengths=lengths, logits=x, summed=False
    )[0],
    "mmi": lambda x, graph, lengths: discriminative.mmi_loss(x, graph, LOOP, lengths=lengths),
    "mpe": lambda x, graph, lengths: discriminative.mpe_loss(x, graph, x**2, lengths=lengths),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_batch_gives_each_utterances_loss(name):
    loss = jax.jit(lambda scores, graph, lengths: LOSSES[name](scores, graph, lengths=lengths))
    scores, lengths = np.float32(np.random.default_rng(0).normal(size=(2, 9, 4))), np.array([9, 5])
    each = [graphs.transcript_graph(text, TOPOLOGY).graph for text in ("aba", "b")]
    alone = [loss(row[:length], graph, None) for row, graph, length in zip(scores, each, lengths)]
    scores[1, 5:] = np.nan
    assert alone[0].shape == () and alone[0] != alone[1]
    assert_allclose(loss(scores, hmm.stack_graphs(each), lengths), alone, rtol=1e-4)
    assert_allclose(loss(scores, each[1], lengths)[1], alone[1], rtol=1e-4)
