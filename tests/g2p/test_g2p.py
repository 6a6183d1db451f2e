import itertools
import logging

import numpy as np
import pytest

from jasr import InputError
from jasr.g2p import alignment, guess_pronunciations, train_g2p
from jasr.g2p.guessing import unseen_letters
from jasr.language import read_lexicon

# A planted spelling: two letters for one phone, one for two, a silent one, and one that depends on the next.
SYLLABLES = {"sha": "SH AA", "xo": "K S OW", "ca": "K AA", "ci": "S IY", "ti": "T IY", "so": "S OW"}
SYLLABLES |= {"kno": "N OW", "na": "N AA"}
WORDS = {
    "".join(parts): " ".join(map(SYLLABLES.get, parts)) for parts in itertools.product(SYLLABLES, repeat=3)
}
SHUFFLED = np.random.default_rng(0).permutation(list(WORDS)).tolist()


@pytest.fixture(scope="module")
def model():
    return train_g2p({word: WORDS[word] for word in SHUFFLED[:100]})


def best(model, word):
    return " ".join(guess_pronunciations(model, [word])[word][0].phones)


def test_a_hundred_entries_teach_a_planted_spelling(model):
    guesses = guess_pronunciations(model, SHUFFLED[100:], 3)
    assert {word: " ".join(said[0].phones) for word, said in guesses.items()} == {
        word: WORDS[word] for word in SHUFFLED[100:]
    }
    for shares in ([guess.probability for guess in said] for said in guesses.values()):
        assert shares == sorted(shares, reverse=True) and 0.5 < sum(shares) <= 1 + 1e-9


def test_case_and_apostrophes_do_not_matter(model):
    assert {best(model, word) for word in ("SHAXO", "Sha'xo", "sha’xo")} == {"SH AA K S OW"}


def test_unseen_letters_are_named_and_no_guess_is_empty(model, caplog):
    assert unseen_letters(model, ["ßaé", "[laugh]", "猫"]) == ["e", "\u0301", "猫"]
    with caplog.at_level(logging.WARNING, "jasr"):
        guess_pronunciations(model, ["na猫", "na"])
    assert "猫 (U+732B)" in caplog.text
    assert best(model, "na猫") == "N AA"
    assert {best(model, word) for word in ("猫", "'", "[cash]")} == {"<garbage>"}
    assert all(best(model, letter) for letter in "hk")


def test_a_word_of_the_lexicon_keeps_its_entry(model, tmp_path):
    (tmp_path / "lexicon").write_text("naso Z\n")
    guesses = guess_pronunciations(model, ["NASO", "sona"], 1, read_lexicon(tmp_path / "lexicon"))
    assert [said[0].phones for said in guesses.values()] == [("Z",), ("S", "OW", "N", "AA")]


def test_bad_arguments_are_refused(model):
    with pytest.raises(InputError, match="list of words"):
        guess_pronunciations(model, "naso")
    with pytest.raises(InputError, match="no words to learn"):
        train_g2p({"[noise]": "N"})


def test_expected_counts_and_best_ways_equal_enumeration():
    rng, (letters, spans, phones) = np.random.default_rng(0), (4, 3, 5)
    choices, probabilities = rng.integers(1, 12, (letters, spans, phones + 1, 1)), np.r_[0, rng.random(11)]
    for span in range(spans):
        choices[:, span, :span] = 0
    splits = [split for split in itertools.product(range(spans), repeat=letters) if sum(split) == phones]
    ways = np.array([choices[range(letters), split, np.cumsum(split), 0] for split in splits])
    weights = probabilities[ways].prod(1)
    expected = np.bincount(ways.ravel(), np.repeat(weights / weights.sum(), letters), 12)
    np.testing.assert_allclose(alignment._expected_counts(choices, probabilities), expected)
    assert alignment._best_graphones(choices, probabilities).tolist() == [ways[weights.argmax()].tolist()]


@pytest.mark.real_data
def test_held_out_words_of_cmudict(real_data):
    if not (path := real_data / "english/cmudict.dict").exists():
        pytest.skip("needs english/cmudict.dict under JASR_DATA")
    lexicon = read_lexicon(path, strip_stress=True)
    words = np.random.default_rng(0).permutation(sorted(lexicon)).tolist()
    held_out, model = words[:3000], train_g2p({word: lexicon[word] for word in words[len(words) // 10 :]})
    guesses = guess_pronunciations(model, held_out)
    assert np.mean([guesses[word][0].phones not in dict(lexicon[word]) for word in held_out]) <= 0.28
