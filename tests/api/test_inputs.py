import pytest

import jasr


def test_error_rates_of_lists_and_mappings_ignore_case():
    said, heard = ["the cat sat", "Good morning", "yes"], ["THE hat sat down", "good MORNING", ""]
    listed = jasr.error_rate(said, heard)
    assert (listed.errors, listed.tokens, listed.rate) == (3, 6, 50)
    assert (listed.substitutions, listed.deletions, listed.insertions) == (1, 1, 1)
    assert listed.interval[0] < 50 < listed.interval[1]
    # By id, whatever the order; and a reference with no hypothesis is deleted.
    by_id = jasr.error_rate(dict(zip("abc", said)), {"b": heard[1].split(), "a": heard[0]})
    assert (by_id.errors, by_id.interval) == (3, listed.interval)
    assert jasr.error_rate(said, heard, match_case=True).errors == 6
    assert jasr.error_rate(["ab cd"], ["abed"], unit="char").rate == 25


@pytest.mark.parametrize(
    "references, hypotheses, message",
    [
        (["a", "b"], ["a"], "2 references and 1 hypotheses"),
        ({"u": "a"}, ["a"], "both be lists"),
        ({"u": "a"}, {"v": "a"}, "the first is v"),
        (["a"], [None], "the transcript 0 is None"),
    ],
)
def test_texts_that_do_not_pair_up_are_refused(references, hypotheses, message):
    with pytest.raises(jasr.InputError, match=message):
        jasr.error_rate(references, hypotheses)


def test_a_corpus_is_read_from_a_folder_files_or_utterances(tones):
    corpus = jasr.read_corpus(tones / "test")
    assert [utterance.speaker for utterance in corpus] == ["s10", "s10", "s11", "s11"]
    assert jasr.read_corpus(iter(corpus)) == corpus
    files = jasr.read_corpus([utterance.audio for utterance in corpus])
    assert [(file.id, file.words) for file in files] == [(utterance.id, None) for utterance in corpus]
    errors, _, summary = jasr.check_corpus(corpus, {"AB": "a b", "DB": "d b"})
    assert len(errors) == 1 and "the lexicon lacks CAD" in errors[0] and "4 utterances of 2" in summary
