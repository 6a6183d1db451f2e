import re

import pytest
from praatio import textgrid

from jasr.data.corpora.layouts import read_corpus
from jasr.models.storage import load_model


def test_decode_then_score_equals_the_training_run(run_jasr, trained, small_corpus, tmp_path):
    run_jasr(
        "decode", f"--model={trained}", f"--data={small_corpus / 'test'}", f"--output={tmp_path / 'hyp'}"
    )
    assert (tmp_path / "hyp").read_text() == (trained / "hypotheses" / "tri.test.word.txt").read_text()
    (tmp_path / "ref").write_text("a ONE TWO THREE\nb [bold]FOUR\n")
    (tmp_path / "hyp").write_text("a ONE TOO\nb [bold]FOUR FIVE\n")
    table = run_jasr("score", f"--ref={tmp_path / 'ref'}", f"--hyp={tmp_path / 'hyp'}").stdout
    assert re.search(r"75\.00 .* 3 +4 +1 +1 +1", table)


def test_decode_takes_files_and_another_language_model(run_jasr, trained, small_corpus, tmp_path):
    utterance = read_corpus(small_corpus / "train")[0]
    (tmp_path / "lm").write_text(
        "\\data\\\nngram 1=4\n\\1-grams:\n-99 <s>\n-.3 </s>\n-.6 NINE\n-.6 XYZZY\n\\end\\\n"
    )
    done = run_jasr(
        "decode", f"--model={trained}", f"--lm={tmp_path / 'lm'}", utterance.audio, tmp_path / "gone.wav"
    )
    key, *words = done.stdout.split()
    assert key == utterance.audio.stem and set(words) == {"NINE"}
    assert "XYZZY" in done.stderr and "skipped gone" in done.stderr


def test_align_writes_words_and_their_phones(run_jasr, trained, small_corpus, tmp_path):
    run_jasr("align", f"--model={trained}", f"--data={small_corpus / 'test'}", f"--output={tmp_path}")
    lexicon, utterances = load_model(trained / "tri").lexicon, read_corpus(small_corpus / "test")
    ctm = [line.split() for line in (tmp_path / "words.ctm").read_text().splitlines()]
    assert [(row[0], row[4]) for row in ctm] == [
        (said.id, word) for said in utterances for word in said.words
    ]
    assert 0.7 < sum(float(row[5]) for row in ctm) / len(ctm) <= 1
    for utterance in utterances:
        grid = textgrid.openTextgrid(tmp_path / f"{utterance.id}.TextGrid", False)
        words, phones = grid.getTier("words").entries, grid.getTier("phones").entries
        # The synthetic corpus starts each recording with 0.15 to 0.35 s of silence.
        assert 0.05 < words[0].start < 0.5
        for word in words:
            inside = tuple(phone.label for phone in phones if word.start <= phone.start < word.end)
            assert inside in [entry.phones for entry in lexicon[word.label]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --config=an4 --workdir={0}/w", "git clone"),
        ("train --config=custom --workdir={0}/w", "--config.data.train"),
        ("train --config=demo --workdir={0}/w --config.tri.gausians=5", "tri.gaussians"),
        ("decode --model={0} a.wav", "holds no model"),
        ("fly", "usage"),
    ],
)
def test_bad_input_gets_one_message(run_jasr, tmp_path, arguments, message):
    assert message in run_jasr(*arguments.format(tmp_path).split(), status=1, JASR_DATA=str(tmp_path)).stderr
