"""Files mean what the tools that wrote them mean, or are refused by name."""

import json
import logging
import re

import numpy as np
import pysubs2
import pytest
import soundfile
from praatio.utilities.textgrid_io import parseTextgridStr

import jasr
from jasr.files.timed.spans import Span, format_tiers
from jasr.files.timed.subtitles import read_subtitles
from jasr.files.timed.textgrid import read_textgrid
from jasr.language.numerals import NumberReader
from jasr.language.written import TranscriptReader
from jasr.runtime import console


@pytest.fixture
def saved(tmp_path):
    def save(name, content):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "table, message",
    [
        ('path|text\na.flac|"I came\nb.flac|I saw\nc.flac|I left."\n', "m.csv:2: a quotation mark opens"),
        ("path,text,onset,offset\na.flac,x,0.3,0.9\n", "m.csv:2: the column onset looks like a time"),
        ("path,text,Begin Time,end_time\na.flac,x,1.9,2.8\n", "the column begin_time"),
        ("path,text,start_ms\na.flac,x,1900\n", "the column start_ms"),
        ("path,text,segStart,segEnd\na.flac,x,1,2\n", "the column segstart"),
        ("path,text,start,offset\na.flac,x,1,2\n", "the column start "),
        ("path,text,from,to\na.flac,x,00:01:02.5,00:01:04\n", "the column from"),
    ],
)
def test_a_table_is_never_half_understood(saved, table, message):
    with pytest.raises(jasr.InputError, match=message):
        jasr.read_corpus(saved("m.csv", table))


def test_columns_and_quotes_that_are_harmless_stay_so(saved):
    table = 'path,text,start_date,from,signal_to_noise,duration\na.flac,"one,\ntwo",2020-01-02,Leeds,1,3.5\n'
    assert [said.words for said in jasr.read_corpus(saved("m.csv", table))] == [("one,", "two")]


def test_all_paths_start_from_one_folder(saved, tmp_path):
    saved("test/wavs/1.flac", "x"), saved("wavs/2.flac", "x")
    corpus = jasr.read_corpus(saved("test/m.csv", "path,text\nwavs/1.flac,one\nwavs/2.flac,two\n"))
    assert {said.audio.parent for said in corpus} == {tmp_path / "test/wavs"}


def test_an_arrays_channels_in_separate_files(saved):
    sources = [dict(type="file", channels=[number], source=f"mic{number}.wav") for number in (0, 1)]
    saved("recordings.jsonl", json.dumps(dict(id="r", sources=sources)))
    path = saved(
        "supervisions.jsonl", json.dumps(dict(id="s", recording_id="r", start=0, duration=1, channel=[0, 1]))
    )
    for channel, expected in (1, [("s", "mic1")]), ("each", [("s-ch0", "mic0"), ("s-ch1", "mic1")]):
        assert [(said.id, said.audio.stem) for said in jasr.read_corpus(path, channel=channel)] == expected


def test_nemos_other_name_for_the_audio(saved, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.ones(24000), 8000)
    (said,) = jasr.read_corpus(
        saved("m.json", json.dumps(dict(audio_filename="a.wav", duration=1, text="x")))
    )
    assert said.end == 1


@pytest.mark.parametrize("first", ["on\t0.5\tAA\tN", "on 0.5\tAA N"])
def test_the_montreal_forced_aligners_dictionaries(saved, first):
    others = "".join(f"x{number}\tEH\tK\tS\n" for number in range(12))
    lexicon = jasr.language.read_lexicon(saved("a.dict", f"{first}\n{others}"))
    assert lexicon["on"] == ((("AA", "N"), 0.5),) and lexicon["x0"] == ((("EH", "K", "S"), 1),)


@pytest.mark.parametrize(
    "content, name",
    [
        (b"ooBinaryFile\x08TextGrid\0\0", "Praat's binary form"),
        (b'#!MLF!#\n"*/a.lab"\nONE\n.\n', "HTK master label file"),
        (b"\0B<TransitionModel> <Topology> ", "Kaldi model"),
        (b"~o\n<STREAMINFO> 1 39", "HTK models"),
        (b"PK\3\4\x14\0", "zip archive"),
        (b"{\\rtf1\\ansi one}", "RTF"),
    ],
)
def test_a_foreign_format_is_refused_by_its_name(saved, content, name):
    for read in jasr.read_corpus, jasr.read_transcripts, jasr.language.read_lexicon, jasr.load:
        with pytest.raises(jasr.InputError, match=name):
            read(saved("foreign", content))


def test_a_folder_with_another_toolkits_model(saved):
    with pytest.raises(jasr.InputError, match="tri3 holds a Kaldi model"):
        jasr.load(saved("tri3/final.mdl", "x").parent)


def spoken(tokens, columns, width=None, **options):
    return jasr.CtcRecognizer(tokens, **options).transcribe(9 * np.eye(width or len(tokens))[columns])


@pytest.mark.parametrize(
    "pieces",
    [
        ["▁the", "▁caf", "<0xC3>", "<0xA9>", "▁is"],
        ["the▁", "caf", "é", "▁", "is▁"],
        ["the</w>", "c", "af", "é</w>", "is</w>"],
        ["the", "c", "##af", "##é", "is"],
        ["the", "c@@", "af@@", "é", "is"],
    ],
)
def test_word_pieces_are_joined_however_they_are_marked(pieces):
    assert spoken(["<blk>", *pieces], [1, 2, 3, 4, 5]) == "the café is"


def test_token_files(saved):
    vocabulary = saved("tuned/vocab.json", json.dumps({"|": 0, "a": 1, "\u03ac": 2, "\u1f71": 3, "[PAD]": 4}))
    saved("tuned/added_tokens.json", json.dumps({"<s>": 5, "</s>": 6}))
    assert spoken(vocabulary, [1, 0, 3], 7) == spoken(vocabulary, [1, 0, 2], 5) == "a \u03ac"
    assert spoken(saved("a.vocab", "<unk>\t0\n▁cat\t-0\ns\t-1.5\n"), [1, 3, 2], 4, blank=3) == "cats"
    bengali = jasr.CtcRecognizer(["<pad>", "|", "\u09b9", "\u09df"], frame_seconds=0.02)
    assert [token.label for token in bengali.align(9 * np.eye(4)[[2, 3]], "\u09b9\u09df").phones] == [
        "\u09b9",
        "\u09df",
    ]


@pytest.mark.parametrize(
    "language, token, reading",
    [
        ("en", "412-268-4142", "four one two two six eight four one four two"),
        ("en", "1984-1985", "nineteen eighty-four to nineteen eighty-five"),
        ("en", "655-8740.", "six five five eight seven four zero"),
        ("en", "900-1000", "nine hundred to one thousand"),
        ("pt", "1000000€", "um milhão de euros"),
        ("en", "€2", "two euros"),
        ("de", "1€", "ein Euro"),
        ("es", "1€", "un euro"),
        ("pt_BR", "€2", "dois euros"),
        ("ja", "¥300", "三百 円"),
        ("ko", "$3", "삼 달러"),
    ],
)
def test_the_likeliest_reading(language, token, reading):
    assert NumberReader(language).readings(token)[0] == reading


def test_no_reading_in_any_language_holds_a_sign():
    from num2words import CONVERTER_CLASSES

    for reader in map(NumberReader, CONVERTER_CLASSES):
        readings = [
            reading
            for token in ("$5", "1€", "£2.50", "¥3", "₩9", "3.5")
            for reading in reader.readings(token)
        ]
        assert not re.search(r"[$€£¥₩(]", " ".join(readings))


@pytest.mark.parametrize(
    "text, readings",
    [
        ("chapter III.", [["chapter"], ["three", "the third", "third", "iii"]]),
        ("Chapter I", [["chapter"], ["i", "one", "the first", "first"]]),
        (
            "I CL",
            [
                ["i"],
                [
                    "cl",
                    "one hundred fifty",
                    "one hundred and fifty",
                    "the one hundred and fiftieth",
                    "one hundred and fiftieth",
                ],
            ],
        ),
        ("I MIX", [["i"], ["mix"]]),
    ],
)
def test_roman_numerals(text, readings):
    read = TranscriptReader(["chapter", "one", "three", "the", "first", "third", "i", "mix"], "en")
    assert [[" ".join(reading) for reading in word.readings] for word in read(text.split())] == readings


def test_numbers_with_spaces():
    read = TranscriptReader(["five", "twelve", "hundred", "thousand", "million"], "en")
    (word,) = read(["500", "000"])
    assert (word.text, word.readings[0]) == ("500 000", ("five", "hundred", "thousand"))
    assert read(["5", "000", "000.", "200"])[0].readings[0] == ("five", "million")
    first, second = read(["12", "500"])
    assert {("twelve",), ("twelve", "thousand")} <= set(first.readings) and second.text == "500"


def test_one_utterance_gets_no_interval():
    results = jasr.runs.Results()
    for system in "ab":
        results.add(system, "", "word", jasr.error_rate({"u": "a b"}, {"u": system}), "a")
    assert results.rows[1]["interval"] is results.rows[1]["versus"]["interval"] is None
    assert "[" not in str(results.table("").rows[1][-1]) and "95% interval" not in results.table("").header


def test_progress_is_logged_when_there_is_no_terminal(monkeypatch, caplog):
    monkeypatch.setattr(console, "_REPORT_SECONDS", 0)
    with console.showing_progress(), caplog.at_level(logging.INFO, "jasr"):
        assert list(console.progress(range(4), "aligning", 4)) == [0, 1, 2, 3]
    assert caplog.messages == ["aligning: 25%", "aligning: 50%", "aligning: 75%"]


@pytest.mark.parametrize(
    "name, content, text",
    [
        ("a.vtt", "WEBVTT\n\n00:01.000 --> 00:02.000\nso\n\nNOTE a remark\n", "so"),
        ("a.srt", "1\n00:00:01,000 --> 00:00:02,000\nit was\n1984\n", "it was\n1984"),
        ("a.srt", "1\n00:00:01,000 --> 00:00:02,000\n1:02:03.4 or 1:02:05.6\n", "1:02:03.4 or 1:02:05.6"),
    ],
)
def test_what_pysubs2_alone_misreads(saved, name, content, text):
    path = saved(name, content)
    assert [span.label for span in read_subtitles(path)[0].spans] == [text]
    assert [cue.plaintext for cue in pysubs2.load(path)] != [text]


def test_subtitles_that_stop_within_a_time_are_refused(saved):
    with pytest.raises(jasr.InputError, match="a.srt:6: cannot read the times"):
        read_subtitles(saved("a.srt", "1\n00:00:01,000 --> 00:00:02,000\none\n\n2\n00:00:03,000 --"))


def test_what_praatio_alone_misreads(saved):
    content = format_tiers({"ann": [Span("a", 0, 1), Span("b", 1, 2)]}, 2).replace("xmin = 0", "xmin = -1")
    assert read_textgrid(saved("a.TextGrid", content)).tiers[0].spans[0].start == -1
    assert float(parseTextgridStr(content, True)["tiers"][0]["entries"][0].start) == 1
    assert read_textgrid(saved("a.TextGrid", content.replace("xmin = -1", "xmin = 1e-05"))).start == 1e-5
    cut = content[: content.rindex("intervals [")]
    assert parseTextgridStr(cut)["tiers"]
    with pytest.raises(jasr.InputError, match="promises 2 items here, and holds 1"):
        read_textgrid(saved("a.TextGrid", cut))
