import pytest
from scipy.stats import binom

from jasr.errors import InputError
from jasr.scoring import ErrorRate
from jasr.scoring.error_rate import count_errors

interval, paired_interval = ErrorRate.interval.fget, ErrorRate.paired_interval


def counts(wrong, order=range(500), words=1):
    references = {f"u{index}": ["a"] * words for index in order}
    return count_errors(references, {f"u{index}": ["b" if index < wrong else "a"] * words for index in order})


@pytest.mark.parametrize("words", [1, 5])
def test_utterances_are_the_binomial_trials(words):
    expected = [bound / 5 for bound in binom.interval(0.95, 500, 0.2)]
    assert interval(counts(100, words=words)) == pytest.approx(expected, abs=0.41)


def test_is_seeded_and_ignores_order():
    assert interval(counts(100)) == interval(counts(100, range(499, -1, -1)))


def test_pairing_cancels_shared_errors():
    expected = [bound / 5 for bound in binom.interval(0.95, 500, 0.02)]
    assert paired_interval(counts(110), counts(100, range(499, -1, -1))) == pytest.approx(expected, abs=0.21)
    with pytest.raises(InputError, match="same utterances"):
        paired_interval(counts(1), counts(1, range(1, 501)))


def test_no_tokens():
    nothing = count_errors({}, {})
    assert interval(nothing) == paired_interval(nothing, nothing) == (0, 0)
    inserted = count_errors({"u": [], "v": []}, {"u": ["a"], "v": ["a"]})
    assert interval(inserted) == (inserted.rate, inserted.rate)
