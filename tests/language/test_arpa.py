import gzip
import math

import pytest

from jasr.errors import InputError
from jasr.language.ngrams.arpa import format_arpa, read_arpa
from jasr.language.ngrams.fitting import fitted_to, predicted_words

ARPA = r"""The data begin at \data\
\data\
ngram 1=nr
\end\
\data\
ngram  1=     3
ngram 2 = 1
ngram 3=0

\1-grams:
-99	<s>	-0.5
-1	</s>
-2 42 -1

\2-grams:
-0.25 <s> 42
\3-grams:
\end\
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "lm.arpa").write_text(text, encoding="utf-8")
        return read_arpa(tmp_path / "lm.arpa")

    return read


def test_weights_become_natural_logs(read):
    model = read(ARPA)
    assert (model.order, model.vocabulary) == (2, ["42"])
    assert math.exp(model.sentence_log_probability(["42", "42"])) == pytest.approx(10 ** (-0.25 - 3 - 2))


@pytest.mark.parametrize("text", [ARPA, ARPA.replace("2 = 1", "2=0").replace("-0.25 <s> 42", "")])
def test_formatting_round_trips(read, text):
    model = read(text)
    assert model.backoffs
    assert read(format_arpa(model)) == model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ARPA[: ARPA.index("<s> 42")], "lm.arpa:16: the file stops"),
        (ARPA.replace("2 = 1", "2=5"), ":7: the header promises 5 2-grams, but there are 1"),
        (ARPA.replace("ngram 3=0", ""), ":17: the header has no"),
        (ARPA.replace("3=0", "3=none"), ":8: expected"),
        (ARPA.replace("-0.25", "-0,25"), ":16: .* not a 2-gram"),
        (ARPA.replace("-0.25", "nan"), ":16: .* not a 2-gram"),
        (ARPA.replace("-0.25", "0.25"), ":16: .* not a 2-gram"),
        (ARPA.replace("<s> 42", "42"), ":16: .* not a 2-gram"),
        (ARPA.replace("</s>", "42"), ":13: `42` is listed twice"),
        (ARPA.replace("</s>", "end"), "no unigram </s>"),
        (ARPA.replace("2 = 1", "2=900000000"), ":7: the model has over 30,000,000 n-grams"),
        ("", "ARPA text format"),
    ],
)
def test_damage_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_gzip_no_blank_lines_and_words_that_the_lexicon_lacks_or_cases_otherwise(tmp_path, caplog):
    text = "\\data\\\r\nngram 1=3\r\nngram 2=1\r\n\\1-grams:\r\n-1 </s>\r\n-1 go\r\n-1 x\r\n"
    text += "\\2-grams:\r\n-.5 go go\r\n\\end\\"
    (tmp_path / "lm.gz").write_bytes(gzip.compress(text.encode()))
    model = fitted_to(read_arpa(tmp_path / "lm.gz"), {"GO"}, "lm.gz")
    assert math.exp(model.sentence_log_probability(["GO", "GO"])) == pytest.approx(10**-2.5)
    assert "lacks 1 word of lm.gz, left out: x" in caplog.text


@pytest.mark.real_data
def test_real_models(real_data):
    flat = read_arpa(real_data / "an4/etc/an4.lm")
    assert math.exp(-flat.log_probability(["A"], "B")) == pytest.approx(106, rel=1e-3)
    bigram = read_arpa(real_data / "speechocean762/bigram.arpa")
    total = sum(math.exp(bigram.log_probability(["THE"], word)) for word in [*bigram.vocabulary, "</s>"])
    assert total == pytest.approx(1, abs=1e-3)


def arpa_of(*words):
    """Each word is less likely than the one before, and more likely after <s> than elsewhere."""
    unigrams = "".join(f"-{rank}\t{word}\t-0.5 \n" for rank, word in enumerate(words, 1))
    bigrams = "".join(f"-0.{rank}\t<s> {word}\n" for rank, word in enumerate(words, 1))
    header = f"\\data\\ \nngram 1={len(words) + 2} \nngram 2={len(words)}\n\\1-grams: \n0\t<s>\n-1\t</s>\n"
    return f"{header}{unigrams}\\2-grams:\n{bigrams}\\end\\ \n"


@pytest.mark.parametrize(
    "words",
    [
        ("quoi\u00a0?", "\u00a0", "a\u3000", "a", "\u2028", "b\x85", "b\x1c2", "c\x0b"),
        ("cafe\u0301", "café", "\u212b", "Å"),
        ("\ufeffthe", "the", "\ufeff"),
        ("\\end\\", "\\data\\", "\\2-grams:", "ngram", "-1.5", "#"),
    ],
)
def test_words_are_told_apart_by_their_bytes(read, words):
    model = read(arpa_of(*words))
    assert model.vocabulary == sorted(words)
    for rank, word in enumerate(words, 1):
        assert model.log_probability([], word) == pytest.approx(-rank * math.log(10))
        assert model.log_probability(["<s>"], word) == pytest.approx(-rank / 10 * math.log(10))
    assert read(format_arpa(model)) == model


def test_the_usual_unicode_form_is_the_one_that_meets_the_lexicon(read):
    assert read(arpa_of("cafe\u0301", "\ufeffx")) == read(arpa_of("café", "x"))
    both = read(arpa_of("cafe\u0301", "café", "a\u00a0b"))
    assert fitted_to(both, {"CAFÉ"}, "lm").log_probability([], "CAFÉ") == pytest.approx(-2 * math.log(10))
    assert predicted_words(both) == ["café"]


def test_unigrams_alone(read):
    model = read("\n\\data\\\nngram  1=  3\n\n\n\\1-grams:\n-99\t<s>\t-1\n-1\t</s>\n-2\ta\t-1\n\\end\\\n")
    assert model.sentence_log_probability(["a", "a"]) == pytest.approx(-5 * math.log(10))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"mmap lm http://kheafield.com/code format version 5\n\0", "binary model. Give the ARPA file"),
        (b"SRILM_BINARY_NGRAM_002\n\xff", "binary model"),
        (b"blmt 3 10 20 30\n\xff", "binary model"),
        (b"Trie Language Model\x03\xff", "binary model"),
        (b"\x11\0\0\0Darpa Trigram LM\0", "binary model"),
        (b"iARPA\n\n", "IRSTLM's iARPA .* `compile-lm"),
        (b"qARPA 2 256 256\n", "IRSTLM's qARPA"),
    ],
)
def test_other_forms_of_a_model_are_named(tmp_path, start, message):
    (tmp_path / "lm").write_bytes(start + arpa_of("a").encode())
    with pytest.raises(InputError, match=message):
        read_arpa(tmp_path / "lm")
