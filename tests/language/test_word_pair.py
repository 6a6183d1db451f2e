import math

from jasr.language.ngrams.word_pair import estimate_word_pairs


def test_seen_successors_are_equally_likely_and_no_others_are_possible():
    grammar = estimate_word_pairs([("a", "b")] * 9 + [("a", "c"), ("a",)], ["d"])
    assert [
        round(math.exp(grammar.log_probability(["a"], word)), 6) for word in ("b", "c", "</s>", "a", "d")
    ] == [0.333333] * 3 + [0, 0]
    assert grammar.sentence_log_probability(["a", "c"]) == -math.log(3)
