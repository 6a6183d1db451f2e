import math

import numpy as np
import pytest

from jasr.files.text import read_table
from jasr.language.ngrams.arpa import read_arpa
from jasr.language.ngrams.bigram import estimate_bigram
from tests.oracles import perplexity


def zipf_text():
    random = np.random.default_rng(0)
    return [[f"w{rank % 150}" for rank in random.zipf(1.4, 5)] for _ in range(120)]


@pytest.mark.parametrize("vocabulary", [[], ["a", "unseen", "<s>", "</s>"]])
@pytest.mark.parametrize("text", [[], [[]], [["a"]], [["a", "b"]] * 50, [["<s>", "a", "</s>"]], zipf_text()])
def test_every_history_has_a_distribution_over_every_word(text, vocabulary):
    model = estimate_bigram(iter(text), iter(vocabulary))
    assert set(model.vocabulary) == set(vocabulary).union(*text) - {"<s>", "</s>"}
    words = [*model.vocabulary, "</s>"]
    unigrams = np.array([model.log_probability([], word) for word in words])
    assert np.isfinite(unigrams).all()
    for history in ["<s>", *model.vocabulary]:
        weights = np.array([model.log_probability([history], word) for word in words])
        assert np.exp(weights).sum() == pytest.approx(1)
        assert (weights >= model.backoffs.get((history,), 0) + unigrams).all()


def test_a_case_worked_by_hand():
    # The discounts fall back to 0.5 and 1. Of four kinds of bigram, one ends in b: P(b) = 0.5/4 + (2/4)/3.
    model = estimate_bigram([["a", "b"], ["a", "b"], ["a"]])
    assert math.exp(model.log_probability([], "b")) == pytest.approx(7 / 24)
    assert math.exp(model.log_probability(["a"], "b")) == pytest.approx(1 / 3 + 1.5 / 3 * 7 / 24)


def test_discounts_follow_the_counts_of_counts():
    # Counts 1 to 4 occur 8, 4, 2 and 2 times: Y = 1/2, and the discounts are 0.5, 1.25 and 1.
    text = [[word] for word in "abcd" + "ef" * 2 + "g" * 3 + "h" * 4]
    backoffs = estimate_bigram(text).backoffs
    assert [math.exp(backoffs[word,]) for word in "aegh"] == pytest.approx([0.5, 1.25 / 2, 1 / 3, 1 / 4])


def test_an_unseen_word_outranks_no_seen_one():
    model = estimate_bigram(zipf_text(), ["unseen"])
    assert model.log_probability([], "unseen") == min(model.log_probability([], w) for w in model.vocabulary)


@pytest.mark.real_data
def test_is_as_good_as_the_corpus_bigram(real_data):
    corpus = real_data / "speechocean762"
    train, test = (
        [s.split() for s in read_table(corpus / split / "text").values()] for split in ("train", "test")
    )
    peer = read_arpa(corpus / "bigram.arpa")
    assert perplexity(estimate_bigram(train, peer.vocabulary), test) < 1.02 * perplexity(peer, test)
