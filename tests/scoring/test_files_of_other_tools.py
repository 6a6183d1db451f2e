import json

import pytest
from jasr.experiments.support.score import run_scoring

import jasr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STM = """;; LABEL "O" "All" "All"
Call A ann 1.0 2.0 <O,F> good { morning / day }
Call A gap 2.0 3.0 IGNORE_TIME_SEGMENT_IN_SCORING
Call A ann 4.0 5.0 thanks
Call B bob 1.0 2.0 <O,M> hello
"""
CTM = """;; a comment
call b 1.0 0.5 hello 0.9
call a 0.1 0.2 early
call a 1.0 0.4 good
call a 1.6 0.6 day
call a 2.4 0.2 ignored
call a 3.4 0.2 between
call a 4.2 0.4 thanks
call a 9.0 0.2 late
"""


@pytest.fixture
def read(tmp_path):
    def read(name, text):
        (tmp_path / name).write_text(text)
        return jasr.read_transcripts(tmp_path / name)

    return read


@pytest.mark.parametrize(
    ("said", "heard", "options", "counts"),
    [
        ("we { um / er / @ } go", "we go", {}, [0, 0, 0, 2]),
        ("we { um / er / @ } go", "we ER go", {}, [0, 0, 0, 3]),
        ("we { um / er / @ } go", "we ah go", {}, [0, 0, 1, 2]),
        ("{ ok / all { right / good } }", "all good", {}, [0, 0, 0, 2]),
        ("{ok/all right} and/or", "all right and/or", {}, [0, 0, 0, 3]),
        ("{ a / } b", "b", {}, [0, 1, 0, 2]),
        ("a @ / b", "a b @", {}, [0, 1, 0, 3]),
        ("{ a / b }", "", {}, [0, 1, 0, 1]),
        ("", "{ a / @ }", {}, [0, 0, 0, 0]),
        ("{ OK / no }", "ok", {"match_case": True}, [1, 0, 0, 1]),
        ("{ all-right, / ok } !", "all right", {"strip_punctuation": True}, [0, 0, 0, 2]),
        ("{ 你好 / 喂 } 吗", "你 好吧", {"unit": "char"}, [1, 0, 0, 3]),
        ("b { t @ }", "b { t }", {"unit": "phone"}, [0, 1, 0, 5]),
    ],
)
def test_alternations(read, said, heard, options, counts):
    errors = jasr.error_rate(read("ref.trn", f"{said} (u)"), read("hyp.trn", f"{heard} (u)"), **options)
    assert errors.counts.tolist() == [counts]


def test_marks_in_plain_text_are_words():
    assert jasr.error_rate(["{ a } @ {b/c} /"], ["a"]).counts.tolist() == [[0, 5, 0, 6]]


def test_comments_and_the_case_of_ids(read):
    said = read("ref", ";; a comment\nyes (A_1)\n** another (A_2)\n")
    assert said == {"A_1": ("yes",)} and jasr.error_rate(said, {"a_1": "yes"}).errors == 0
    assert jasr.error_rate({"a": "x", "A": "y"}, {"A": "y"}).utterance_errors.tolist() == [1, 0]


def test_a_baseline_may_take_other_alternatives(read, tmp_path, capsys):
    read("ref.trn", "{ ok / all right then } go (u1)")
    read("old.trn", "ok no (u1)")
    read("new.trn", "all right then no (u1)")
    run_scoring(tmp_path / "ref.trn", tmp_path / "new.trn", tmp_path / "old.trn")
    assert "-25.00 on " in capsys.readouterr().out
    with pytest.raises(jasr.InputError, match="different references"):
        jasr.error_rate(["a"], ["a"]).paired_interval(jasr.error_rate(["a b"], ["a"]))


@pytest.mark.parametrize("names", [("ref.stm", "hyp.ctm"), ("stm", "ctm"), ("ref.txt", "hyp.ctm.filt")])
def test_a_ctm_against_an_stm(read, names):
    errors = jasr.error_rate(read(names[0], STM), read(names[1], CTM))
    assert errors.ids == ("Call-A-1.0-2.0", "Call-A-4.0-5.0", "Call-B-1.0-2.0")
    assert errors.counts.tolist() == [[0, 0, 1, 2], [0, 0, 2, 1], [0, 0, 0, 1]]
    assert errors.confusions == {(None, word): 1 for word in ("early", "between", "late")}


def test_channels_that_one_file_lacks(read, caplog):
    said = read("ref.stm", STM)
    errors = jasr.error_rate(said, read("hyp.ctm", "call B 1 1 hello\nother A 1 1 x"))
    assert (errors.errors, errors.deletions) == (
        3,
        3,
    ) and "leaves out 1 channel with no segment to score: other a" in caplog.text
    with pytest.raises(jasr.InputError, match=r"hyp.ctm:1 .*`call 3`.*ref.stm:2 has `call a`"):
        jasr.error_rate(said, read("hyp.ctm", "call 3 1 1 hello"))


def test_braces_are_markup_in_an_stm_but_not_in_a_ctm(read):
    errors = jasr.error_rate(read("ref.stm", "f A s 0 1 {breath}"), read("hyp.ctm", "f A 0 1 {breath}"))
    assert errors.confusions == {("breath", "{breath}"): 1}


def test_a_ctm_of_utterances_is_their_words(read):
    assert read("hyp.ctm", "u1 1 0.5 0.2 b\nu1 1 0.1 0.2 a") == {"u1": ("a", "b")}
    assert read("text", "u1 a 1 2 3") == {"u1": ("a", "1", "2", "3")}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("r.trn", "a (u1)\n{ a / b (u2)", "r.trn:2: a brace is never closed"),
        ("r.trn", "a (u1)\nb", "r.trn:2: the line does not end with its id"),
        ("r.stm", "f A 1.0 2.0 a", "r.stm:1: the line lacks its times"),
        ("r.stm", "f A s 2.0 1.0 a", "r.stm:1: the segment ends before"),
        ("r.ctm", "f A 1.0 2.0", "r.ctm:1: the line has too few fields"),
        ("r.ctm", "f A nan 2.0 a", "r.ctm:1: the line lacks its times"),
        ("r.ctm", "f A * * <ALT_BEGIN>\nf A 1 1 a", "r.ctm:1: the alternation is never closed"),
        ("r.ctm", "f A * * <ALT>", "r.ctm:1: <ALT> is in no alternation"),
        (
            "r.json",
            '{"id":"a","text":"x","pred_text":""}\n{"id":"b","text":"x"}',
            "r.json:2: there is no pred",
        ),
        ("r.json", '{"id":"a","pred_text":["x"]}', "r.json:1: the pred_text is not text"),
        ("r", "the cat\nthe dog", "r:2: the id the .* If the lines have no ids"),
    ],
)
def test_faults_are_named(read, name, text, message):
    with pytest.raises(jasr.InputError, match=message):
        jasr.error_rate(texts := read(name, text), texts)


@pytest.mark.parametrize("name", [{"audio_filepath": "a.flac", "duration": 2.9}, {"id": "a"}])
def test_nemos_hypotheses_are_in_pred_text(read, name):
    both = read("both.json", json.dumps(name | {"text": "go to the shop", "pred_text": "go to a"}))
    alone = read("alone.json", json.dumps(name | {"pred_text": "go to a"}))
    assert both == {"a": ("go", "to", "the", "shop")}
    assert jasr.error_rate(both, both).counts.tolist() == [[1, 1, 0, 4]]
    assert jasr.error_rate(both, alone).counts.tolist() == [[1, 1, 0, 4]]


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("yes we can go\nno we can not", True),
        ("Well, yes\nI can\nDon't go\n2 more", True),
        ("你好世界\n再见", True),
        ("u1 yes\nu2 no", False),
        ("ann-a yes\nann_b no", False),
        ("a yes\nb no", False),
    ],
)
def test_ids_that_look_like_words_warn(read, caplog, text, warns):
    read("ref", text)
    assert ("look like words" in caplog.text) == warns


@pytest.mark.parametrize("text", ['"u1"\t"a b"', 'u1\t"a\nb"', "u1\ta\tb", "u1 a b"])
def test_a_tsv_without_a_header(read, text):
    assert read("ref.tsv", text) == {"u1": ("a", "b")}


@pytest.mark.parametrize("text", ["u1\tann\ta b", "u1,a b", "u1;a b"])
def test_other_columns_need_a_header(read, text):
    with pytest.raises(jasr.InputError, match="ref.tsv:1: .* header"):
        read("ref.tsv", text)


def test_sphinxs_score_is_no_part_of_the_id(read):
    assert read("hyp.trn", "a b (u1 -4821)") == {"u1": ("a", "b")}


def test_numbered_channels_are_lettered_ones(read):
    numbered = CTM.replace("call a", "call 1").replace("call b", "call 2")
    errors = jasr.error_rate(read("ref.stm", STM), read("hyp.ctm", numbered))
    assert errors.counts.tolist() == [[0, 0, 1, 2], [0, 0, 2, 1], [0, 0, 0, 1]]
    assert jasr.error_rate(read("ref.stm", "f 2 s 0 1 x"), read("hyp.ctm", "f B 0 1 x")).errors == 0


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("ref.csv", "id,text\na,words.txt"),
        ("ref.jsonl", '{"id": "a", "text": "words.txt"}'),
        ("ref.jsonl", '{"audio_filepath": "a.wav", "text_filepath": "words.txt", "pred_text": "go"}'),
    ],
)
def test_transcripts_paths_are_followed(read, tmp_path, name, text):
    (tmp_path / "words.txt").write_text("go\nhome\n")
    texts = read(name, text)
    assert texts == {"a": ("go", "home")} and jasr.error_rate(texts, texts).errors == ("pred_text" in text)


def test_a_prediction_without_its_reference_warns(read, caplog):
    read("r.json", '{"id":"a","text":"x","pred_text":"x"}\n{"id":"b","pred_text":"x"}')
    assert "reference is empty" in caplog.text and "r.json:2" in caplog.text


def test_a_sphinx_corpus_needs_no_suffix(tmp_path):
    (tmp_path / "test.fileids").write_text("ann/u1")
    (tmp_path / "test.transcription").write_text("<s> GO </s> (u1)")
    assert jasr.read_transcripts(tmp_path / "test") == {"u1": ("GO",)}
