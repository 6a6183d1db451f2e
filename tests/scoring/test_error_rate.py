import functools

import numpy as np
import pytest

from jasr.errors import InputError
from jasr.scoring.error_rate import aligned_pairs, count_errors, tokens


@functools.cache
def distance(a, b):
    if not a or not b:
        return len(a) + len(b)
    return min(distance(a[1:], b) + 1, distance(a, b[1:]) + 1, distance(a[1:], b[1:]) + (a[0] != b[0]))


def test_counts_and_pairs_have_the_least_distance():
    random = np.random.default_rng(0)
    for _ in range(200):
        said, heard = (
            tuple(random.choice(["*", "<eps>", "0"], n).tolist()) for n in random.integers(7, size=2)
        )
        counts, pairs = count_errors({"u": said}, {"u": heard}), aligned_pairs(said, heard)
        assert counts.errors == sum(a != b for a, b in pairs) == distance(said, heard)
        assert counts.insertions[0] - counts.deletions[0] == len(heard) - len(said)
        assert tuple(a for a, _ in pairs if a is not None) == said
        assert tuple(b for _, b in pairs if b is not None) == heard


def test_missing_and_extra_utterances_warn_once_each(caplog):
    references = {"swap": ["a", "b"], "empty": [], "lost": ["a"], "gone": ["b"]}
    counts = count_errors(references, {"swap": ["a", "c"], "empty": ["x"], "extra": ["y"], "more": []})
    assert counts.ids == tuple(references)
    assert counts.substitutions.tolist() == [1, 0, 0, 0]
    assert counts.insertions.tolist() == [0, 1, 0, 0]
    assert counts.deletions.tolist() == [0, 0, 1, 1]
    assert (counts.errors, counts.total_tokens, counts.rate) == (4, 4, 100)
    assert [message.split(": ")[1] for message in caplog.messages] == ["lost, gone", "extra, more"]


def test_units():
    assert tokens(["你好", "a\u3000b"], "char") == ["你", "好", "a", "b"]
    assert count_errors({"u": ["你好", "世界"]}, {"u": ["你", "好世间"]}, "char").rate == 25
    assert count_errors({}, {}).rate == 0
    with pytest.raises(InputError, match="word, phone, char"):
        tokens([], "letter")
