"""Estimating n-grams and looking them up in arrays, against their definitions over dictionaries."""

import collections
import itertools
import math

import numpy as np
import pytest

from jasr import InputError
from jasr.data.digests import digest, language_digest
from jasr.language import NgramModel, estimate_ngram, format_arpa, read_arpa
from jasr.language.ngrams import arpa
from jasr.language.ngrams.model import arrays_of, from_trie, with_unigrams
from jasr.language.ngrams.trie import packed, unpacked

WORDS = ["b", "a", "é", 'say"', *(f"w{number}" for number in range(60))]


def text(count, seed=0):
    rng, shares = np.random.default_rng(seed), 1 / np.arange(1, len(WORDS) + 1) ** 1.5
    return [rng.choice(WORDS, rng.integers(1, 8), p=shares / shares.sum()).tolist() for _ in range(count)]


def chen_and_goodman(sentences, order, vocabulary):
    counts = collections.Counter()
    for marked, length in itertools.product((("<s>", *words, "</s>") for words in sentences), range(order)):
        counts.update(marked[end - length : end + 1] for end in range(max(length, 1), len(marked)))
    preceded = collections.Counter(ngram[1:] for ngram in counts)
    counts = {
        ngram: count if len(ngram) == order or ngram[0] == "<s>" else preceded[ngram]
        for ngram, count in counts.items()
    }
    discounts = {}
    for length in range(1, order + 1):
        n = collections.Counter(count for ngram, count in counts.items() if len(ngram) == length)
        y = n[1] / (n[1] + 2 * n[2])
        discounts[length] = [0, 1 - 2 * y * n[2] / n[1], 2 - 3 * y * n[3] / n[2], 3 - 4 * y * n[4] / n[3]]
        if min(discounts[length][1:]) <= 0:  # As KenLM's --discount_fallback has it.
            discounts[length] = [0, 0.5, 1, 1.5]

    def probability(history, word):
        lower = probability(history[1:], word) if history else 1 / len(vocabulary)
        after = {other: counts.get((*history, other), 0) for other in vocabulary}
        taken = {other: discounts[len(history) + 1][min(count, 3)] for other, count in after.items()}
        total = sum(after.values())
        return (after[word] - taken[word] + sum(taken.values()) * lower) / total if total else lower

    return probability


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_estimates_equal_the_formulas_and_sum_to_one(order):
    sentences, vocabulary = text(150), [*WORDS, "unsaid", "</s>"]
    model = estimate_ngram(sentences, order, vocabulary[:-1])
    reference = chen_and_goodman(sentences, order, vocabulary)
    assert model.order == order
    for words in text(4, 1) + sentences[:2]:
        marked = ("<s>", *words, "</s>")
        for end in range(1, len(marked)):
            expected = reference(marked[max(0, end - order + 1) : end], marked[end])
            assert model.log_probability(marked[:end], marked[end]) == pytest.approx(math.log(expected))
        assert sum(math.exp(model.log_probability(words, word)) for word in vocabulary) == pytest.approx(1)


def test_one_short_sentence_still_gives_a_distribution_and_none_is_refused():
    model = estimate_ngram(["a a"], 9)
    assert sum(
        math.exp(model.log_probability(["<s>", "a"], word)) for word in ("a", "</s>")
    ) == pytest.approx(1)
    with pytest.raises(InputError, match="no words"):
        estimate_ngram([[]])


@pytest.mark.parametrize("seed", range(4))
def test_a_pruned_model_backs_off_by_the_definition_even_where_histories_are_missing(seed):
    rng = np.random.default_rng(seed)
    ngrams = [ngram for length in range(1, 5) for ngram in itertools.product("abc", repeat=length)]
    probabilities = {ngram: -rng.random() for ngram in ngrams if len(ngram) == 1 or rng.random() < 0.4}
    backoffs = {ngram: rng.normal() for ngram in probabilities if len(ngram) < 4 and rng.random() < 0.7}

    def weight(ngram):
        if ngram in probabilities:
            return probabilities[ngram]
        return backoffs.get(ngram[:-1], 0) + weight(ngram[1:])

    words, trie = arrays_of(model := NgramModel(probabilities, backoffs))
    for each in (model, from_trie(words, unpacked(packed(trie))), with_unigrams(model, {"new": -9.0})):
        assert [each.log_probability(ngram[:-1], ngram[-1]) for ngram in ngrams] == pytest.approx(
            [*map(weight, ngrams)]
        )
    probabilities["new",] = -9.0
    assert (each.probabilities, each.backoffs) == (probabilities, backoffs)
    assert each.log_probability("abc", "new") == pytest.approx(weight((*"abc", "new")))


@pytest.mark.parametrize("order", [1, 3])
def test_the_digest_is_the_one_that_released_workdirs_hold(order, monkeypatch):
    monkeypatch.setattr("jasr.data.digests._NGRAMS_AT_ONCE", 37)
    model = estimate_ngram(text(50), order)
    tables = model.probabilities, model.backoffs
    rows = [sorted((ngram, round(weight, 4)) for ngram, weight in table.items()) for table in tables]
    assert language_digest(model) == digest(rows)


def test_a_cached_file_is_not_parsed_again_until_it_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(arpa, "_LEAST_CACHED_BYTES", 0)
    monkeypatch.setattr("jasr.files.cache._LEAST_BYTES", 0)
    (path := tmp_path / "lm").write_text(format_arpa(estimate_ngram(text(50))), encoding="utf-8")
    first = read_arpa(path)
    with monkeypatch.context() as patch:
        patch.setattr(arpa, "_Entries", None)
        assert read_arpa(path) == first
    path.write_text(path.read_text(encoding="utf-8").replace("w1", "v1"), encoding="utf-8")
    assert "v1" in read_arpa(path)


def test_scores_equal_kenlms(tmp_path):
    kenlm = pytest.importorskip("kenlm")
    (path := tmp_path / "lm").write_text(format_arpa(estimate_ngram(text(150), 4, WORDS)), encoding="utf-8")
    ours, theirs = read_arpa(path), kenlm.Model(str(path))
    for words in text(30, 1):
        expected = theirs.score(" ".join(words)) * math.log(10)
        assert ours.sentence_log_probability(words) == pytest.approx(expected, abs=1e-4)
