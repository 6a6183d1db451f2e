"""Features and scores stay on the device, and a batch gathers them from wherever they lie."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jasr
from jasr.alignment import Aligner
from jasr.alignment.boundaries import posterior_bounds
from jasr.alignment.confidence import phone_posteriors
from jasr.data import FeatureSet, Utterance, array_store, shards
from jasr.decoding import BeamSearch, ExactSearch, decode
from jasr.frontend import read_cepstra
from jasr.methods.fmllr.transforms import Fmllr
from jasr.methods.mpe import DiscriminativeTrainer, Settings
from jasr.models import GaussianScorer
from jasr.models.scoring import ModelScores, utterance_scorer
from jasr.runtime import kernels


@pytest.fixture(scope="module")
def case(tones, tones_workdir):
    model = jasr.load(tones_workdir).model
    speech = model.features(read_cepstra(jasr.read_corpus(tones / "test"), model.front_end.analysis))
    dim, classes = model.gmm.means.shape[-1], np.int32(np.arange(len(model.phones)) > 0)
    transform = Fmllr(classes, np.float32([np.eye(dim), 1.01 * np.eye(dim)]), np.zeros((2, dim), np.float32))
    return model, speech.with_transforms([transform, None] * 2)


@pytest.fixture
def plug_in(case, monkeypatch):
    """A scorer that is not known to be Gaussian, and so is called on whole utterances."""
    monkeypatch.setattr(jasr.runtime.registry, "_parts", dict(jasr.runtime.registry._parts))

    @jasr.register("opaque")
    class Opaque(jasr.Scorer):
        inner: jasr.Scorer

        def __call__(self, features, length=None):
            return self.inner(features, length)

    return case[0].replace(scorer=Opaque(case[0].scorer))


@pytest.fixture
def leaks(case, monkeypatch):
    """Lists the features that are read from a shard, and the features or scores that are fetched or uploaded.

    A CPU ignores `jax.transfer_guard`, since its arrays are in the host's memory anyway.
    """
    (states, _, dim), found, fetch, read = case[0].gmm.means.shape, [], jax.device_get, shards.Shard.read

    def note(tree, kind):
        for leaf in jax.tree.leaves(tree):
            is_float = isinstance(leaf, kind) and leaf.dtype == np.float32 and leaf.ndim > 1
            # Frames come in chunks of 64 or more, and so do the columns of an alignment.
            # An accelerator's batch is as large, so those columns count only with axes for both batch and time.
            widths = (dim, states, 128) if np.ndim(leaf) > 2 else (dim, states)
            if is_float and max(leaf.shape[:-1]) >= 64 and leaf.shape[-1] in widths:
                found.append(leaf.shape)

    def observe(function, *arguments, **keywords):
        if function is not jax.device_put:
            note(arguments, np.ndarray)
        return function(*arguments, **keywords)

    monkeypatch.setattr(
        shards.Shard, "read", lambda shard, part: found.append(part.shape) or read(shard, part)
    )
    monkeypatch.setattr(jax, "device_get", lambda tree: note(tree, jax.Array) or fetch(tree))
    monkeypatch.setattr(kernels, "_observer", observe)
    return found


@pytest.mark.parametrize("kind", ["gaussians", "plug-in"])
def test_decoding_and_alignment_fetch_no_features_or_scores(kind, case, plug_in, leaks):
    model, speech = plug_in if kind == "plug-in" else case[0], case[1]
    said = [utterance.words for utterance in speech.utterances]
    with jax.transfer_guard_device_to_host("disallow"):
        for search in (None, BeamSearch(max_active=64), ExactSearch()):
            assert [path.words for path in decode(model.replace(search=search), speech)] == said
            paths = Aligner().align(model.replace(search=search), speech)
        assert np.concatenate(phone_posteriors(model, speech, paths)).mean() > 0.8
        assert len(posterior_bounds(model, speech, paths)) == 4
    assert not leaks


def test_nor_do_exact_lists(case, leaks):
    lists = list(ExactSearch().lists(*case, 3))
    assert [entries[0].hypothesis.words for entries in lists] == [said.words for said in case[1].utterances]
    assert not leaks


def test_nor_does_mpe(case, leaks):
    trained = DiscriminativeTrainer(*case, Aligner(), Settings(iterations=1)).train()
    assert np.isfinite(trained.gmm.means).all() and not leaks


def test_the_watch_sees_each_kind_of_leak(case, leaks):
    model, speech = case
    scores = ModelScores(model, speech)
    on_host = dataclasses.replace(speech, frames=[np.ones((70, model.gmm.means.shape[-1]), np.float32)] * 4)
    for leak in (
        lambda: speech.frames[0],
        lambda: scores.matrices([0], [np.arange(3)]),
        lambda: decode(model, on_host),
    ):
        leaks.clear()
        leak()
        assert leaks


def test_speakers_with_their_own_gaussians_share_a_batch(case):
    model, speech = case
    moved = GaussianScorer(model.gmm._replace(means=model.gmm.means + 0.1))
    model = model.replace(speaker_scorers={speech.utterances[0].speaker: moved})
    batch = ModelScores(model, speech).batch(range(4))
    for index, scores in enumerate(batch.fetched(batch.read)):
        assert_allclose(
            scores, utterance_scorer(model, speech, index)(speech.frames[index]), rtol=1e-4, atol=1e-2
        )


def test_a_batch_gathers_from_shards_files_and_arrays(monkeypatch):
    monkeypatch.setattr(array_store, "MEMORY_BYTES", 0)
    arrays = [np.float32(np.random.default_rng(size).normal(size=(size, 3))) for size in (40, 9, 70, 33, 1)]
    sets = [FeatureSet([Utterance(str(at), "")], [array]) for at, array in enumerate(arrays)]
    on_disk = sets[2].with_frames(array_store.store_arrays(arrays[2:3]))
    speech = sets[0].resident() + sets[1] + on_disk + sets[3].resident() + sets[4]
    spans = [(3, 5, 30), (2, 61, 99), (0, 17, 40), (1, 2, 2), (4, 0, 1), (0, 1, 18)]
    expected, cut = [arrays[at][start:end] for at, start, end in spans], speech.cut(spans)
    rows = shards.Batch(cut.frames.items).rows(np.arange(6)[:, None], np.arange(30), pads_with_zeros=True)
    for gathered, read, placed, frames in zip(np.asarray(rows), cut.frames, cut.resident().frames, expected):
        assert_array_equal(gathered, np.pad(frames, ((0, 30 - len(frames)), (0, 0))))
        assert_array_equal(read, frames)
        assert_array_equal(placed, frames)
