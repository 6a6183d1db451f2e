import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from jasr.data.corpora.layouts import read_corpus
from jasr.decoding import BeamSearch
from jasr.discriminative import phone_accuracy
from jasr.frontend import read_cepstra
from jasr.methods.mpe import Settings, word_lattices
from jasr.models import Weights
from jasr.models.scoring import ModelScores
from jasr.models.storage import load_model

SCALE = 0.02


@pytest.fixture(scope="module")
def case(trained, small_corpus):
    """One utterance's scores in all states, and a lattice that is small enough to enumerate."""
    model = load_model(trained / "tri")
    speech = model.front_end.features(
        read_cepstra(read_corpus(small_corpus / "test"), model.front_end.analysis)
    )
    weak = model.replace(
        word_lm=word_lattices.unigram_of(speech, model), word_weights=Weights(1 / SCALE, 0.5)
    )
    one = speech.take([int(speech.lengths.argmin())])
    # Without noise, synthetic words have no competitors.
    noise = np.sqrt(speech.variance) * np.random.default_rng(0).standard_normal(
        one.frames[0].shape, np.float32
    )
    one = one.with_frames([one.frames[0] + noise])
    (found,) = BeamSearch(14.0, 256, 9.0).lattices(weak, one)
    (scores,) = ModelScores(model, one).matrices([0], [np.arange(model.tree.size)])
    return weak, np.float64(scores), found


def all_paths(lattice, node=0):
    if node == len(lattice.times) - 1:
        yield []
    for link in np.flatnonzero(lattice.sources == node):
        yield from ([link, *rest] for rest in all_paths(lattice, lattice.targets[link]))


@pytest.mark.parametrize("settings", [Settings(), Settings(criterion="mmi", boost=1.0)], ids=["mpe", "mmi"])
def test_the_objective_and_its_derivative_are_those_of_every_path_listed(case, settings):
    model, scores, found = case
    listed, frames = [*map(found.hypothesis, all_paths(found.lattice))], np.arange(len(scores))
    assert len({path.words for path in listed}) > 3
    # The runner-up stands as the transcript, which competes beside the lattice's own copy of it.
    reference = sorted(listed, key=lambda path: path.score)[-2]
    paths = [reference, *listed]
    totals, said = (
        SCALE * np.array([path.score for path in paths]),
        (np.array(reference.phones), reference.phone_bounds),
    )
    accuracy = np.array([phone_accuracy(np.array(path.phones), path.phone_bounds, *said) for path in paths])
    if settings.criterion == "mpe":
        objective = softmax(totals) @ accuracy
        shares = softmax(totals) * (accuracy - objective)
    else:
        objective, shares = (
            totals[0] - logsumexp(totals - accuracy),
            np.eye(len(paths))[0] - softmax(totals - accuracy),
        )
    expected, derivative = np.zeros((2, *scores.shape))
    for path, share in zip(paths, shares):
        expected[frames, path.tied_states] += share

    competitors = word_lattices._competitors(model, reference, found, SCALE)
    value, signed = word_lattices._derivative(
        settings._replace(acoustic_scale=SCALE), competitors, scores[:, competitors.tied_states]
    )
    derivative[signed.frames, signed.states] = signed.weights
    assert_allclose(value, objective, atol=2e-3)
    assert abs(expected).max() > 0.02
    assert_allclose(derivative, expected, atol=2e-3)
