import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from jasr import discriminative, gmm, hmm
from jasr.adaptation import RegressionClasses
from jasr.discriminative import NBest, ebw_update, mmi_loss, mpe_loss
from jasr.discriminative.leaky import accuracy_gradient, loop_occupancy
from jasr.graphs.compiler.junctions import reverse
from tests.oracles import all_paths, random_gmm, random_hmm, sample_gmm

SCALE = 0.3
mpe = jax.jit(jax.value_and_grad(lambda *arguments: mpe_loss(*arguments, acoustic_scale=SCALE)))


@pytest.mark.parametrize("seed", range(3))
def test_expected_accuracy_and_occupancies_equal_enumeration(seed):
    graph, matrix, scores = random_hmm(seed)
    accuracy = discriminative.frame_accuracy(np.array([0, 0, 1, 1, 0]), np.array([0, 1, 1]))
    paths, totals = all_paths(graph, matrix, SCALE * scores)
    visits = np.eye(3)[graph.emissions[paths]]
    shares, earned = softmax(totals), (visits * np.asarray(accuracy)).sum((1, 2))
    expected = np.einsum("p,ptj->tj", shares * (earned - shares @ earned), visits)
    listed = NBest(graph.emissions[paths], np.float32(all_paths(graph, matrix, 0 * scores)[1]))
    for denominator, measure in ((graph, accuracy), (listed, accuracy), (listed, earned)):
        loss, gradient = mpe(scores, denominator, measure)
        numerator, against = discriminative.occupancies(gradient, SCALE)
        assert_allclose(-loss, shares @ earned, atol=1e-5)
        assert_allclose(numerator, expected.clip(0), atol=1e-5)
        assert_allclose(against, (-expected).clip(0), atol=1e-5)


@pytest.mark.parametrize("boost", [0.0, 0.5])
def test_mmi_equals_enumeration(boost):
    graph, matrix, scores = random_hmm(0, density=1.0)
    paths, totals = all_paths(graph, matrix, SCALE * scores)
    columns, right = graph.emissions[paths], 77
    accuracy = np.eye(3, dtype=np.float32)[columns[right]]
    boosted = totals - boost * (columns == columns[right]).sum(1)
    reference = NBest(columns[[right]], np.float32(all_paths(graph, matrix, 0 * scores)[1][[right]]))
    loss, gradient = jax.value_and_grad(mmi_loss)(
        scores, reference, graph, acoustic_scale=SCALE, boost=boost, accuracy=accuracy
    )
    assert_allclose(loss, logsumexp(boosted) - totals[right], atol=1e-5)
    assert_allclose(
        gradient / SCALE, np.einsum("p,ptj->tj", softmax(boosted), np.eye(3)[columns]) - accuracy, atol=1e-5
    )


def test_padding_changes_nothing_and_an_empty_denominator_gives_nothing():
    graph, _, scores = random_hmm(0)
    accuracy = np.float32(scores > 0)
    padded = [np.pad(matrix, ((0, 2), (0, 0)), constant_values=np.nan) for matrix in (scores, accuracy)]
    loss, gradient = mpe(padded[0], graph, padded[1], 5)
    assert_allclose(loss, mpe(scores, graph, accuracy)[0], rtol=1e-6)
    assert_allclose(gradient, np.pad(mpe(scores, graph, accuracy)[1], ((0, 2), (0, 0))), atol=1e-6)
    closed = graph._replace(final=np.full(4, -np.inf, np.float32))
    for empty in (
        closed,
        NBest(np.zeros((2, 5), int), np.full(2, -np.inf)),
        NBest(np.zeros((0, 5), int), np.zeros(0)),
    ):
        for loss, gradient in (
            mpe(scores, empty, accuracy),
            jax.value_and_grad(mmi_loss)(scores, graph, empty),
        ):
            assert loss == 0 and not np.any(gradient)


@pytest.mark.slow
def test_the_fast_phone_loop_equals_the_log_domain():
    graph, _, _ = random_hmm(1, states=6, density=0.8)
    graph = graph._replace(initial=np.zeros(6, np.float32), final=np.zeros(6, np.float32))
    # Junctions, by way of a double reversal.
    graph = reverse(reverse(graph))
    rng = np.random.default_rng(0)
    scores, accuracy = np.float32(rng.normal(-50, 3, (40, 3, 2))), np.float32(rng.random((40, 3, 2)) > 0.5)
    (occupancy, totals), (derivative, _) = jax.jvp(
        lambda scores: loop_occupancy(graph, reverse(graph), scores), (scores,), (accuracy,)
    )
    for lane in range(2):
        exact = hmm.forward_backward(graph, scores[..., lane])
        assert_allclose(totals[lane], exact.total, rtol=1e-5)
        assert_allclose(occupancy[..., lane], exact.occupancy, atol=1e-5)
        assert_allclose(
            derivative[..., lane],
            -mpe(scores[..., lane] / SCALE, graph, accuracy[..., lane])[1] / SCALE,
            atol=1e-4,
        )
    by_difference = accuracy_gradient(graph, reverse(graph), scores, accuracy)
    assert_allclose(by_difference, (occupancy, derivative), atol=1e-3)
    assert graph.junctions and np.isfinite(loop_occupancy(graph, reverse(graph), 1e4 * scores)[0]).all()
    with_unused_best = np.pad(scores, ((0, 0), (0, 1), (0, 0)), constant_values=1e4)
    assert np.isfinite(loop_occupancy(graph, reverse(graph), with_unused_best)[0]).all()


@pytest.mark.parametrize(
    ("phones", "bounds", "expected"),
    [
        ([0, 1, 2], [0, 5, 15, 25], 2),
        ([0, 1, 3], [0, 5, 15, 25], 1),  # A substitution.
        ([3, 1, 2], [0, 5, 15, 25], 1),  # An insertion.
        ([0, 1, 0], [0, 5, 15, 25], 1),  # A deletion.
        ([0, 1, 2, 7], [0, 5, 13, 25, 25], 0.6 + 1),  # A late boundary, and padding.
    ],
)
def test_phone_accuracy_counts_as_edit_distance_would(phones, bounds, expected):
    accuracy = discriminative.phone_accuracy(*map(jnp.array, (phones, bounds, [0, 1, 2], [0, 5, 15, 25])))
    assert accuracy == pytest.approx(expected)


MODEL = random_gmm(0, components=2, spread=0.7)
FEATURES, STATES = sample_gmm(random_gmm(0, components=2, spread=1.0), 300, 1)
LOOP = hmm.graph_from_arcs(
    range(3), [(a, b, -1.0) for a in range(3) for b in range(3)], np.zeros(3), np.zeros(3)
)
ACCURACY = np.eye(3, dtype=np.float32)[STATES]


@jax.jit
def loss_of(model):
    return mpe_loss(gmm.score(model, FEATURES), LOOP, ACCURACY, acoustic_scale=SCALE)


@jax.jit
def statistics(model):
    sides = discriminative.occupancies(mpe(gmm.score(model, FEATURES), LOOP, ACCURACY)[1], SCALE)
    return [gmm.accumulate(model, FEATURES, side) for side in sides]


def test_the_statistics_are_the_gradient_of_the_criterion():
    # In float32, rounding alone can part the two by 1e-3.
    with jax.enable_x64():
        model = jax.tree.map(np.float64, MODEL)
        sides, gradient = jax.device_get((statistics(model), jax.grad(loss_of)(model)))
    counts, first, second, _ = jax.tree.map(lambda a, b: SCALE * (b - a), *sides)
    variances = model.variances
    assert_allclose(gradient.weights, counts / model.weights, atol=1e-8)
    assert_allclose(gradient.means, first / variances, atol=1e-8)
    assert_allclose(gradient.variances, (second / variances - counts[..., None]) / variances / 2, atol=1e-8)


def test_a_step_with_large_d_points_along_the_gradient():
    new, _ = ebw_update(MODEL, *statistics(MODEL), least_d=1e4)
    gradient, variances = jax.grad(loss_of)(MODEL), MODEL.variances
    assert_allclose(
        1e4 * SCALE * (new.means - MODEL.means) / variances, -gradient.means, rtol=0.02, atol=0.01
    )
    assert_allclose(
        1e4 * SCALE * (new.variances - variances) / variances**2 / 2,
        -gradient.variances,
        rtol=0.02,
        atol=0.01,
    )


def test_the_update_is_the_papers_equations_and_raises_accuracy_at_every_step():
    numerator, denominator = statistics(MODEL)
    prior, tau, constant = random_gmm(1, components=2), np.arange(6.0).reshape(3, 2), 500.0
    new, _ = ebw_update(
        MODEL, numerator, denominator, discriminative.model_stats(prior, MODEL), tau=tau, least_d=constant
    )
    count, first, second = (np.float64(a - b) for a, b in zip(numerator[:3], denominator))
    count, tau, mean = count[..., None], tau[..., None], MODEL.means
    theta = first + count * mean + tau * prior.means
    theta_squared = second + 2 * first * mean + count * mean**2 + tau * (prior.variances + prior.means**2)
    expected = (theta + constant * mean) / (count + tau + constant)
    assert_allclose(new.means, expected, atol=1e-5)
    assert_allclose(
        new.variances,
        (theta_squared + constant * (MODEL.variances + mean**2)) / (count + tau + constant) - expected**2,
        atol=1e-5,
    )
    model, losses = MODEL, [loss_of(MODEL)]
    for _ in range(6):
        model, _ = jax.jit(ebw_update)(model, *statistics(model), e=4.0, weight_tau=50.0)
        losses.append(loss_of(model))
    assert (np.diff(losses) < 0).all() and losses[-1] < losses[0] - 20
    assert_allclose(model.weights.sum(1), 1, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_d_keeps_every_variance_positive_whatever_the_statistics(seed):
    rng = np.random.default_rng(seed)
    sides = [
        gmm.accumulate(MODEL, FEATURES * np.float32(scale), np.float32(rng.random((300, 3)) ** 4))
        for scale in rng.uniform(0.1, 4, 2)
    ]
    new, info = ebw_update(MODEL, *sides, e=0.0)
    assert info.starved == 0 and info.floored == 0 and (new.variances > 0).all() and (new.weights >= 0).all()


def test_weights_maximise_their_auxiliary_function():
    numerator, denominator = statistics(MODEL)
    new, _ = ebw_update(MODEL, numerator, denominator, weight_tau=0.0)
    grid = np.stack([np.linspace(0.001, 0.999, 999), np.linspace(0.999, 0.001, 999)], 1)
    values = (
        np.log(grid) @ np.asarray(numerator.counts).T
        - grid @ np.asarray(denominator.counts / MODEL.weights).T
    )
    assert_allclose(new.weights, grid[np.asarray(values).argmax(0)], atol=2e-3)


def test_zero_counts_leave_a_gaussian_unchanged():
    keep = jnp.array([1.0, 0, 1])
    numerator, denominator = (
        gmm.Stats(
            stats.counts * keep[:, None],
            stats.first * keep[:, None, None],
            stats.second * keep[:, None, None],
            0.0,
        )
        for stats in statistics(MODEL)
    )
    new, _ = ebw_update(
        MODEL,
        numerator,
        denominator,
        discriminative.model_stats(random_gmm(1, components=2), MODEL),
        tau=50.0,
    )
    for before, after in zip(MODEL, new):
        assert_array_equal(before[1], after[1])
        assert (before[0] != after[0]).all()


@pytest.mark.slow
def test_optax_lowers_the_loss_and_keeps_the_model_valid():
    model, optimizer = (
        gmm.split(
            gmm.single_gaussians(MODEL.means[:, 0], MODEL.variances[:, 0], 3),
            jnp.full(3, 2),
            jax.random.key(0),
        ),
        optax.adam(0.05),
    )
    state, first = discriminative.init_optimizer(optimizer, model), loss_of(model)
    step = jax.jit(lambda model, state: discriminative.gradient_update(loss_of, model, optimizer, state))
    for _ in range(20):
        model, state, loss = step(model, state)
    assert loss < first - 20 and (model.variances > 0).all() and not model.weights[:, 2].any()
    assert_allclose(model.weights.sum(1), 1, rtol=1e-6)


def test_the_dominant_set_needs_two_phones_that_fill_a_leaf_and_live_mostly_in_it():
    # Leaf 0 is shared by phones 1 and 2, with a stray 3. Phone 3 has leaf 1 to itself.
    # Phone 4 and phone 3 share leaf 2, but too little of phone 3 is there.
    phones = np.array([1, 1, 1, 2, 2, 2, 3] + [3] * 6 + [4, 4, 3, 3])
    leaves = np.array([0] * 7 + [1] * 6 + [2] * 4)
    classes = RegressionClasses(leaves[:, None], np.array([[0, 3], [1, 3], [2, 3]]))
    dominant = discriminative.dominant_set(random_gmm(0, 17, 1), classes, phones)
    assert np.flatnonzero(dominant).tolist() == [0, 1, 2, 3, 4, 5]


def test_a_column_that_the_scores_lack_gives_nan_unless_its_path_is_padding():
    graph, _, scores = random_hmm(0)
    columns = np.array([[0, 1, 2, 2, 2], [0, 1, 2, 3, 3]])
    assert np.isnan(mmi_loss(scores, NBest(columns, np.zeros(2)), graph))
    assert np.isnan(jax.jit(mmi_loss)(scores[:, :1], NBest(0 * columns, np.zeros(2)), graph))
    assert mmi_loss(scores, NBest(columns, np.array([0, -np.inf])), graph) == pytest.approx(
        mmi_loss(scores, NBest(columns[:1], np.zeros(1)), graph)
    )


def test_a_restart_parts_a_window_into_independent_ones():
    graph = random_hmm(1, states=6, density=0.8)[0]
    graph = graph._replace(initial=np.zeros(6, np.float32), final=np.zeros(6, np.float32))
    scores = np.float32(np.random.default_rng(0).normal(size=(12, 3, 2)))
    restarts, cuts = np.zeros((12, 2), bool), ([5, 6], [11])
    for column, times in enumerate(cuts):
        restarts[times, column] = True
    occupancy = loop_occupancy(graph, reverse(graph), scores, restarts)[0]
    for column, times in enumerate(cuts):
        parts = [hmm.forward_backward(graph, part).occupancy for part in np.split(scores[..., column], times)]
        assert_allclose(occupancy[..., column], np.concatenate(parts), atol=1e-5)
