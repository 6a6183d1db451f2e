import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

from jasr import features, gmm, subwords

segment = jax.jit(subwords.segment, static_argnames=("min_frames", "max_frames"))


def distortion(frames, cuts):
    return sum(np.square(part - part.mean(0)).sum() for part in np.split(np.float64(frames), cuts))


def best_cuts(frames, count, least, most=99):
    allowed = (
        cuts
        for cuts in itertools.combinations(range(1, len(frames)), count - 1)
        if least <= (sizes := np.diff([0, *cuts, len(frames)])).min() and sizes.max() <= most
    )
    return [0, *min(allowed, key=lambda cuts: distortion(frames, cuts))]


@pytest.mark.parametrize(("least", "most"), [(1, None), (2, None), (3, 5)])
def test_segmentation_equals_brute_force(least, most):
    for seed, count in itertools.product(range(5), (3, 4)):
        frames = np.float32(100 + np.random.default_rng(seed).normal(size=(16, 2)).cumsum(0))
        frames[13:] = np.nan
        starts = segment(frames, count, 13, min_frames=least, max_frames=most)
        assert np.flatnonzero(starts).tolist() == best_cuts(frames[:13], count, least, most or 99)


def test_an_impossible_count_gives_the_nearest_possible():
    frames = np.float32(np.random.default_rng(0).normal(size=(16, 2)))
    counts = [int(segment(frames, count, length).sum()) for count, length in [(9, 7), (0, 7), (3, 1), (3, 0)]]
    assert counts == [3, 1, 1, 0]


def test_a_mean_rate_is_met_by_cuts_that_are_best_for_their_number():
    frames, lengths = (
        np.float32(np.random.default_rng(1).normal(size=(4, 12, 2)).cumsum(1)),
        np.array([12, 12, 9, 7]),
    )
    frames[0] *= 4
    frames[3, 7:] = np.nan
    starts = np.asarray(jax.jit(subwords.segment_at_rate)(frames, 0.3, lengths))
    assert 10 <= starts.sum() <= 12 and starts[0].sum() > starts[1].sum()
    for token, cuts, length in zip(frames, starts, lengths):
        assert np.flatnonzero(cuts).tolist() == best_cuts(token[:length], cuts.sum(), 2)


def test_planted_units_are_found_labelled_and_modelled():
    rng = np.random.default_rng(2)
    sounds, spoken = 6 * rng.normal(size=(4, 3)), np.cumsum(rng.integers(1, 4, 60)) % 4
    truth = spoken.repeat(rng.integers(2, 7, 60))
    frames = np.float32(sounds[truth] + 0.3 * rng.normal(size=(len(truth), 3)))

    @jax.jit
    def learn(frames):
        starts = subwords.segment(frames, 60, len(truth), max_frames=8)
        codebook = gmm.quantize(subwords.segment_centroids(frames, starts, len(truth)), 8, 60)
        labels = subwords.label_segments(codebook, frames, starts, len(truth))
        return starts, labels, *subwords.unit_models(frames, labels, starts, 9, components=2)

    starts, labels, model, loops = learn(np.concatenate([frames, np.full((3, 3), np.nan, np.float32)]))
    assert_array_equal(starts[:-3], np.diff(truth, prepend=-1) != 0)
    assert_allclose(model.means[labels[:-3], 0], sounds[truth], atol=0.7)
    assert (labels[-3:] == -1).all() and np.isfinite(model.means).all()
    assert_allclose(loops[labels[0]], 1 - starts[labels == labels[0]].mean(), atol=0.02)


def test_labels_minimise_equation_2():
    rng = np.random.default_rng(3)
    frames, starts = np.float32(rng.normal(size=(12, 2))), np.arange(12) % 3 == 0
    codebook = gmm.Gmm(np.ones((1, 9), np.float32), np.float32(rng.normal(size=(1, 9, 2))), None)
    summed = np.square(frames[:, None] - codebook.means[0]).sum(-1).reshape(4, 3, 9).sum(1)
    assert_array_equal(subwords.label_segments(codebook, frames, starts), summed.argmin(1).repeat(3))


def test_lpc_cepstra_equal_those_of_the_normal_equations():
    samples = 1000 * scipy.signal.lfilter([1], [1, -1.2, 0.8], np.random.default_rng(0).normal(size=400))
    cepstra = features.lpcc(samples, features.CepstralOptions(cepstra=15, lifter=0.0, use_energy=False))[0]
    centred = samples - samples.mean()
    frame = (centred - 0.97 * np.r_[centred[0], centred[:-1]]) * np.hamming(400)
    lags = np.correlate(frame, frame, "full")[399:414]
    poles = scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])
    spectrum = (lags[0] - poles @ lags[1:]) / np.abs(np.fft.rfft(np.r_[1, -poles], 4096)) ** 2
    assert_allclose(cepstra, np.fft.irfft(np.log(spectrum))[:15], atol=2e-3)


def test_the_rate_holds_where_the_longest_duration_binds():
    frames = np.float32(np.arange(48) // 3 % 2)[None, :, None]
    assert subwords.segment_at_rate(frames, 0.25, max_frames=4).sum() == 12
    with pytest.raises(ValueError, match="cannot fill"):
        subwords.segment(frames[0], 2, min_frames=4, max_frames=5)
