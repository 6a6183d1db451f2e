import math

import pytest

from jasr.language.ngrams.model import NgramModel

MODEL = NgramModel(
    {("<s>",): -99, ("</s>",): -1, ("b",): -2, ("a",): -3, ("a", "b"): -0.5, ("<s>", "a", "b"): -0.25},
    {("<s>",): -0.1, ("a",): -0.02, ("<s>", "a"): -0.004},
)


def test_order_and_vocabulary():
    assert (MODEL.order, MODEL.vocabulary) == (3, ["a", "b"])


@pytest.mark.parametrize(
    ("history", "word", "expected"),
    [
        ("<s> a", "b", -0.25),
        ("b b <s> a", "b", -0.25),
        ("b a", "b", -0.5),
        ("<s> a", "a", -3.024),
        ("new", "a", -3),
        ("", "b", -2),
        ("a", "new", -math.inf),
    ],
)
def test_backing_off(history, word, expected):
    assert MODEL.log_probability(history.split(), word) == pytest.approx(expected)


def test_sentences():
    assert MODEL.sentence_log_probability(["a", "b"]) == pytest.approx(-3.1 - 0.25 - 1)
