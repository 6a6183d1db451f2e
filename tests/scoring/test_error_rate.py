import functools
import re
import shutil
import subprocess

import numpy as np
import pytest

from jasr.errors import InputError
from jasr.scoring.edit_distance import aligned_pairs
from jasr.scoring.error_rate import count_errors, tokens


@functools.cache
def distance(a, b):
    """At sclite's costs."""
    if not a or not b:
        return 3 * (len(a) + len(b))
    return min(distance(a[1:], b) + 3, distance(a, b[1:]) + 3, distance(a[1:], b[1:]) + 4 * (a[0] != b[0]))


def test_counts_and_pairs_have_the_least_distance():
    random = np.random.default_rng(0)
    for _ in range(200):
        said, heard = (
            tuple(random.choice(["*", "<eps>", "0"], n).tolist()) for n in random.integers(7, size=2)
        )
        counts, pairs = count_errors({"u": said}, {"u": heard}), aligned_pairs(said, heard)
        assert counts.errors == sum(a != b for a, b in pairs)
        assert 3 * counts.errors + counts.substitutions == distance(said, heard)
        assert counts.insertions - counts.deletions == len(heard) - len(said)
        assert tuple(a for a, _ in pairs if a is not None) == said
        assert tuple(b for _, b in pairs if b is not None) == heard


def test_counts_equal_sclites(tmp_path):
    if not (shutil.which("sclite") or shutil.which("sctk")):
        pytest.skip("needs sclite, which Debian has in sctk")
    random = np.random.default_rng(0)
    sides = [
        {f"s_{key}": random.choice(list("abcd"), random.integers(12)).tolist() for key in range(2000)}
        for _ in "rh"
    ]
    for name, side in zip("rh", sides):
        (tmp_path / name).write_text("".join(f"{' '.join(words)} ({key})\n" for key, words in side.items()))
    command = ["sctk"] * (not shutil.which("sclite")) + [
        "sclite",
        "-r",
        "r",
        "trn",
        "-h",
        "h",
        "trn",
        "-i",
        "spu_id",
        "-o",
        "pralign",
        "stdout",
    ]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    theirs = re.findall(r"id: \((\w+)\)\nScores: \(#C #S #D #I\) \d+ (\d+ \d+ \d+)", output)
    counts = count_errors(*sides)
    rows = counts.counts[:, :3]
    assert dict(theirs) == {key: "{} {} {}".format(*row) for key, row in zip(counts.ids, rows)}


def test_ties_fall_as_in_sclite():
    counts = count_errors({"u": ["a", "b"]}, {"u": ["b", "c"]})
    assert counts.confusions == {("a", None): 1, (None, "c"): 1}


def test_missing_and_extra_utterances_warn_once_each(caplog):
    references = {"swap": ["a", "b"], "empty": [], "lost": ["a"], "gone": ["b"]}
    counts = count_errors(references, {"swap": ["a", "c"], "empty": ["x"], "extra": ["y"], "more": []})
    assert counts.ids == tuple(references)
    assert counts.counts[:, 0].tolist() == [1, 0, 0, 0]
    assert counts.counts[:, 2].tolist() == [0, 1, 0, 0]
    assert counts.counts[:, 1].tolist() == [0, 0, 1, 1]
    assert (counts.errors, counts.tokens, counts.rate) == (4, 4, 100)
    assert [message.split(": ")[1] for message in caplog.messages] == ["lost, gone", "extra, more"]


def test_units():
    assert tokens(["你好", "a\u3000b"], "char") == ["你", "好", "a", "b"]
    assert count_errors({"u": ["你好", "世界"]}, {"u": ["你", "好世间"]}, "char").rate == 25
    assert count_errors({}, {}).rate == 0
    with pytest.raises(InputError, match="word, phone, char"):
        tokens([], "letter")
