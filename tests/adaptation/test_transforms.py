import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from jasr import adaptation, gmm
from jasr.adaptation import Affine
from jasr.adaptation.backoff import STRUCTURES
from jasr.adaptation.classes import grouped_states
from tests.oracles import log_densities, random_gmm, sample_gmm

DIM = 6
MODEL = random_gmm(0, states=24, components=2, dim=DIM, spread=3.0)
CLASSES = grouped_states(MODEL, np.arange(24) % 3)
FRAMES, STATES = sample_gmm(MODEL, 12_000, 1)
OCCUPANCY = np.eye(24, dtype=np.float32)[STATES]
MASKS = {
    "full": np.ones((DIM, DIM)),
    "block": np.kron(np.eye(3), np.ones((2, 2))),
    "diagonal": np.eye(DIM),
    "bias": np.zeros((DIM, DIM)),
}

accumulate, accumulate_cmllr = jax.jit(gmm.accumulate), jax.jit(adaptation.accumulate_cmllr)
cmllr_update = jax.jit(adaptation.cmllr_update, static_argnames="structure")
mllr_update = jax.jit(adaptation.mllr_update, static_argnames="structure")


def planted(structure="full", classes=1):
    rng = np.random.default_rng(2)
    matrices = np.eye(DIM) + 0.08 * rng.normal(size=(classes, DIM, DIM)) * MASKS[structure]
    return Affine(np.float32(matrices), np.float32(0.5 * rng.normal(size=(classes, DIM))))


def distorted(affine):
    """Frames that `affine` maps back onto the model's."""
    classes = STATES % len(affine.bias)
    return np.float32(
        np.linalg.solve(affine.matrix[classes], (FRAMES - affine.bias[classes])[..., None])[..., 0]
    )


def likelihood(frames, affine, model=MODEL):
    """In float64, per frame, for the first `len(frames)` states."""
    states = STATES[: len(frames)]
    matrices, biases = (np.float64(field)[states % len(field)] for field in affine)
    scores = log_densities(model, np.einsum("ted,td->te", matrices, frames) + biases)
    return (scores[np.arange(len(frames)), states] + np.linalg.slogdet(matrices)[1]).mean()


@pytest.mark.parametrize(
    ("structure", "count"), [("full", 1), ("block", 1), ("diagonal", 1), ("bias", 1), ("full", 3)]
)
def test_cmllr_recovers_a_planted_distortion_and_never_lowers_the_likelihood(structure, count):
    truth, classes = planted(structure, count), CLASSES if count > 1 else None
    frames, estimate = distorted(truth), adaptation.identity(count, DIM)
    for _ in range(4):
        before = likelihood(frames, estimate)
        stats = accumulate_cmllr(MODEL, frames, OCCUPANCY, classes, transforms=estimate)
        estimate, info = cmllr_update(MODEL, stats, classes, transforms=estimate, structure=structure)
        assert likelihood(frames, estimate) - before >= info.gain.sum() / len(frames) - 1e-4 >= -1e-4
    assert not info.backed_off.any()
    assert_allclose(estimate.matrix, truth.matrix, atol=0.04)
    assert_allclose(estimate.bias, truth.bias, atol=0.1)
    assert_array_equal(np.where(MASKS[structure], 0, estimate.matrix - np.eye(DIM)), 0)
    scores = adaptation.score_transformed(MODEL, frames, estimate, classes)
    assert_allclose((scores * OCCUPANCY).sum(1).mean(), likelihood(frames, estimate), atol=1e-4)


@pytest.mark.slow
def test_the_row_update_reaches_a_general_optimisers_maximum():
    model = gmm.single_gaussians(MODEL.means[:, 0], MODEL.variances[:, 0])
    frames = FRAMES[:60]
    stats = accumulate_cmllr(model, frames, OCCUPANCY[:60])
    estimate, _ = adaptation.cmllr_update(model, stats, min_frames=0, sweeps=200)

    def loss(flat):
        rows = flat.reshape(1, DIM, DIM + 1)
        return -likelihood(frames, Affine(rows[..., :-1], rows[..., -1]), model)

    assert (
        likelihood(frames, estimate, model)
        >= -scipy.optimize.minimize(loss, np.eye(DIM, DIM + 1).ravel(), tol=1e-3).fun - 1e-4
    )


def test_speakers_vmap_statistics_add_and_an_offset_costs_nothing():
    frames = distorted(planted())
    whole = accumulate_cmllr(MODEL, frames, OCCUPANCY)
    halves = np.pad(frames.reshape(2, -1, DIM), ((0, 0), (0, 3), (0, 0)), constant_values=np.nan)
    parts = jax.vmap(accumulate_cmllr, (None, 0, 0))(
        MODEL, halves, np.pad(OCCUPANCY.reshape(2, -1, 24), ((0, 0), (0, 3), (0, 0)))
    )
    for part, field in zip(parts, whole):
        assert_allclose(part.sum(0), field, rtol=1e-4, atol=0.1)
    both, _ = jax.vmap(cmllr_update, (None, 0))(MODEL, parts)
    assert_allclose(
        both.matrix[1], cmllr_update(MODEL, jax.tree.map(lambda field: field[1], parts))[0].matrix, atol=1e-4
    )
    far = MODEL._replace(means=MODEL.means + 10_000)
    moved, _ = cmllr_update(far, accumulate_cmllr(far, frames + 10_000, OCCUPANCY))
    assert_allclose(moved.matrix, cmllr_update(MODEL, whole)[0].matrix, atol=1e-3)


def test_a_heavy_prior_gives_the_identity():
    estimate, _ = cmllr_update(
        MODEL, accumulate_cmllr(MODEL, distorted(planted()), OCCUPANCY), prior_frames=1e8
    )
    assert_allclose(estimate.matrix[0], np.eye(DIM), atol=1e-3)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (np.arange(300), "block"),
        (np.arange(160), "diagonal"),
        (np.arange(100), "bias"),
        (np.arange(20), "identity"),
        (np.zeros(600, int), "bias"),
        (np.arange(0), "identity"),
    ],
)
def test_thin_or_uniform_data_gets_a_simpler_finite_transform(rows, expected):
    frames, occupancy = distorted(planted())[rows], OCCUPANCY[rows]
    for estimate, info in (
        cmllr_update(MODEL, accumulate_cmllr(MODEL, frames, occupancy), min_frames=500),
        mllr_update(MODEL, accumulate(MODEL, frames, occupancy), min_frames=500),
    ):
        assert all(np.isfinite(field).all() for field in (*estimate, info.gain))
        assert STRUCTURES[info.structure[0]] == expected and info.backed_off[0]


def test_a_thin_class_takes_its_parents_transform():
    keep = (STATES % 3 != 2) | (np.arange(len(STATES)) < 150)
    frames, occupancy = distorted(planted()), OCCUPANCY * keep[:, None]
    estimate, info = cmllr_update(MODEL, accumulate_cmllr(MODEL, frames, occupancy, CLASSES), CLASSES)
    assert info.backed_off.tolist() == [False, False, True] and info.node[2] == CLASSES.ancestors[2, 1]
    of_speech, _ = cmllr_update(MODEL, accumulate_cmllr(MODEL, frames, occupancy * (STATES % 3 > 0)[:, None]))
    assert_allclose(estimate.matrix[2], of_speech.matrix[0], atol=1e-4)


def test_a_parents_transform_that_would_harm_a_class_is_refused():
    keep = (STATES % 3 != 2) | (np.arange(len(STATES)) < 150)
    frames = np.where((STATES % 3 == 2)[:, None], FRAMES, distorted(planted()))
    estimate, info = cmllr_update(
        MODEL, accumulate_cmllr(MODEL, frames, OCCUPANCY * keep[:, None], CLASSES), CLASSES
    )
    assert info.refused.tolist() == [False, False, True]
    assert_array_equal(estimate.matrix[2], np.eye(DIM))


@pytest.mark.parametrize(("structure", "count"), [("full", 1), ("diagonal", 1), ("full", 3)])
def test_mllr_recovers_planted_means(structure, count):
    truth, classes = planted(structure, count), CLASSES if count > 1 else None
    of_state = np.arange(24) % count
    means = np.einsum("jed,jkd->jke", truth.matrix[of_state], MODEL.means) + truth.bias[of_state, None]
    frames, _ = sample_gmm(MODEL._replace(means=means), len(STATES), 1)
    estimate, info = mllr_update(MODEL, accumulate(MODEL, frames, OCCUPANCY), classes, structure=structure)
    adapted = adaptation.transform_means(MODEL, estimate, classes)
    assert_allclose(adapted.means, means, atol=0.3)
    assert_allclose(estimate.matrix, truth.matrix, atol=0.04)
    rise = ((log_densities(adapted, frames) - log_densities(MODEL, frames)) * OCCUPANCY).sum()
    assert 0 < info.gain.sum() <= rise * 1.0001 < info.gain.sum() * 1.1


def test_map_pools_the_data_with_tau_frames_of_the_prior():
    model = gmm.single_gaussians(jnp.zeros((2, 1)), jnp.ones((2, 1)))
    stats = gmm.accumulate_aligned(model, jnp.array([[2.0], [4.0]]), jnp.array([0, 0]))
    adapted, info = adaptation.map_update(model, stats, tau=2, variances=True)
    assert_allclose(adapted.means.ravel(), [np.mean([2, 4, -1, 1]), 0])
    assert_allclose(adapted.variances.ravel(), [np.var([2, 4, -1, 1]), 1])
    assert info.gain > 0


def test_map_runs_from_maximum_likelihood_to_the_prior_and_follows_mllr():
    stats = accumulate(MODEL, FRAMES + 0.3, OCCUPANCY)
    for tau, expected in ((0, gmm.em_update(MODEL, stats)[0]), (1e9, MODEL)):
        for field, wanted in zip(
            adaptation.map_update(MODEL, stats, tau=tau, variances=True, weights=True)[0], expected
        ):
            assert_allclose(field, wanted, atol=1e-4)
    prior = adaptation.transform_means(MODEL, mllr_update(MODEL, stats)[0]).means
    counts, observed = stats.counts[..., None], gmm.em_update(MODEL, stats)[0].means
    adapted, _ = adaptation.mllr_map_update(MODEL, stats, tau=200)
    assert_allclose(adapted.means, (counts * observed + 200 * prior) / (counts + 200), atol=1e-4)


def test_lda_equals_the_generalised_eigenproblem():
    frames = np.float64(FRAMES) @ np.random.default_rng(0).normal(size=(DIM, DIM))
    means = np.array([frames[state == STATES].mean(0) for state in range(24)])[STATES]
    within = np.cov((frames - means).T, bias=True)
    values, vectors = scipy.linalg.eigh(np.cov(means.T, bias=True), within)
    projection, separations = adaptation.lda(adaptation.accumulate_lda(np.float32(frames), STATES, 25), 3)
    assert_allclose(separations, values[::-1][:3], rtol=2e-3)
    assert_allclose(abs(projection @ within @ vectors[:, ::-1][:, :3]), np.eye(3), atol=0.02)
    constant = np.float32(np.c_[frames, np.ones(len(frames))])
    assert_allclose(
        adaptation.lda(adaptation.accumulate_lda(constant, STATES, 24), 3)[1], separations, rtol=0.01
    )


def test_mllt_undoes_a_planted_mixing():
    rng = np.random.default_rng(0)
    truth = gmm.single_gaussians(MODEL.means[:, 0], np.float32(np.exp(rng.normal(size=(24, DIM)))))
    mixing = np.eye(DIM) + 0.3 * rng.normal(size=(DIM, DIM))
    frames, total, model = np.float32(sample_gmm(truth, len(STATES), 1)[0] @ mixing.T), np.eye(DIM), truth
    previous = -np.inf

    @jax.jit
    def iterate(model, frames):
        model, _ = gmm.em_update(model, gmm.accumulate(model, frames, OCCUPANCY))
        return model, *adaptation.mllt_update(adaptation.accumulate_mllt(model, frames, OCCUPANCY))

    for _ in range(12):
        model, rotation, info = iterate(model, frames)
        frames, total = adaptation.transform(rotation, frames), rotation.matrix @ total
        model = adaptation.transform_means(model, rotation)
        now = (log_densities(model, frames) * OCCUPANCY).sum() + len(frames) * np.linalg.slogdet(total)[1]
        assert now >= previous + info.gain - 0.5
        previous = now
    unmixed = np.sort(abs(total @ mixing), 1)
    assert (unmixed[:, -2] < 0.05 * unmixed[:, -1]).all()
    _, rotation, info = iterate(model, np.zeros_like(frames))
    assert info.gain == 0 and (rotation.matrix == np.eye(DIM)).all()


def clustered_model():
    """Four clouds of Gaussians, in two pairs."""
    rng = np.random.default_rng(0)
    clouds = np.arange(200) % 4
    centres = np.array([[0, 0], [0, 12], [90, 0], [90, 12]])
    return random_gmm(0, 200, 2, 2)._replace(
        means=np.float32(centres[clouds, None] + rng.normal(size=(200, 2, 2)))
    ), clouds


def test_the_bic_tree_finds_planted_clouds_and_stops():
    model, clouds = clustered_model()
    classes = adaptation.bic_classes(model)
    assert len(classes.ancestors) == len(set(zip(clouds, *classes.of_gaussian.T))) == 4
    parents = classes.ancestors[classes.of_gaussian[:4, 0], 1]
    assert parents[0] == parents[1] != parents[2] == parents[3]
    assert len(adaptation.bic_classes(model, min_size=200).ancestors) == 2


def test_phone_classes_keep_silence_apart_and_join_similar_phones():
    model, clouds = clustered_model()
    assert adaptation.phone_classes(model, clouds).of_gaussian[:4, 0].tolist() == [0, 1, 1, 1]
    assert adaptation.phone_classes(model, clouds, 3).of_gaussian[:4, 0].tolist() == [0, 1, 2, 2]


def test_transforms_must_fit_their_classes():
    with pytest.raises(ValueError, match="do not fit 1 classes"):
        adaptation.transform_means(MODEL, adaptation.identity(2, DIM))
    with pytest.raises(ValueError, match="do not fit"):
        adaptation.score_transformed(MODEL, np.zeros((2, DIM)), adaptation.identity(1, DIM), CLASSES)
