import pytest

from jasr.errors import InputError
from jasr.language.lexicon import (
    Pronunciation,
    format_lexicon,
    grapheme_lexicon,
    phones_of,
    read_lexicon,
    read_lexicon_in,
    unknown_words,
)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "words.dic").write_text(text, encoding="utf-8")
        return read_lexicon(tmp_path / "words.dic", **options)

    return read


def plain(*spellings):
    return tuple(Pronunciation(tuple(spelling.split())) for spelling in spellings)


def test_cmudict_variants_comments_and_stress(read):
    text = ";;; 0.7\n# AH0\n#my notes\nA  AH0\nA(2)  EY1 # a letter\nA(3) AH1\nA AH0\n#A EY1\n(1) AH0\n"
    assert read(text) == {"A": plain("AH0", "EY1", "AH1"), "#A": plain("EY1"), "(1)": plain("AH0")}
    assert read(text, strip_stress=True)["A"] == plain("AH", "EY")


def test_probabilities_are_decided_per_file(read):
    assert read("a 1 x\nb 0.25 y1\nb 5e-1 y2\n", strip_stress=True) == {
        "a": plain("x"),
        "b": (Pronunciation(("y",), 0.5),),
    }
    assert read("a 1 x\nb 1 y z\n") == {"a": plain("x"), "b": plain("y z")}
    assert read("a 1.0 0.2 1.1 0.9 x\n") == {"a": plain("x")}


def test_the_montreal_forced_aligner_mixes_its_forms(read):
    text = "a\t0.99\t0.1\t1\t1.03\tə\neux\t2 z\nb\t0.5\tb iː\n<unk>\tspn\n"
    expected = {
        "a": (Pronunciation(("ə",), 0.99),),
        "eux": plain("2 z"),
        "b": (Pronunciation(("b", "iː"), 0.5),),
    }
    assert read(text) == expected | {"<unk>": plain("spn")}


def test_htks_output_symbols_and_mixed_separators(read):
    assert read("a [a] x\ty\n[noise]\t[noise]\n") == {"a": plain("x y"), "[noise]": plain("[noise]")}


def test_phones_may_be_named_by_numbers(read):
    assert read("deux d 2\neux 2\noeufs 2 z\n", strip_stress=True)["oeufs"] == plain("2 z")
    assert read("a 1 12\nb 2 1\n", strip_stress=True) == {"a": plain("1 12"), "b": plain("2 1")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a x\n\nb\n", "words.dic:3: the word b has no phones"),
        ("a x\nb # x\n", ":2: the word b has no phones"),
        ("a 0.5 x\nb 0.5\n", ":2: the word b has no phones"),
        ("a 0.5 x\nb 1.5 y\n", ":2: .* 1.5 is not one"),
        ("a\t0.9\t0.1\t1.0\t1.0\n", ":1: the word a has no phones"),
        ("a\t0.5\tx\nb\tn/a\ty\n", ":2: .* n/a is not one"),
        ("a 0.5 x\nnew york 0.5 y\n", ":2: .* york is not one"),
        ("a\tx\n" * 9 + "new york\tn y\n", ":10: the word `new york` holds a space"),
        ("a 0,5 x\n", ":1: .* 0,5 is not one"),
        ("a -0.7 x\n", ":1: .* -0.7 is not one"),
        ('"a"\t"x y"\n', ":1: the fields are quoted"),
        ("word,phones\nab,x y\nb,y\n", ":1: a comma or semicolon follows each word"),
        ("ab; x y\nb; y\n", ":1: a comma or semicolon follows each word"),
        (";;; nothing\n", "holds no words"),
    ],
)
def test_bad_lines_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_formatting_round_trips(read):
    lexicon = grapheme_lexicon(["C#m", "#", "#tag", "f(2)", "1.5", "你好"])
    lexicon["eux"] = (Pronunciation(("2",), 1 / 3), Pronunciation(("1", "z"), 1e-7))
    assert read(format_lexicon(lexicon)) == lexicon


def test_graphemes_keep_marks_and_fold_case():
    lexicon = grapheme_lexicon(["Cafe\u0301", "हिंदी", "ΟΣ", "你好"])
    assert list(lexicon.values()) == [plain("c a f é"), plain("हिं दी"), plain("ο σ"), plain("你 好")]


def test_phones_and_unknown_words():
    lexicon = {"b": plain("z y", "x"), "a": plain("y")}
    assert phones_of(lexicon) == ["x", "y", "z"]
    assert unknown_words([["a", "A"], [], ["c", "A"]], lexicon) == {"A": 2, "c": 1}


@pytest.mark.real_data
def test_real_lexicons(real_data):
    lexicon = read_lexicon(real_data / "speechocean762/resource/lexicon.txt", strip_stress=True)
    assert (len(lexicon), len(phones_of(lexicon))) == (2604, 39)
    assert read_lexicon(real_data / "an4/etc/an4.dic")["A"] == plain("AH", "EY")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\tx\nnew york\tn y\n", ":2: the word `new york`"),
        ("new york\tn y\n", ":1: the word `new york`"),
        ("a x\nnew\u00a0york\tn y\n", ":2: the word `new york`"),
        ("a\td\nvitamin d\tv d\n", ":2: the word `vitamin d`"),
        ("a\t0.5\tx\nnew york\t0.5\tn y\n", ":2: the word `new york`"),
        ("a\tx\n" * 9 + "route 1\tr w\n", ":10: the word `route 1`"),
    ],
)
def test_a_phrase_before_a_tab_never_lends_its_words_as_phones(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_tab_elsewhere_makes_no_phrase(read):
    expected = {"a": plain("x y"), "b": plain("y x")}
    for text in (
        "a x\ty\nb y x\n",
        "a 1.0\tx y\nb 1.0\ty x\n",
        "a x y\t# one\nb\ty x\n",
        "a \tx y\nb\ty x\n",
    ):
        assert read(text) == expected


def test_entries_with_phones_that_a_model_lacks_are_left_out(tmp_path, caplog):
    (path := tmp_path / "lex").write_text("A AH0\nA(2) EY1\n;;; note\nBE B IY1\n<unk> SPN\n")
    assert read_lexicon_in(path, ["AH", "B", "IY"]) == {"A": plain("AH"), "BE": plain("B IY")}
    assert "lacks: EY, SPN. 2 of its 4 entries are left out: lex:2 (A), lex:5 (<unk>)." in caplog.text
    stressed = {"A": plain("AH0", "EY1"), "BE": plain("B IY1")}
    assert read_lexicon_in(path, ["AH0", "EY1", "B", "IY1"]) == stressed
    with pytest.raises(InputError, match="lex has phones that the model lacks: AH0, .* Use x, y"):
        read_lexicon_in(path, ["<sil>", "x", "y"])


def test_a_tables_header_and_remarks_are_no_phones(tmp_path):
    (path := tmp_path / "lexicon.tsv").write_text("Word\tPronunciation\ngo\tG OW\n")
    assert read_lexicon(path) == {"go": (Pronunciation(("G", "OW")),)}
    path.write_text("go\tG OW\tverb\nno\tN OW\tchecked\n")
    with pytest.raises(InputError, match="lexicon.tsv:1: there is a column besides"):
        read_lexicon(path)
