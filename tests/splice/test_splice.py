import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from jasr import features, gmm, splice
from jasr.splice import ConditionStats
from jasr.splice.baselines import fcdcn_enhance, spectral_subtraction, train_fcdcn
from jasr.splice.clustering import merge, merge_loss
from tests.oracles import component_log_densities, random_gmm, sample_gmm

quantize = jax.jit(gmm.quantize, static_argnums=1)
CENTRES = np.array([[0, 0], [20, 0], [0, 20], [20, 20]])


def regions(seed, frames=2000, shift=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(4, size=frames)
    return np.float32(CENTRES[labels] + shift + rng.normal(size=(frames, 2))), labels


@pytest.mark.parametrize(("affine", "rule"), [(False, "mmse"), (False, "map"), (True, "mmse")])
def test_planted_piecewise_corrections_are_recovered(affine, rule):
    rng = np.random.default_rng(9)
    biases, slopes = 3 * rng.normal(size=(4, 2)), affine * rng.normal(size=(4, 2, 2))

    def stereo(seed):
        noisy, labels = regions(seed)
        return noisy, np.float32(
            noisy + biases[labels] + np.einsum("tde,te->td", slopes[labels], noisy - CENTRES[labels])
        )

    noisy, clean = stereo(0)
    padded = [np.pad(side, ((0, 5), (0, 0)), constant_values=np.nan) for side in (noisy, clean)]
    mixture = quantize(padded[0], 4, len(noisy))
    assert_allclose(np.sort(mixture.means[0], 0), np.sort(CENTRES, 0), atol=0.15)
    assert_allclose(mixture.variances, 1.01, atol=0.2)
    environment, info = splice.splice_update(
        mixture, splice.accumulate_splice(mixture, *padded, len(noisy)), affine=affine, ridge=0.0
    )
    assert_allclose(info.gain, np.square(clean - noisy).sum(), rtol=1e-3)
    noisy, clean = stereo(1)
    assert_allclose(splice.enhance(environment, noisy, rule=rule), clean, atol=5e-3)


def test_blending_weights_each_environment_by_its_posterior_in_float64():
    mixtures, rng = [random_gmm(seed, states=1, spread=0.7) for seed in range(3)], np.random.default_rng(0)
    environments = [
        splice.Environment(each, np.float32(rng.normal(size=each.means.shape[1:]))) for each in mixtures
    ]
    bank, (noisy, _) = (
        jax.tree.map(lambda *fields: np.stack(fields), *environments),
        sample_gmm(mixtures[1], 50, 1),
    )
    densities = [component_log_densities(mixture, noisy)[:, 0] for mixture in mixtures]
    shares = softmax([0.3 * logsumexp(table, 1).mean() for table in densities])
    padded = np.pad(noisy, ((0, 4), (0, 0)), constant_values=np.nan)
    assert_allclose(splice.environment_posteriors(bank, padded, 50, frames=0.3), shares, atol=1e-5)
    assert shares.argmax() == 1 and shares.min() > 0.01
    each = [
        softmax(table, 1) @ environment.corrections for table, environment in zip(densities, environments)
    ]
    assert_allclose(
        splice.enhance_blended(bank, noisy, shares), noisy + np.tensordot(shares, each, 1), atol=1e-5
    )


def test_corrections_and_both_rules_equal_the_equations_in_float64():
    mixture = random_gmm(0, states=1, spread=0.7)
    noisy, _ = sample_gmm(mixture, 200, 1)
    clean, posteriors = np.sin(noisy), softmax(component_log_densities(mixture, noisy)[:, 0], 1)
    halves = jax.vmap(splice.accumulate_splice, (None, 0, 0))(
        mixture, noisy.reshape(2, 100, 5), clean.reshape(2, 100, 5)
    )
    environment, _ = splice.splice_update(mixture, jax.tree.map(lambda field: field.sum(0), halves))
    corrections = posteriors.T @ (clean - noisy) / posteriors.sum(0)[:, None]
    assert_allclose(splice.enhance(environment, noisy), noisy + posteriors @ corrections, atol=1e-5)
    assert_allclose(
        splice.enhance(environment, noisy, rule="map"), noisy + corrections[posteriors.argmax(1)], atol=1e-5
    )


def test_a_codebook_larger_than_the_data_stays_finite():
    silence = np.zeros((50, 2), np.float32)
    mixture = quantize(silence, 8)
    environment, _ = splice.splice_update(
        mixture, splice.accumulate_splice(mixture, silence, silence + 1), affine=True
    )
    assert np.count_nonzero(mixture.weights) == 1
    assert_allclose(splice.enhance(environment, silence + 5), 6, atol=1e-4)


def test_noise_is_detected_per_utterance_and_followed_frame_by_frame():
    shifts = (0, 2, 4)
    environments = [
        splice.Environment(quantize(regions(0, shift=shift)[0], 4), np.full((4, 2), -float(shift)))
        for shift in shifts
    ]
    bank = jax.tree.map(lambda *fields: jnp.stack(fields), *environments)
    changing = np.concatenate(
        [regions(1, 200, shift)[0] for shift in (4, 0)] + [np.full((300, 2), np.nan, np.float32)]
    )
    assert splice.detect(bank, changing, 200)[0] == 2 and splice.detect(bank, regions(2, 30, 2)[0])[0] == 1
    chosen, truth = splice.detect_frames(bank, changing, 400, smoothing=10.0), np.repeat([2, 0], 200)
    away_from_the_change = np.r_[:185, 215:400]
    assert (chosen[:400] == truth)[away_from_the_change].all()
    assert (splice.distortions(bank, changing[:400]).argmin(1) != truth)[away_from_the_change].any()
    assert_allclose(splice.enhance_frames(bank, changing, chosen)[:185], changing[:185] - 4, atol=1e-5)


def gaussian_of(points):
    return ConditionStats(np.float32(len(points)), np.float32(points.mean(0)), np.float32(points.var(0)))


def likelihood(points):
    return norm.logpdf(points, points.mean(0), points.std(0)).sum()


def test_a_merge_is_the_pooled_data_and_its_loss_is_the_drop_in_likelihood():
    rng = np.random.default_rng(0)
    a, b = rng.normal(0, 1, (30, 3)), rng.normal(2, 0.5, (70, 3))
    for merged, expected in zip(merge(gaussian_of(a), gaussian_of(b)), gaussian_of(np.r_[a, b])):
        assert_allclose(merged, expected, rtol=1e-5)
    assert_allclose(
        merge_loss(gaussian_of(a), gaussian_of(b)),
        likelihood(a) + likelihood(b) - likelihood(np.r_[a, b]),
        rtol=1e-5,
    )


@pytest.mark.parametrize("budget", [0, 4, 7, 11, 99])
def test_clustering_equals_greedy_merging_of_the_data_itself(budget):
    rng = np.random.default_rng(0)
    data = [[rng.normal(rng.normal(size=2) * spread, 1, (40, 2)) for _ in range(5)] for spread in (0.3, 1, 2)]
    clusters = [[(condition,) for condition in range(5)] for _ in data]

    def total(state, cluster):
        return likelihood(np.concatenate([data[state][condition] for condition in cluster]))

    while sum(map(len, clusters)) > max(budget, 3):
        pairs = [
            (state, *pair)
            for state, of_state in enumerate(clusters)
            for pair in itertools.combinations(of_state, 2)
        ]
        state, a, b = min(
            pairs, key=lambda p: total(p[0], p[1]) + total(p[0], p[2]) - total(p[0], p[1] + p[2])
        )
        clusters[state] = sorted(
            [*(cluster for cluster in clusters[state] if cluster not in (a, b)), tuple(sorted(a + b))]
        )
    expected = np.zeros((3, 5), int)
    for number, (state, cluster) in enumerate(
        (state, cluster) for state, of_state in enumerate(clusters) for cluster in of_state
    ):
        expected[state, list(cluster)] = number
    stats = ConditionStats(
        *(np.array([[gaussian_of(points)[field] for points in row] for row in data]) for field in range(3))
    )
    assert_array_equal(jax.jit(splice.cluster_conditions)(stats, budget), expected)


def test_a_state_takes_its_best_instance():
    assert splice.best_instance(
        np.array([[1.0, 5, 3, 9]]), np.array([[0, 1, 0], [2, 2, 2], [3, 3, 3]])
    ).tolist() == [[5, 3, 9]]


@pytest.mark.parametrize("snr", [-5.0, 10.0])
def test_mixing_is_seeded_and_meets_its_snr(snr):
    rng = np.random.default_rng(0)
    speech, noise = np.float32(100 * rng.normal(size=3000) + 500), np.float32(rng.normal(size=1000))
    first, again, other = (splice.mix_noise(speech, noise, snr, jax.random.key(seed)) for seed in (0, 0, 1))
    assert_allclose(10 * np.log10(speech.var() / np.var(first - speech)), snr, atol=1e-3)
    assert (first == again).all() and (first != other).any()
    assert_array_equal(splice.mix_noise(speech, 0 * noise, snr, jax.random.key(0)), speech)


def test_spectral_subtraction_removes_a_steady_noise_down_to_its_floor():
    noise, speech = np.float32([1, 4]), np.float32(np.arange(50) % 2)[:, None] * 100
    assert_allclose(
        spectral_subtraction(speech + noise, over=1.0), np.maximum(speech, 0.1 * noise), rtol=1e-5
    )


def test_fcdcn_recovers_a_correction_per_codeword_and_level():
    (clean, labels), levels = regions(0), np.arange(2000) % 2
    noisy = np.float32(clean - 2 * np.random.default_rng(1).normal(size=(2, 4, 2))[levels, labels])
    model = train_fcdcn(np.float32(CENTRES), noisy, clean, levels, 3)
    assert_allclose(fcdcn_enhance(model, noisy, levels), clean, atol=0.05)
    assert_allclose(model.variances[:2], 1, atol=0.1)


@pytest.mark.parametrize("quiet_frames", [20, 180])
def test_two_means_are_normalised_apart_however_much_of_an_utterance_is_silence(quiet_frames):
    loud, targets = np.arange(200) >= quiet_frames, np.float32([[-5, 0], [5, 1]])
    frames = np.float32(
        np.where(loud[:, None], [60, -7], [30, 3]) + np.random.default_rng(0).normal(size=(200, 2))
    )
    normalized = np.asarray(
        features.normalize_two_means(np.pad(frames, ((0, 9), (0, 0)), constant_values=np.nan), targets, 200)
    )[:200]
    assert_allclose([normalized[~loud].mean(0), normalized[loud].mean(0)], targets, atol=0.3)
    assert_allclose(features.normalize_two_means(frames + 100, targets), normalized, atol=1e-3)
    assert np.isfinite(features.normalize_two_means(np.zeros((9, 2), np.float32), targets)).all()
