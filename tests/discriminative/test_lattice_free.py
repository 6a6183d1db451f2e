"""LF-MMI and CTC against path enumeration in float64, autodiff of the plain recursion, and optax."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax, logsumexp

from jasr import graphs, hmm
from jasr.discriminative import aligned_numerator, ctc_loss, lfmmi_loss
from jasr.language import NgramModel, estimate_ngram
from tests.oracles import all_paths, random_hmm

TOPOLOGY = graphs.OneFrameTopology(["sil", "a", "b"], silence="sil")
LEXICON = {"ab": ["a b"], "ba": ["b a", "b"]}
DENOMINATOR = graphs.denominator(graphs.phone_loop_graph(TOPOLOGY, lm=estimate_ngram(["a b a b", "b a"], 2)))

ctc_and_gradient = jax.jit(
    lambda scores, *rest: (
        ctc_loss(scores, *rest),
        jax.grad(lambda scores: ctc_loss(scores, *rest).sum())(scores),
    )
)
lfmmi_and_gradient = jax.jit(jax.value_and_grad(lfmmi_loss, has_aux=True), static_argnames="leak")


def transcripts(*texts):
    return hmm.stack_graphs([graphs.transcript_graph(text, TOPOLOGY, LEXICON).graph for text in texts])


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def enumerated(graph, matrix, scores):
    """The log total, and each column's occupancy."""
    paths, totals = all_paths(graph, matrix, scores)
    shares = np.exp(totals - logsumexp(totals))
    return logsumexp(totals), np.einsum("p,ptj->tj", shares, np.eye(scores.shape[1])[graph.emissions[paths]])


def leaky(graph, matrix, leak):
    share = np.log(leak / len(matrix))
    initial, final = (np.logaddexp(edge, share + logsumexp(edge)) for edge in (graph.initial, graph.final))
    return graph._replace(initial=initial, final=final), np.logaddexp(np.float64(matrix), share)


def test_ctc_equals_optax_with_padding_that_holds_nan():
    rng, logits = np.random.default_rng(0), 3 * normal(0, 4, 30, 6)
    labels, counts, lengths = rng.integers(1, 4, (4, 7)), np.array([7, 3, 0, 5]), np.array([30, 11, 4, 17])
    padding = np.arange(30) >= lengths[:, None]
    stacked = jax.vmap(lambda row, count: graphs.ctc_graph(row, length=count))(labels, counts)

    def ours(logits):
        return ctc_loss(jnp.where(padding[..., None], jnp.nan, jax.nn.log_softmax(logits)), stacked, lengths)

    def theirs(logits):
        # On a GPU, optax would pick its scores out by a product in TF32.
        with jax.default_matmul_precision("highest"):
            return optax.ctc_loss(logits, 1.0 * padding, labels, 1.0 * (np.arange(7) >= counts[:, None]))

    weights = np.float32([1, -2, 0.5, 3])
    (losses, gradient), expected = (
        jax.jit(lambda logits, loss=loss: (loss(logits), jax.grad(lambda x: loss(x) @ weights)(logits)))(
            logits
        )
        for loss in (ours, theirs)
    )
    assert_allclose(losses, expected[0], rtol=1e-5)
    assert_allclose(gradient, expected[1], atol=2e-4)


def test_any_graphs_give_the_sum_and_the_occupancy_of_their_paths():
    cases = [random_hmm(seed, density=0.7) for seed in range(8)]
    lengths, stacked = np.array([5, 4, 1, 5, 3, 5, 2, 5]), hmm.stack_graphs([graph for graph, _, _ in cases])
    losses, gradient = ctc_and_gradient(np.stack([scores for *_, scores in cases]), stacked, lengths)
    for (graph, matrix, scores), length, loss, rows in zip(cases, lengths, losses, gradient):
        total, occupancy = enumerated(graph, matrix, scores[:length])
        assert_allclose(-loss, total, rtol=1e-5, atol=1e-5)
        assert_allclose(-rows, np.pad(occupancy, ((0, 5 - length), (0, 0))), atol=1e-5)


@pytest.mark.parametrize("leak", [0.1, 1e-6])
@pytest.mark.parametrize("size", [1, 40, 1000])
def test_the_leaky_denominator_equals_enumeration_for_outputs_of_any_size(leak, size):
    """Scaled probabilities without the leak would lose the paths that win late."""
    (graph, matrix, scores), (numerator, numerator_matrix, _) = random_hmm(3), random_hmm(4, density=0.9)
    scores = np.c_[size * scores, np.full(5, 1e4, np.float32)]  # No state emits the last column.
    arguments = scores[None], hmm.stack_graphs([numerator]), graphs.denominator(graph), np.array([4])
    (loss, info), gradient = lfmmi_and_gradient(*arguments, leak=leak, output_penalty=0.0)
    total, occupancy = enumerated(*leaky(graph, matrix, leak), scores[:4])
    wanted, wanted_occupancy = enumerated(numerator, numerator_matrix, scores[:4])
    assert_allclose([loss, info.mmi], total - wanted, atol=3e-5 * size)
    assert_allclose(gradient[0], np.pad(occupancy - wanted_occupancy, ((0, 1), (0, 0))), atol=2e-5)


@pytest.mark.slow
def test_the_backward_pass_equals_autodiff_on_graphs_with_junctions_and_all_three_terms():
    numerators, lengths = transcripts("ab ba", "ba", "ba ba ab"), np.array([20, 9, 14])
    assert numerators.junctions and DENOMINATOR.graph.junctions

    def ours(scores, logits):
        weights = dict(output_penalty=0.01, cross_entropy_weight=0.3)
        return lfmmi_loss(scores, numerators, DENOMINATOR, lengths, leak=0, logits=logits, **weights)[0]

    def plain(scores, logits, numerator, length):
        wanted, occupancy = jax.value_and_grad(hmm.forward, 1)(numerator, scores, length)
        squares = jnp.where(jnp.arange(20)[:, None] < length, scores**2, 0).sum() / 2
        cross_entropy = -(jax.lax.stop_gradient(occupancy) * jax.nn.log_softmax(logits)).sum()
        return hmm.forward(DENOMINATOR.graph, scores, length) - wanted + 0.01 * squares + 0.3 * cross_entropy

    outputs = 2 * normal(1, 2, 3, 20, 6)
    actual, expected = (
        jax.tree.leaves(jax.jit(jax.value_and_grad(loss, (0, 1)))(*outputs))
        for loss in (ours, lambda *both: jax.vmap(plain)(*both, numerators, lengths).sum())
    )
    for leaf, reference in zip(actual, expected, strict=True):
        assert_allclose(leaf, reference, rtol=1e-5, atol=2e-5)


def test_an_utterance_with_too_few_frames_is_counted_and_has_no_gradient():
    numerators, scores = transcripts("ab ab ab", "ab ba", "ba"), normal(2, 3, 12, 6)
    lengths = np.array([5, 12, 0])
    (loss, info), gradient = lfmmi_and_gradient(scores, numerators, DENOMINATOR, lengths, logits=scores)
    assert (info.too_short, info.frames) == (1, 12)
    assert not np.any(gradient[::2]) and np.all(gradient[1] != 0)
    # Six frames are enough for six phones.
    assert (
        lfmmi_and_gradient(scores, numerators, DENOMINATOR, lengths + 1, logits=scores)[0][1].too_short == 0
    )
    scores[::2] = 50
    assert lfmmi_and_gradient(scores, numerators, DENOMINATOR, lengths, logits=scores)[0][0] == loss
    losses, gradient = ctc_and_gradient(scores, numerators, lengths)
    assert np.isposinf(losses[::2]).all() and np.isfinite(losses[1]) and not np.any(gradient[::2])


@pytest.mark.parametrize("mask", [-np.inf, np.finfo(np.float32).min])
def test_masked_scores_act_as_very_low_ones(mask):
    numerators, scores, lengths = (
        transcripts("ab ab ab", "ab ba", "ba"),
        normal(2, 3, 12, 6),
        np.array([5, 12, 7]),
    )
    outcomes = []
    for low in (mask, -200):
        scores[:, 3, :2] = low
        (_, info), gradient = lfmmi_and_gradient(scores, numerators, DENOMINATOR, lengths, logits=scores)
        outcomes.append([info.mmi, info.cross_entropy, *gradient[scores != low]])
        assert np.isfinite(info.squares) and np.isfinite(gradient).all() and not gradient[0].any()
    assert_allclose(*outcomes, rtol=1e-5, atol=1e-6)


def test_a_phone_pair_that_the_denominator_lacks_gives_a_finite_loss():
    pairs = [("<s>", "a"), ("a", "b"), ("b", "</s>")]
    only_ab = NgramModel({(word,): -np.inf for word in ("a", "b", "</s>")} | dict.fromkeys(pairs, 0.0), {})
    denominator = graphs.denominator(graphs.phone_loop_graph(TOPOLOGY, lm=only_ab))
    scores = 60 * np.eye(6, dtype=np.float32)[None, [4, 2, 4, 2]]  # b a b a
    (loss, info), gradient = lfmmi_and_gradient(scores, transcripts("ba ba"), denominator)
    # Each of the five steps that the graph forbids takes the leak.
    assert info.too_short == 0 and np.isfinite(gradient).all() and abs(info.mmi) < 40 and np.isfinite(loss)


def segmentations(phones, frames):
    for cuts in itertools.combinations(range(1, frames), phones - 1):
        yield np.array([0, *cuts, frames])


def score_along(scores, columns, bounds):
    return sum(
        scores[time, columns[phone, int(time > bounds[phone])]]
        for phone in range(len(columns))
        for time in range(max(bounds[phone], 0), min(bounds[phone + 1], len(scores)))
    )


def numerator_total(scores, numerator):
    """By a denominator with one state, whose total is known."""
    one_state = graphs.denominator(hmm.graph_from_arcs([0], [(0, 0, 0.0)], [0.0], [0.0]))
    stacked = jax.tree.map(lambda field: field[None], numerator)
    return scores[:, 0].sum() - lfmmi_and_gradient(scores[None], stacked, one_state, leak=1e-10)[0][1].mmi


@pytest.mark.parametrize("tolerance", [0, 1, 2, 9])
def test_an_aligned_numerator_holds_the_segmentations_within_its_tolerance(tolerance):
    scores, columns, bounds = (
        normal(3, 9, 6),
        np.array([[0, 1], [2, 3], [2, 3], [4, 5]]),
        np.array([0, 3, 4, 7, 9]),
    )
    near = [each for each in segmentations(4, 9) if np.abs(each - bounds).max() <= tolerance]
    expected = logsumexp([score_along(np.float64(scores), columns, each) for each in near]) - 2.5
    padded = np.r_[columns, [[99, 99]]], np.r_[bounds, 0]
    numerator = aligned_numerator(*padded, tolerance, count=4, weights=np.float32([-1, 0, -0.5, -1, 7]))
    assert_allclose(numerator_total(scores, numerator), expected, atol=1e-4)


def test_a_chunk_may_start_and_end_in_mid_phone():
    scores, columns, bounds = (
        normal(4, 9, 6),
        np.array([[0, 1], [2, 3], [4, 5], [0, 1], [2, 3]]),
        [-9, -4, 4, 12, 15, 20],
    )
    # The second phone is under way, in either of its states, and gives way to the third at 3, 4 or 5.
    totals = [score_along(scores, columns[1:3], [first, cut, 12]) for first in (-4, 0) for cut in (3, 4, 5)]
    numerator = aligned_numerator(columns, bounds, 1, is_chunk=True)
    assert_allclose(numerator_total(scores, numerator), logsumexp(totals), atol=1e-4)


def test_the_one_frame_topology_has_every_segmentation_once_and_reads_their_times():
    topology, scores = graphs.OneFrameTopology(["x", "a", "b"]), 3 * normal(5, 7, 6)
    graph, columns = graphs.transcript_graph("ab b a", topology), np.array([[2, 3], [4, 5], [4, 5], [2, 3]])
    totals = {tuple(each): score_along(scores, columns, each) for each in segmentations(4, 7)}
    assert_allclose(hmm.forward(graph.graph, scores), logsumexp([*totals.values()]), rtol=1e-5)
    best, path = max(totals, key=totals.get), graph.best_path(scores, frame_seconds=1.0)
    assert [phone[:3] for phone in path.phones] == [*zip("abba", best, best[1:])]
    assert [word[:3] for word in path.words] == [("ab", 0, best[2]), ("b", *best[2:4]), ("a", best[3], 7)]


@pytest.mark.slow
def test_training_on_transcripts_alone_finds_planted_phones():
    rng, texts = np.random.default_rng(0), ["ab ba", "ba ab", "ab ab", "ba ba"]
    spoken = [
        np.repeat([0, *(" ab".index(letter) for letter in text.replace(" ", "")), 0], 3) for text in texts
    ]
    features = np.float32(np.eye(3)[spoken] + 0.1 * rng.normal(size=(4, 18, 3)))
    features = np.concatenate([features, np.roll(features, 1, 1)], 2)
    numerators = transcripts(*texts)

    def step(weights, _):
        return weights - 0.02 * jax.grad(lambda w: lfmmi_loss(features @ w, numerators, DENOMINATOR)[0])(
            weights
        ), None

    weights = jax.lax.scan(step, jnp.zeros((6, 6)), length=300)[0]
    loop = graphs.phone_loop_graph(TOPOLOGY)
    heard = [loop.best_path(log_softmax(rows @ weights, 1), frame_seconds=1.0).words for rows in features[2:]]
    assert ["".join(word.label for word in words) for words in heard] == ["abab", "baba"]


def test_only_one_vector_of_states_a_frame_is_kept_for_the_denominator():
    rng, states = np.random.default_rng(0), 300
    arcs = [(source, target, -3.0) for target in range(states) for source in rng.choice(states, 20, False)]
    graph = hmm.graph_from_arcs(np.arange(states) % 6, arcs, np.zeros(states), np.zeros(states))
    loss = jax.jit(jax.grad(lambda *arguments: lfmmi_loss(*arguments)[0]))
    compiled = loss.lower(normal(0, 4, 500, 6), transcripts(*["ab"] * 4), graphs.denominator(graph)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2 * (4 * 4 * 500 * states)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(scores=normal(0, 12, 6)), "need one graph"),
        (dict(scores=normal(0, 6)), r"expected scores \[B, T, J\]"),
        (dict(scores=normal(0, 2, 12, 5)), "emits column 5"),
        (dict(scores=normal(0, 3, 12, 6)), "need 3 graphs"),
        (dict(lengths=[1, 2, 3]), r"need lengths \[2\]"),
        (dict(denominator=DENOMINATOR.graph), "use graphs.denominator"),
        (dict(logits=normal(0, 2, 12, 5)), "the scores' shape"),
        (dict(leak=-1), "leak must be"),
    ],
)
def test_wrong_arguments_are_named(changes, message):
    arguments = dict(scores=normal(0, 2, 12, 6), numerators=transcripts("ab", "ba"), denominator=DENOMINATOR)
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: lfmmi_loss(**arguments | changes))
