"""A model's topology goes wherever a topology does, and gives the recogniser's own results."""

import jax
import numpy as np
import pytest

import jasr
from jasr import graphs, hmm


@pytest.fixture(scope="module")
def case(tones, tones_workdir):
    recognizer, utterance = jasr.load(tones_workdir / "tri"), jasr.read_corpus(tones / "test")[0]
    return recognizer, utterance, np.asarray(recognizer.scores(recognizer.features(utterance)))


def test_both_searches_run_inside_jit(case):
    (recognizer, utterance, scores), model = case, case[0].model
    decoder = graphs.ngram_graph(model.word_lm, model.topology, model.lexicon, **model.word_weights._asdict())
    exact = decoder.read(jax.jit(hmm.viterbi)(decoder.graph, scores), frame_seconds=0.01)
    found = jax.jit(lambda *both: hmm.beam_search(*both, max_active=256))(decoder.beam_graph, scores)
    pruned = decoder.read(found, frame_seconds=0.01)
    assert " ".join(span.label for span in exact.words) == recognizer.transcribe(utterance) != ""
    assert exact[1:] == pruned[1:] and exact.score == pytest.approx(pruned.score, rel=1e-4)


def test_a_transcript_has_the_paths_of_the_aligners_graph(case):
    (recognizer, utterance, scores), model = case, case[0].model
    built = graphs.transcript_graph(utterance.words, model.topology, model.lexicon)
    expected = float(hmm.forward(recognizer.transcript_graph(utterance.words), scores))
    assert float(hmm.forward(built.graph, scores)) == pytest.approx(expected, rel=1e-5)
    phones = [span.label for span in built.best_path(scores, frame_seconds=0.01).phones]
    assert phones == [phone for word in utterance.words for phone in model.lexicon[word][0].phones]
