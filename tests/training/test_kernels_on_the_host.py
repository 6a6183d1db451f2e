"""Tiles, blocks and batches give what the plain functions give."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jasr import adaptation, gmm, hmm
from jasr.adaptation.classes import grouped_states
from jasr.alignment.posteriors import baum_welch_posteriors, hard_posteriors
from jasr.data.feature_set import FeatureSet
from jasr.data.utterance import Utterance
from jasr.decoding import exact
from jasr.features import CepstralOptions, mfcc
from jasr.frontend.cepstra import Analysis
from jasr.methods.fmllr.estimation import feature_statistics
from jasr.methods.fmllr.transforms import Fmllr
from jasr.models import GaussianScorer
from jasr.models.scoring import ModelScores, Scores
from jasr.training.statistics import accumulate, log_jacobian, loop_probabilities, sort_into_blocks
from jasr.training.trainer import Training
from jasr.training.tuning import climb
from tests.oracles import log_densities, random_gmm, random_hmm, sample_gmm


def model_of(gaussians):
    """Each tied state is a phone."""
    rows = np.arange(len(gaussians.weights))
    scorer, tree = GaussianScorer(gaussians), SimpleNamespace(phones=rows, size=len(rows))
    return SimpleNamespace(
        gmm=gaussians,
        scorer=scorer,
        gaussians=scorer,
        speaker_scorers={},
        tree=tree,
        phones=rows,
        score_lengths=lambda speech: speech.lengths,
    )


def speech_of(frames):
    return FeatureSet([Utterance(str(index), "none.wav", (), "s") for index in range(len(frames))], frames)


def test_cepstra_of_joined_signals_equal_those_of_each():
    rng, options = np.random.default_rng(0), CepstralOptions()
    signals = [np.float32(1000 * rng.normal(size=size)) for size in (400, 170_001, 559, 560)]
    for signal, cepstra in zip(signals, Analysis("mfcc", options).cepstra(signals), strict=True):
        assert_allclose(cepstra, mfcc(signal, options), atol=1e-3)


@pytest.mark.parametrize("wanted", [[np.array([7, 3]), np.arange(17), np.array([0])], [np.arange(300)] * 3])
def test_tiled_scores_equal_float64(wanted):
    model = random_gmm(0, states=300, components=2)
    speech = speech_of([sample_gmm(model, length, length)[0] for length in (1, 64, 200)])
    for frames, columns, scores in zip(
        speech.frames, wanted, ModelScores(model_of(model), speech).matrices([0, 1, 2], wanted)
    ):
        assert_allclose(scores, log_densities(model, frames)[:, columns], rtol=1e-5, atol=1e-4)


def test_scores_of_all_states_equal_float64_whichever_gaussians_are_dead():
    rng, model = np.random.default_rng(0), random_gmm(0, states=45, components=12)
    weights = rng.random((45, 12)) * (rng.random((45, 12)) < rng.random((45, 1)))
    weights[np.arange(45), rng.integers(12, size=45)] = 1
    model = model._replace(weights=np.float32(weights / weights.sum(1, keepdims=True)))
    frames = [sample_gmm(model, 512, seed)[0] for seed in range(2)]
    matrices, biases = np.eye(5) + 0.1 * rng.normal(size=(2, 5, 5)), rng.normal(size=(2, 5))
    classes = (np.arange(45) % 7 == 3).astype(np.int32)
    speech = speech_of(frames).with_transforms(
        [Fmllr(classes, np.float32(matrices), np.float32(biases)), None]
    )
    scores = np.moveaxis(ModelScores(model_of(model), speech).batch([0, 1]).read(np.arange(2), 0, 512), 0, 2)
    by_class = [
        log_densities(model, frames[0] @ matrix.T + bias) + np.linalg.slogdet(matrix)[1]
        for matrix, bias in zip(matrices, biases)
    ]
    assert_allclose(scores[..., 0], np.where(classes, by_class[1], by_class[0]), rtol=1e-5, atol=1e-3)
    assert_allclose(scores[..., 1], log_densities(model, frames[1]), rtol=1e-5, atol=1e-3)


def test_statistics_in_blocks_equal_those_of_the_utterances():
    model = random_gmm(0)
    frames, states = zip(*(sample_gmm(model, length, length) for length in (1, 40_000, 130)))
    speech = speech_of(frames)
    posteriors = [hard_posteriors(path, np.ones(len(path), bool)) for path in states]
    expected = gmm.accumulate(model, np.concatenate(frames), np.eye(3)[np.concatenate(states)])
    for total, field in zip(
        accumulate(model, sort_into_blocks(model_of(model), speech, posteriors)), expected
    ):
        assert_allclose(total, field, rtol=1e-4, atol=0.1)


@pytest.mark.slow
def test_batched_search_and_posteriors_equal_those_of_each_utterance():
    cases = [random_hmm(seed, frames=frames, density=1.0) for seed, frames in enumerate([1, 70, 130, 64])]
    graphs, _, scores = zip(*cases)
    given = Scores(scores)
    aligned, (decoded,) = exact.search_stacked(graphs, given), exact.search_shared(graphs[:1], given)
    for index, soft in enumerate(exact.map_graphs(baum_welch_posteriors, graphs, given)):
        for path, graph in ((aligned[index], graphs[index]), (decoded[index], graphs[0])):
            for field, expected in zip(path, hmm.viterbi(graph, scores[index])):
                assert_allclose(field, expected, rtol=1e-5)
        expected = hmm.forward_backward(graphs[index], scores[index])
        assert_allclose(np.bincount(soft.states, soft.weights, 3), expected.occupancy.sum(0), atol=0.01)
        assert_allclose(
            np.bincount(soft.states, soft.loops, 3),
            np.bincount(graphs[index].emissions, expected.loops, 3),
            atol=0.01,
        )


def test_loop_probabilities_follow_durations():
    entered = np.arange(5000) % 5 == 0
    assert_allclose(
        loop_probabilities([hard_posteriors(np.zeros(5000, int), entered)], np.arange(2)),
        [0.8, 2 / 3],
        atol=1e-3,
    )


@pytest.mark.parametrize(("speakers_who_care", "expected"), [(5, (2, -1)), (1, (0, 0))])
def test_tuning_follows_what_speakers_share_and_not_one_outlier(speakers_who_care, expected):
    def errors_at(point):
        return 50 * (abs(point[0] - 2) + abs(point[1] + 1)) * (np.arange(10) < speakers_who_care)

    assert climb(lambda points: [errors_at(point) for point in points], 9) == expected


def test_transformed_scores_and_statistics_equal_those_of_the_plain_functions():
    rng, gaussians = np.random.default_rng(0), random_gmm(0)
    frames, states = sample_gmm(gaussians, 700, 1)
    inner, outer = (
        Fmllr(
            np.array(classes),
            np.float32(np.eye(5) + 0.1 * rng.normal(size=(2, 5, 5))),
            np.float32(rng.normal(size=(2, 5))),
        )
        for classes in ([0, 0, 1], [0, 1, 1])
    )
    transform, model = outer.after(inner), model_of(gaussians)
    assert_allclose(
        transform.by_phone(frames, states), outer.by_phone(inner.by_phone(frames, states), states), atol=1e-5
    )
    speech, classes = (
        speech_of([frames]).with_transforms([transform]),
        grouped_states(gaussians, transform.classes),
    )
    transforms = adaptation.Affine(transform.matrices, transform.biases)
    scores = adaptation.score_transformed(gaussians, frames, transforms, classes)
    assert_allclose(
        ModelScores(model, speech).matrices([0], [np.array([2, 0, 1])])[0], scores[:, [2, 0, 1]], atol=1e-4
    )
    posteriors = [hard_posteriors(states, np.ones(700, bool))]
    total = accumulate(gaussians, sort_into_blocks(model, speech, posteriors)).log_likelihood
    assert_allclose(
        total + log_jacobian(model, speech, posteriors), scores[np.arange(700), states].sum(), rtol=1e-5
    )
    stats = feature_statistics(Training(model, speech, posteriors), [None], [[0]], transform.classes)
    for field, expected in zip(
        stats,
        adaptation.accumulate_cmllr(gaussians, frames, np.eye(3)[states], classes, transforms=transforms),
    ):
        assert_allclose(field[0], expected, rtol=1e-4, atol=1e-2)
