"""One recording and its transcript, in and out of every format."""

import json
import re
import xml.etree.ElementTree as xml

import numpy as np
import pympi
import pysubs2
import pytest
import soundfile
from praatio import textgrid

import jasr
from jasr import Alignment, Span, Utterance
from tests.tones import RATE, say

WORDS = ["AB", "DB", "CAD"]


def words_in(path):
    """Each format by a reader that is not jasr's."""
    match path.suffix:
        case ".TextGrid":
            return [entry.label for entry in textgrid.openTextgrid(str(path), False).getTier("words").entries]
        case ".eaf":
            tier = xml.parse(path).find("TIER[@TIER_ID='words']")
            return [value.text for value in tier.iter("ANNOTATION_VALUE")]
        case ".ctm":
            return [line.split()[4] for line in path.read_text().splitlines()]
        case ".json":
            return [word["label"] for word in json.loads(path.read_text())["utterances"][0]["words"]]
    return " ".join(cue.plaintext for cue in pysubs2.load(path)).split()


@pytest.fixture
def talk(tmp_path):
    soundfile.write(tmp_path / "talk.flac", say(WORDS, np.random.default_rng(0)), RATE)
    (tmp_path / "script.txt").write_text("Ab, db cad.\n")
    return tmp_path / "talk.flac"


@pytest.mark.parametrize("suffix", ["TextGrid", "eaf", "srt", "vtt", "ctm", "json"])
def test_the_suffix_chooses_the_format(tones_workdir, talk, tmp_path, suffix):
    model, corpus = jasr.load(tones_workdir), jasr.read_corpus(talk, transcript=tmp_path / "script.txt")
    jasr.write_alignments(model.align_corpus(corpus), path := tmp_path / f"aligned.{suffix}", corpus)
    assert words_in(path) == ["Ab,", "db", "cad."]
    heard = {key: ranked[0].words for key, ranked in model.decode_corpus([talk]).items()}
    jasr.write_words(heard, path := tmp_path / f"heard.{suffix}", [talk])
    assert words_in(path) == WORDS


def test_the_commands_take_one_recording(run_jasr, tones_workdir, talk, tmp_path):
    model, script = f"--model={tones_workdir}", tmp_path / "script.txt"
    run_jasr("align", model, talk, script, f"--output={tmp_path / 'talk.TextGrid'}")
    run_jasr("decode", model, talk, f"--output={tmp_path / 'talk.srt'}")
    assert (
        words_in(tmp_path / "talk.TextGrid") == ["Ab,", "db", "cad."]
        and words_in(tmp_path / "talk.srt") == WORDS
    )
    subtitles = tmp_path / "talk.srt"
    assert "inputs" in run_jasr("align", model, talk, subtitles, f"--output={subtitles}", status=1).stderr


def test_what_cannot_be_one_file_is_refused(talk, tmp_path):
    with pytest.raises(jasr.InputError, match="script.txt is not a recording"):
        jasr.read_corpus(tmp_path / "script.txt", transcript=talk)
    soundfile.write(other := tmp_path / "other.wav", np.ones(RATE), RATE)
    with pytest.raises(jasr.InputError, match="can hold one recording, and there are 2"):
        jasr.write_words({"talk": [], "other": []}, tmp_path / "both.srt", [talk, other])
    with pytest.raises(jasr.InputError, match="is not written. Mend these:\n  talk: why"):
        jasr.write_alignments({"talk": Alignment([], [], 0, "failed", None, "why")}, tmp_path / "talk.srt")
    assert not list(tmp_path.glob("*.srt"))


def test_every_hypothesis_has_confidences(tones_workdir, talk):
    best, *others = jasr.load(tones_workdir).decode_corpus([talk], 4)["talk"]
    known = {word[:3]: word.confidence for word in best.words}
    assert len(others) == 3 and min(known.values()) > 0.5
    for other in others:
        assert all(word.confidence == known.get(word[:3], word.confidence) for word in other.words)
        assert all(word.confidence < 0.5 for word in other.words if word.label not in WORDS)


def cues_of(tmp_path, text, suffix="srt", speaker=""):
    """The cues of a transcript whose words follow one another at a steady pace."""
    (tmp_path / "u.txt").write_text(text, encoding="utf-8")
    soundfile.write(tmp_path / "u.wav", np.ones(RATE), RATE)
    (said,) = jasr.read_corpus(tmp_path / "u.wav")
    said = Utterance("u", said.audio, said.words, speaker, lines=said.lines)
    labels = [word for word in said.words if re.search(r"\w", word)]
    words = [Span(label, 0.2 * at, 0.2 * at + 0.2) for at, label in enumerate(labels)]
    jasr.write_alignments(
        {"u": Alignment(words, [], 99, "ok", 1, "")}, path := tmp_path / f"out.{suffix}", [said]
    )
    return re.findall(r"-->.*\n((?s:.*?))\n\n", path.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "cues",
    [
        ["Eleven ?", "« Twenty seven ! »", "Fifty — or so."],
        ["Ask Prof. Li, J. R. Ward or the U.S. Navy.", "So do I.", "It is two.", "Go."],
        ["Am 3. Mai, etc. und so.", "¿ Qué ?"],
        ["one is.", "two is."],
        ["Shall I compare thee\nto a summer's day?", "- Yes,\n- no", "and more"],
        ["This sentence is rather too\nlong for one line of a screen."],
        ["a \\\u2060N b"],
    ],
)
def test_cues_keep_punctuation_and_lines_and_end_at_sentences(tmp_path, cues):
    text = " ".join(cues).replace("too\n", "too ").replace("no and", "no\nand").replace("? -", "?\n-")
    assert cues_of(tmp_path, text.replace("\u2060", "")) == cues


@pytest.mark.parametrize("seed", range(5))
def test_cues_lose_nothing_and_fit_two_lines(tmp_path, seed):
    tokens = ["a", "longish", "extraordinarily", "end.", "Mr.", "«", "»", "?", "-", "\n", "(", ")", "7"]
    text = " ".join(["first", *np.random.default_rng(seed).choice(tokens, 200)])
    cues = cues_of(tmp_path, text)
    assert " ".join(cues).split() == text.split()
    assert all(cue.count("\n") <= 1 for cue in cues)
    # One word with all its punctuation cannot be broken.
    assert all(len(line) <= 42 or len(re.findall(r"\w+", line)) == 1 for line in "\n".join(cues).split("\n"))


def test_webvtt_names_the_speaker_and_keeps_text_as_text(tmp_path):
    assert cues_of(tmp_path, "x<y R&D", "vtt", "<Ann>") == ["<v &lt;Ann&gt;>x&lt;y R&amp;D"]
    assert cues_of(tmp_path, "x", "vtt") == ["x"]


def test_eaf_is_a_corpus(talk, tmp_path):
    eaf = pympi.Eaf()
    eaf.add_linked_file("talk.flac", mimetype="audio/*", time_origin="100")
    eaf.add_linguistic_type("gloss", "Symbolic_Association", False)
    eaf.add_tier("tx", part="Zoë Lee")
    eaf.add_annotation("tx", 100, 500, "a < b")
    eaf.add_annotation("default", 0, 200, "c")
    eaf.add_tier("translation", "gloss", "tx")
    eaf.add_ref_annotation("translation", "tx", 300, "not said")
    eaf.to_file(path := tmp_path / "talk.eaf")
    corpus = [(said.speaker, said.start, said.end, said.words) for said in jasr.read_corpus(tmp_path)]
    assert corpus == [("talk", 0.1, 0.3, ("c",)), ("Zoë_Lee", 0.2, 0.6, ("a", "<", "b"))]
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(jasr.InputError, match="talk.eaf is damaged"):
        jasr.read_corpus(tmp_path)


def test_stm_is_a_corpus_and_names_the_channels_of_the_ctm(tmp_path):
    for folder in "stm", "sph":
        (tmp_path / folder).mkdir()
    soundfile.write(tmp_path / "sph/call.wav", np.ones((3 * RATE, 2)), RATE)
    lines = [";; a call", "call A ann 0 1 <o,f0> so { um / uh / @ } { @ / a } yes", "call B bob 0.5 2 no"]
    lines += ["call B bob 2 3 IGNORE_TIME_SEGMENT_IN_SCORING", "call A gap 1 2 <o,,unknown>"]
    (path := tmp_path / "stm/all.stm").write_text("\n".join(lines))
    expected = [("call-A-0-1", "ann", 0, ("so", "um", "yes")), ("call-B-0.5-2", "bob", 1, ("no",))]
    for corpus in map(jasr.read_corpus, (path, tmp_path)):
        assert [(said.id, said.speaker, said.channel, said.words) for said in corpus] == expected
    jasr.write_words({"call-B-0.5-2": [Span("no", 0.25, 1)]}, tmp_path / "a.ctm", corpus)
    assert (tmp_path / "a.ctm").read_text() == "call B 0.750 0.750 no\n"
    path.write_text("other A ann 0 1 so")
    with pytest.raises(jasr.InputError, match="all.stm:1: there is no recording other"):
        jasr.read_corpus(path)


@pytest.mark.parametrize(
    "sides, times, channels",
    [
        ("ab", [(0, 2), (2, 4)], [0, 1]),
        ("ba", [(0, 2), (2, 4)], [1, 0]),
        ("ab", [(0, 4), (0, 4)], [0, 1]),
        ("mm", [(0, 2), (2, 4)], [-1, -1]),
    ],
)
def test_each_tier_gets_its_speakers_channel(tmp_path, sides, times, channels):
    noise = np.random.default_rng(0).normal(size=4 * RATE)
    a, b = (noise * np.repeat(levels, RATE) for levels in ([0.2, 0, 0, 0], [0, 0, 0.02, 0]))
    sounds = {"a": a + 0.01 * b, "b": b + 0.01 * a, "m": a + b}
    soundfile.write(tmp_path / "call.wav", np.stack([sounds[side] + 1e-4 * noise for side in sides], 1), RATE)
    grid = textgrid.Textgrid()
    for name, span in zip(("ann", "bob"), times):
        grid.addTier(textgrid.IntervalTier(name, [(*span, "some words")], 0, 4))
    grid.save(str(tmp_path / "call.TextGrid"), "long_textgrid", True)
    assert [said.channel for said in jasr.read_corpus(tmp_path)] == channels
    assert [said.channel for said in jasr.read_corpus(tmp_path, channel=1)] == [1, 1]


def test_reasons_give_times_in_the_recording(tones_workdir):
    rng = np.random.default_rng(0)
    speech = np.pad(say([*WORDS, *WORDS, *WORDS], rng), (100 * RATE, 0))
    said = Utterance("u", speech, "AB", sample_rate=RATE, start=100)
    reason = jasr.load(tones_workdir).align_corpus([said])["u"].reason
    assert (times := re.findall(r"\d+\.\d\b", reason)) and min(map(float, times)) >= 100
