"""The beam search against enumeration and the exact search, and its limits."""

import dataclasses
import itertools
import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jasr.data import FeatureSet, Utterance
from jasr.decoding import BeamSearch, ExactSearch, beam, driver, search
from jasr.decoding.segments import decode
from jasr.errors import InputError
from jasr.features import CepstralOptions
from jasr.frontend import Analysis, FrontEnd
from jasr.hmm.beam.search import Beam
from jasr.language import NgramModel, Pronunciation, estimate_ngram
from jasr.models import Model, Weights
from jasr.models.scorers import GivenScores
from tests.decoding import test_exact_search as exact

PHONES = ("<sil>", "<garbage>", "x", "y", "z")
LEXICON = {
    word: tuple(
        Pronunciation(tuple(PHONES[at] for at in phones), math.exp(weight)) for _, phones, weight in units
    )
    for word, units in exact.WORDS.items()
}
WIDE = BeamSearch(beam=200.0, max_active=1024, lattice_beam=30.0)


def random_ngram(rng, order):
    return estimate_ngram(
        [rng.choice(list(LEXICON), rng.integers(1, 5)).tolist() for _ in range(8)], order, LEXICON
    )


def model_of(tree, loops, lm, cross_word=True):
    front_end, weights = (
        FrontEnd(Analysis("mfcc", CepstralOptions()), ()),
        Weights(exact.LM_WEIGHT, exact.PENALTY),
    )
    parts = (
        front_end,
        PHONES,
        tree,
        GivenScores(),
        loops,
        cross_word,
        exact.PAUSE_PROBABILITY,
        weights,
        weights,
    )
    return Model(*parts, LEXICON, lm, lm)


def speech_of(scores):
    return FeatureSet([Utterance(str(index), "none.wav") for index in range(len(scores))], list(scores))


@pytest.mark.parametrize(
    ("seed", "states_per_phone", "order", "cross_word"), [(0, 1, 4, True), (1, 3, 3, True), (2, 2, 1, False)]
)
def test_the_best_sentences_equal_enumeration(seed, states_per_phone, order, cross_word):
    frames = 4 * states_per_phone + 1
    rng, tree, loops, scores = exact.case(seed, states_per_phone, frames)
    model, candidates = model_of(tree, loops, random_ngram(rng, order), cross_word), {}
    for units in filter(None, exact.unit_sequences(frames // states_per_phone)):
        words = tuple(unit.word for unit in units if unit.word)
        language = model.word_lm.sentence_log_probability(words) + exact.pronunciation_and_pause_weight(
            units, False
        )
        weight = exact.LM_WEIGHT * (language - exact.PENALTY * len(words))
        candidates[units] = words, list(exact.tied_states(tree, units, cross_word)), weight
    found = 0
    for matrix, entries in zip(scores[:3], WIDE.lists(model, speech_of(scores[:3]), 5)):
        best = {}
        for words, states, weight in candidates.values():
            best[words] = max(
                best.get(words, -np.inf), weight + max(exact.duration_scores(states, matrix, loops))
            )
        assert entries[0].hypothesis.score == pytest.approx(max(best.values()), abs=1e-3)
        assert len({entry.hypothesis.words for entry in entries}) == 5
        for entry in entries:
            path = entry.hypothesis
            assert path.score == pytest.approx(entry.total(model.word_weights)) and not path.is_partial
            # A lattice may lack a sentence's best times, but each of its paths is a true one.
            assert path.score <= best[path.words] + 1e-3
            assert path.tied_states[path.entered].tolist() == list(
                exact.tied_states(tree, path.units, cross_word)
            )
            emitted = matrix[np.arange(frames), path.tied_states].sum() + path.transition_score(loops)
            assert entry.acoustic == pytest.approx(emitted, abs=1e-3)
        # Paths that merge inside a phone leave no record, so a runner-up may be missing.
        found += len(set(sorted(best, key=best.get)[-5:]) & {entry.hypothesis.words for entry in entries})
    assert found >= 10


@pytest.fixture(scope="module")
def long_case():
    rng, tree, loops, scores = exact.case(5, 3, 200)
    return model_of(tree, loops, random_ngram(rng, 2)), speech_of(
        [*scores[:2], scores[2, :61], scores[3, :2]]
    )


def test_a_wide_beam_agrees_with_the_exact_search_under_several_weights(long_case):
    settings = [long_case[0].word_weights, Weights(1.4, 0.0)]
    for pruned, whole in zip(*(way.decoder(*long_case, "word")(settings) for way in (WIDE, ExactSearch()))):
        assert pruned[-1] is whole[-1] is None
        for ours, theirs in zip(pruned[:-1], whole):
            assert ours.score == pytest.approx(theirs.score, abs=5e-3)
            assert_array_equal(ours.tied_states, theirs.tied_states)
            assert_array_equal(ours.entered, theirs.entered)


def test_a_beam_with_too_few_slots_still_gives_true_paths_near_the_best(long_case):
    model, speech = long_case
    narrow = decode(model.replace(search=dataclasses.replace(WIDE, max_active=64)), speech)
    for ours, theirs in zip(narrow[:-1], decode(model, speech)):
        assert theirs.score - 0.1 * len(ours.entered) < ours.score <= theirs.score + 5e-3
        assert ours.tied_states[ours.entered].tolist() == list(
            exact.tied_states(model.tree, ours.units, True)
        )


def test_speech_that_stops_inside_a_word_gives_a_partial_path(long_case):
    model, units = long_case[0], (exact.WORDS["a"][0], exact.WORDS["c"][0])
    states = np.repeat(list(exact.tied_states(model.tree, units, True)), 2)
    scores = np.where(states[:, None] == np.arange(model.tree.size), 0, -1e4).astype(np.float32)
    whole, cut = decode(model.replace(search=WIDE), speech_of([scores, scores[:-8]]))
    assert (whole.words, whole.is_partial, cut.words[0], cut.is_partial) == (("a", "c"), False, "a", True)
    assert len(cut.tied_states) == len(scores) - 8


def test_a_bigram_under_its_back_off_gets_its_own_score(long_case):
    model, speech = long_case
    unigrams = {(word,): -1.0 for word in (*LEXICON, "</s>")}
    lm = NgramModel(unigrams | {pair: -3.0 for pair in itertools.product("ab", "abc")}, {})
    ours, theirs = (
        decode(model.replace(word_lm=lm, search=way), speech.take([2]))[0] for way in (WIDE, None)
    )
    assert ours.score == pytest.approx(theirs.score, abs=5e-3)


def test_the_search_is_chosen_by_size_and_phones_are_always_exact(long_case, monkeypatch):
    model = long_case[0]
    assert type(search.search_of(model)) is ExactSearch
    monkeypatch.setattr(search, "_MOST_EXACT_PHONES", 10)
    assert type(search.search_of(model)) is BeamSearch
    assert type(search.search_of(model.replace(search=WIDE), "phone")) is ExactSearch
    with pytest.raises(InputError, match="max_active cannot be 3"):
        BeamSearch(max_active=3)


def test_the_beam_search_asked_for_phones_gives_phones(long_case):
    model = long_case[0].replace(phone_lm=estimate_ngram([["x", "y"], ["z"]], 2))
    speech = long_case[1].take(range(3))
    for ask in (
        lambda way: [entries[0].hypothesis for entries in way.lists(model, speech, 1, "phone")],
        lambda way: way.decoder(model, speech, "phone")([model.phone_weights])[0],
    ):
        heard, expected = ([path.words for path in ask(way)] for way in (WIDE, ExactSearch()))
        assert heard == expected and {*itertools.chain(*heard)} == {"x", "y", "z"}


def test_an_utterance_whose_times_would_overflow_is_refused(long_case):
    model = long_case[0]
    with pytest.raises(InputError, match="0 has 66,000 rows"):
        list(WIDE.lists(model, speech_of([np.zeros((66_000, model.tree.size), np.float32)]), 1))


@pytest.mark.parametrize("states_per_phone", [1, 3])
def test_an_accelerators_packed_batches_give_a_cpus_lists(states_per_phone, monkeypatch):
    rng, tree, loops, scores = exact.case(6, states_per_phone, 300)
    model = model_of(tree, loops, random_ngram(rng, 3))
    lengths = 300, 2, 59, 60, 61, 64, 123, 124, 7, 250, 190, 30
    speech = speech_of([scores[at % len(scores), -length:] for at, length in enumerate(lengths)])

    def lists():
        # Kernels are traced for the backend that JAX names.
        driver._kernel.cache_clear()
        found = BeamSearch(beam=20.0, max_active=128, lattice_beam=3.0).lists(model, speech, 3)
        return [[(entry.hypothesis.spans, pytest.approx(entry.acoustic)) for entry in each] for each in found]

    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "cpu")
        one_by_one = lists()
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(beam, "_READ_AT_ONCE", 5)
        packed = [[(spans, score.expected) for spans, score in each] for each in lists()]
        ((size, laid),) = beam._batches(Beam(20.0, 128, 3.0), np.array(lengths) // 64 + 1, tree.size)
    driver._kernel.cache_clear()
    assert size < len(laid) and packed == one_by_one and sum(map(len, packed)) > 20


def test_a_batch_is_as_large_as_the_free_memory_allows(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    recursion, counts = Beam(14.0, 6144, 6.0), np.random.default_rng(0).integers(3, 25, 3000)
    for gigabytes, expected in (60, 256), (12, 64), (0, 1):
        monkeypatch.setattr(beam, "free_bytes", lambda gigabytes=gigabytes: gigabytes << 30)
        batches = list(beam._batches(recursion, counts, 2000))
        assert batches[0][0] == expected * jax.local_device_count()
        assert sorted(np.concatenate([laid[:, 0] for _, laid in batches])) == list(range(3000))
        run = sum(size * (laid[:, 1] + counts[laid[:, 0]]).max() for size, laid in batches)
        assert run < 1.25 * counts.sum()
