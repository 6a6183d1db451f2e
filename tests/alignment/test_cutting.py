"""Long recordings are cut between their words, with no model to start from."""

import itertools
import shutil

import jax
import numpy as np
import pytest
import soundfile

import jasr
from jasr import hmm
from jasr.alignment.cutting.chain import Chain, occupancy
from jasr.runs import pipeline
from jasr.runs.reading import read_training_data
from jasr.training import long_recordings as pieces
from jasr.training.long_recordings import cut_for_training
from tests.melodies import RATE, melody, random_words
from tests.tones import LEXICON, say, tones_config


def cut(utterances, **fields):
    config = jasr.get_config("custom")
    config.update_from_flattened_dict({"tuning.held_out": 0.0, **fields})
    data = read_training_data(config, utterances)
    return cut_for_training(data, data.front_end, 3), data


def kept_words(utterances, words, times):
    """Checks that each piece has exactly the words that are said in it, and counts them."""
    for piece in utterances:
        overlaps = np.minimum(times[:, 1], piece.end) - np.maximum(times[:, 0], piece.start)
        assert piece.words == tuple(itertools.compress(words, overlaps > 0.05))
        assert piece.end - piece.start < 13
    return sum(len(piece.words) for piece in utterances)


@pytest.fixture(scope="module")
def chapter():
    """With 20 s of quiet in it, which the features lack."""
    words = random_words(220, rng := np.random.default_rng(0))
    return words, *melody(words, rng, {90: 20.0})


def test_the_band_sums_what_the_whole_graph_does():
    rng, size, length = np.random.default_rng(0), 400, 700
    classes = np.array([0, 1, 2, *rng.integers(0, 5, size - 6), 3, 4, 0])
    chain = Chain(classes, np.log(rng.uniform(0.2, 0.6, (3, size)), dtype=np.float32))
    truth = np.arange(length) * size // length
    frames = (3 * np.eye(5)[classes[truth]] + rng.normal(size=(length, 5))).astype(np.float32)
    frames[[0, -1], 0] = 50
    counts = occupancy(chain, frames, np.eye(5, dtype=np.float32), frames[:, 0], truth, 256)
    sources = np.arange(size) - np.array([[1], [2]])
    arcs = np.maximum(sources, 0), np.where(sources < 0, -np.inf, chain.weights[1:])
    ends = np.where(np.eye(size)[[0, -1]], 0, -np.inf)
    graph = hmm.Graph(classes, chain.weights[0], *arcs, *ends)
    shares = np.asarray(jax.jit(hmm.forward_backward)(graph, frames).occupancy)
    np.testing.assert_allclose(counts.pauses, shares[:, 0], atol=2e-3)
    np.testing.assert_allclose(np.eye(5)[classes].T @ counts.sums, shares.T @ frames, atol=0.05)


def test_pieces_keep_the_recordings_clock_at_every_speed(chapter):
    words, samples, times = chapter
    padded = np.append(np.ones(3 * RATE), samples)
    segment = jasr.Utterance("long", padded, words, sample_rate=RATE, start=3.0)
    data, _ = cut([segment], **{"data.speeds": (1.0, 1.1)})
    originals, copies = (data.train.where(lambda said, at=at: said.speed == at) for at in (1.0, 1.1))
    assert kept_words(originals.utterances, words, times + 3) == len(words)
    assert [said.origin for said in copies.utterances] == [said.origin for said in originals.utterances]


def test_text_that_is_missing_or_was_not_said_spoils_no_other_piece(chapter):
    words, samples, times = chapter
    written = [*words[25:160], *random_words(20, np.random.default_rng(1)), *words[160:]]
    data, _ = cut([jasr.Utterance("long", samples, written, sample_rate=RATE)])
    clear = [said for said in data.train.utterances if said.start > times[30, 0]]
    # Words that were not said are squeezed in among their neighbours.
    clear = [said for said in clear if not said.start - 5 < times[160, 0] < said.end + 5]
    assert kept_words(clear, words, times) > 100
    assert min(said.start for said in data.train.utterances) > times[20, 0]


@pytest.mark.slow
def test_another_recordings_text_is_refused_or_left_out(chapter):
    words, samples, times = chapter
    wrong = jasr.Utterance("wrong", samples, random_words(220, np.random.default_rng(2)), sample_rate=RATE)
    with pytest.raises(jasr.InputError, match=r"the text of wrong was not found.*Check that"):
        cut([wrong])
    with pytest.warns(UserWarning, match="training leaves out wrong"):
        data, _ = cut([jasr.Utterance("right", samples, words, sample_rate=RATE), wrong])
    assert kept_words(data.train.utterances, words, times) == len(words)


def test_sentences_stay_whole_and_cuts_are_made_once(chapter, monkeypatch):
    words, samples, times = chapter
    count = np.searchsorted(times[:, 1], 35)
    sentence = jasr.Utterance("short", samples, words[:count], sample_rate=RATE, end=times[count - 1, 1])
    after, before = cut([sentence])
    assert after is before
    corpus = [jasr.Utterance("long", samples, words, sample_rate=RATE), sentence]
    first, _ = cut(corpus)
    assert first.train.utterances[0] == sentence and len(first.train) > 8
    monkeypatch.setattr(pieces, "RoughAligner", None)
    assert cut(corpus)[0].train.utterances == first.train.utterances


def test_stored_features_are_cut_too(chapter, tmp_path):
    words, samples, times = chapter
    _, data = cut([jasr.Utterance("long", samples, words, sample_rate=RATE)], **{"features.pause": 0.0})
    np.save(tmp_path / "long.npy", frames := data.train.frames[0])
    speech = cut([jasr.Utterance("long", tmp_path / "long.npy", words)])[0].train
    assert kept_words(speech.utterances, words, times) == len(words)
    start = round(100 * speech.utterances[3].start)
    np.testing.assert_array_equal(speech.frames[3], frames[start : start + speech.lengths[3]])


@pytest.mark.slow
def test_a_workdir_that_was_trained_on_uncut_recordings_is_still_current(tones, tmp_path, monkeypatch):
    shutil.copytree(tones, folder := tmp_path / "tones")
    words = (rng := np.random.default_rng(0)).choice(list(LEXICON), 200)
    soundfile.write(folder / "train/s00/long.flac", say(words, rng), RATE)
    (folder / "train/s00/long.lab").write_text(" ".join(words))
    config = tones_config(folder, stages=("mono",))
    config.data.test, config.mono.tuning_frames = "", 0
    monkeypatch.setattr(pipeline, "cut_for_training", lambda data, *_: data)
    jasr.train(config, workdir=tmp_path / "exp")
    monkeypatch.setattr(pipeline, "cut_for_training", None)
    jasr.train(config, workdir=tmp_path / "exp")
    assert not (tmp_path / "exp/superseded").exists()
