"""Alignment in bands finds what the exact search finds, and shards hold what they were given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jasr
from jasr.alignment import Aligner, band_batches
from jasr.data import FeatureSet, Utterance, shards
from jasr.data.batching import sum_on_device
from jasr.data.feature_set import placements_of
from jasr.decoding import ExactSearch
from jasr.features import stack_frames
from jasr.frontend import PhoneTransform, Projection
from jasr.methods.fmllr.transforms import Fmllr
from jasr.runs.reading import read_training_data


@pytest.fixture(scope="module")
def model(trained):
    return jasr.load(trained).model


@pytest.fixture(scope="module")
def sentences(model, small_config):
    """Of 1 to 6 utterances each, and one that is too short for its words."""
    speech = model.features(read_training_data(small_config()).train)
    runs = [speech.take(range(6 * size, 7 * size)) for size in range(1, 7)]
    said = [Utterance(str(len(run)), "", sum((one.words for one in run.utterances), ())) for run in runs]
    frames = [np.concatenate(run.frames) for run in runs]
    return FeatureSet([*said, said[1]], [*frames, frames[1][:20]])


def assert_exact(model, speech):
    banded, exact = (Aligner().align(each, speech) for each in (model, model.replace(search=ExactSearch())))
    assert banded[-1] is exact[-1] is None
    for path, expected in zip(banded[:-1], exact):
        assert_array_equal(path.tied_states, expected.tied_states)
        assert_array_equal(path.entered, expected.entered)
        assert path.units == expected.units and path.score == pytest.approx(expected.score, abs=0.5)


@pytest.mark.parametrize("count", [0, 3])
def test_bands_find_the_exact_paths_under_speakers_transforms(model, sentences, count):
    rng, dim = np.random.default_rng(0), model.gmm.means.shape[-1]
    # Silence, whose few states are scored apart, and two large classes.
    classes = np.r_[0, 1 + np.arange(1, len(model.phones)) % 2]

    def transform():
        matrices = np.eye(dim) + 0.02 * rng.normal(size=(count, dim, dim))
        return Fmllr(classes, np.float32(matrices), np.float32(0.02 * rng.normal(size=(count, dim))))

    speech = sentences.with_transforms(
        [transform() if count and at else None for at in range(len(sentences))]
    )
    graphs = [each.graph for each in Aligner()._graphs_of(model, speech)]
    assert (
        len(graphs[5].emissions) > 256
        and None not in band_batches.BandSearch(model, speech, graphs).paths()[:-1]
    )
    assert_exact(model, speech)


def test_a_band_that_cannot_keep_up_is_tried_again_wider(model, sentences):
    """With five more pronunciations of each word, a few frames pass more states than the first band holds."""
    rng = np.random.default_rng(0)

    def others(entry):
        return (entry._replace(phones=tuple(rng.choice(model.phones[2:], 8))) for _ in range(5))

    model = model.replace(
        lexicon={word: (first, *others(first)) for word, (first, *_) in model.lexicon.items()}
    )
    speech = sentences.take([0, 6])
    graphs = [each.graph for each in Aligner()._graphs_of(model, speech)]
    ((_, narrow, _),) = band_batches.BandSearch(model, speech, graphs).searched(1, np.arange(1))
    assert narrow.score < Aligner().align(model, speech)[0].score - 1
    assert_exact(model, speech)


@pytest.mark.parametrize("room", [0, 1 << 40])
def test_shards_on_the_device_or_on_disk_give_each_utterances_own_results(room, monkeypatch):
    monkeypatch.setattr(shards, "CPU_BYTES", room)
    monkeypatch.setattr(shards, "USUAL_ROWS", 4096)
    rng = np.random.default_rng(0)
    frames = [np.float32(1000 + rng.normal(size=(length, 3))) for length in (1, 16, 3000, 17, 2000, 1100)]
    speech = FeatureSet([Utterance(str(at), "") for at in range(6)], frames).resident()
    assert len(placements_of(speech)) > 1
    assert_allclose(speech.variance, np.concatenate(frames).var(0, np.float64), rtol=1e-4)
    matrix = np.float32(rng.normal(size=(2, 15)))
    for at, projected in zip([5, 0, 3], Projection(matrix).apply(speech.take([5, 0, 3])).frames):
        assert_allclose(projected, np.float64(stack_frames(frames[at], 2)) @ matrix.T, atol=0.01)


def test_sums_on_the_device_keep_what_float32_would_lose():
    terms = np.float32([2**28, *[1] * 4000])
    assert float(sum_on_device(np.asarray, zip(terms))) == 2**28 + 4000 != float(terms.cumsum()[-1])


def test_a_transform_of_phones_is_read_as_an_affine_map_or_refused():
    class Scaled(PhoneTransform):
        part_name, power = "scaled", 1

        def __call__(self, features, length=None):
            return features[:, None] ** self.power * np.array([[2.0], [3.0]]) + 1

    transform = Scaled()
    assert_allclose(transform.affine_rows(2)[1], [[3, 0], [0, 3], [1, 1]])
    transform.power = 3
    with pytest.raises(jasr.InputError, match="affine"):
        transform.affine_rows(2)
