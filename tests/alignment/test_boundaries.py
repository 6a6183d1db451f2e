"""Boundaries between frames, against enumeration and planted changes."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jasr
from jasr.alignment import boundaries
from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.graphs.network import Unit
from jasr.models.scorers import GivenScores
from tests.tones import HERTZ, LEXICON, RATE


@pytest.mark.parametrize("leeway", [1, 5])
def test_posterior_bounds_are_the_mean_over_timings_near_the_path(tones_workdir, monkeypatch, leeway):
    monkeypatch.setattr(boundaries, "_LEEWAY", leeway / 100)
    model = jasr.load(tones_workdir).model.replace(scorer=GivenScores())
    scores = np.random.default_rng(0).normal(0, 10, (12, model.tree.size)).astype(np.float32)
    states, cuts = np.array([4, 5, 4, 5, 6, 7]), np.array([0, 1, 4, 6, 9, 10, 12])
    entered = np.isin(np.arange(12), cuts)
    path = Hypothesis(0.0, (Unit("AAB", (2, 2, 3)),), states.repeat(np.diff(cuts)), entered)
    timings = np.array([[0, *inner, 12] for inner in itertools.combinations(range(1, 12), 5)])
    timings = timings[np.abs(timings - cuts).max(1) <= leeway]
    frames = [states.repeat(np.diff(timing)) for timing in timings]
    totals = (scores[np.arange(12), frames] + np.log(model.loop_probabilities)[frames]).sum(1)
    (means,) = boundaries.posterior_bounds(model, FeatureSet([jasr.Utterance("u", "")], [scores]), [path])
    assert_allclose(means, softmax(0.1 * totals) @ timings[:, ::2], atol=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_changepoints_find_planted_changes_from_two_frames_away(seed):
    rng = np.random.default_rng(seed)
    planted = np.cumsum([0, *rng.integers(8, 30, 20)])
    frames = (
        100 + rng.normal(0, 3, (20, 13)).repeat(np.diff(planted), 0) + rng.normal(0, 0.3, (planted[-1], 13))
    )
    guesses = planted + np.r_[0, rng.uniform(-2, 2, 19), 0]
    assert_allclose(boundaries.changepoints(frames, guesses, np.full(19, 2.0), 15), planted, atol=0.3)


def test_a_boundary_stays_where_the_spectrum_does_not_change():
    guesses = np.array([0, 20.3, 40.6, 60])
    assert_allclose(
        boundaries.changepoints(np.ones((60, 5)), guesses, np.full(2, 2.0), 15), guesses, atol=1e-3
    )


@pytest.mark.parametrize("seed", range(10))
def test_every_phone_keeps_half_a_frame(seed):
    crossed = np.r_[0, np.arange(1, 9) + np.random.default_rng(seed).normal(0, 2, 8), 9]
    ordered = boundaries._in_order(crossed)
    assert (ordered[0], ordered[-1]) == (0, 9) and np.diff(ordered).min() >= 0.5 - 1e-9
    assert_allclose(boundaries._in_order(ordered), ordered)


def test_aligned_phones_lie_within_milliseconds_of_their_planted_times(tones_workdir):
    """Between two tones, the best path's own times are 12 ms off on average."""
    rng, words, planted, parts = np.random.default_rng(1), ["CAD", "AB", "DB", "CAD"] * 2, [], []
    for number, word in enumerate(words):
        parts.append(np.zeros(4 * RATE if number == 3 else rng.integers(600, 900)))
        for phone in LEXICON[word].split():
            start, length = sum(map(len, parts)), rng.integers(450, 640)
            parts.append(0.1 * np.sin(2 * np.pi * HERTZ[phone] / RATE * np.arange(length)))
            planted.append((start / RATE, (start + length) / RATE))
    samples = np.concatenate([*parts, np.zeros(700)])
    samples += 3e-4 * rng.normal(size=len(samples))
    phones = jasr.load(tones_workdir).align(samples, words, sample_rate=RATE).phones
    times, planted = np.array([phone[1:3] for phone in phones]), np.array(planted)
    is_inner = np.isin(planted, np.intersect1d(*planted.T))
    # A window hears a tone 60 dB over the background as soon as it touches it, so words' edges lie further out.
    assert np.abs(times - planted)[is_inner].mean() < 0.008 and np.abs(times - planted).max() < 0.02
    assert abs((times - planted).mean()) < 0.004
    assert np.array_equal(times, times.round(3)) and len(set(np.rint(1000 * times).ravel() % 10)) > 3
