import pytest

from jasr import Utterance
from jasr.files.timed.markup import spoken_tokens
from jasr.language.spelling import Speller
from jasr.runs.corpus_list import graphemes_for

MARKED = [
    "<s> it's twenty seven </s>",
    "<S>it's twenty <sil> seven</S>",
    "<i>it's twenty</i> <b>s</b>even",
    '<font color="#ff0000" face="A B">it\'s</font> twenty<br/>seven<br />',
    "<v Ann Lee>it's <00:00:01.500><c.loud>twenty</c> seven",
    "{\\an8}>> it's {\\i1}twenty{\\i0} seven <!-- a note -->",
    '<speak>it&#39;s <break time="1s"/> <emphasis>twenty</emphasis>&nbsp;seven</speak>',
    "&lt;i&gt;it&rsquo;s twenty&lt;/i&gt; seven <PERIOD>",
    "<|0.00|> it's twenty seven<|2.00|>",
    "\u202ait's\u202c \u2066twen\u00adty\u2069 se\u2060ven\ufe0f",
    "\ufeffit's \u200d twen\u200cty \u200b \u00ad \u3164 seven\x7f\u200e",
]


@pytest.mark.parametrize("text", [*MARKED, "it's twen\u200bty seven", "it's twenty\u200bseven"])
def test_only_what_is_said_is_left(text):
    assert Speller({"IT'S", "TWENTY", "SEVEN", "I", "S", "B"})(text.split()) == ("IT'S", "TWENTY", "SEVEN")


@pytest.mark.parametrize("text", MARKED)
def test_markup_makes_no_words_without_a_lexicon(text):
    assert list(graphemes_for([Utterance("u", "u.wav", text)], None)) == ["it's", "seven", "twenty"]


def test_sounds_and_what_the_lexicon_has_stay():
    speller = Speller({"<s>", "A", "PART", "APART", "X\u2060Y"})
    text = "<s> <i><laugh></i> <a cough> a\u200bpart X\u2060Y R&D; </s>"
    assert speller(text.split()) == ("<s>", "<LAUGH>", "<A_COUGH>", "A", "PART", "X\u2060Y", "R&D")


def test_joiners_stay_in_the_scripts_that_spell_with_them():
    word = "می\u200cروم"
    assert list(graphemes_for([Utterance("u", "u.wav", f"\u202b{word}\u202c")], None)) == [word]
    for lexicon in ([word], ["میروم"], ["می", "روم"]):
        assert Speller(lexicon)([f"{word}،"]) == tuple(lexicon)


@pytest.mark.parametrize(
    "text",
    ["<a is less than b if c = 2>", "<i think it is so> </i>", "<? what is it >", "<p. is one or two>"],
)
def test_words_after_a_stray_bracket_are_not_taken_for_markup(text):
    assert "is" in spoken_tokens(text.split())
