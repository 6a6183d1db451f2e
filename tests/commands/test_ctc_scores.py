import json

import numpy as np
import pytest
from praatio import textgrid

from jasr.files.matrices import write_archive
from jasr.language import estimate_ngram, format_arpa

TOKENS = "_|ACEHT"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tokens.txt").write_text("\n".join(["<blk>", *TOKENS[1:]]))
    scores = 8 * np.eye(7, dtype=np.float32)[[*map(TOKENS.index, "_THHE|_CAA_T__")]]
    (tmp_path / "data").mkdir()
    write_archive(
        tmp_path / "scores.ark", tmp_path / "data/feats.scp", [("a", scores), ("b", scores.T.copy())]
    )
    (tmp_path / "data/wav.scp").write_text("a a.wav\nb b.wav\n")
    (tmp_path / "data/text").write_text("a The cat.\nb the\n")
    return tmp_path


def test_decode_writes_words_and_times_and_skips_a_bad_matrix(run_jasr, folder):
    flags = "--tokens=tokens.txt", "--data=data", "--frame_seconds=0.04", "--ctm=ctm", "--output=words"
    assert "Transpose" in run_jasr("decode", *flags).stderr
    assert (folder / "words").read_text() == "a THE CAT\n"
    assert (folder / "ctm").read_text() == "a 1 0.040 0.160 THE 0.998\na 1 0.280 0.200 CAT 0.998\n"


def test_decode_writes_lists_and_lattices_under_a_trigram(run_jasr, folder):
    (folder / "lm.arpa").write_text(format_arpa(estimate_ngram(["the cat", "the hat", "a hat"], 3)))
    flags = "--tokens=tokens.txt", "--data=data", "--frame_seconds=0.04", "--lm=lm.arpa", "--max_active=256"
    lines = run_jasr("decode", *flags, "--nbest=2", "--lattice_beam=12", "--lattices=lattices").stdout
    first, second = map(json.loads, lines.splitlines())
    assert (first["words"], second["words"]) == (["the", "cat"], ["the", "hat"])
    assert first["times"] == [[0.04, 0.2], [0.28, 0.48]] and first["confidences"][1] > 0.99
    assert "W=hat" in (folder / "lattices/a.slf").read_text()


def test_align_writes_the_usual_folder(run_jasr, folder):
    run_jasr("align", "--tokens=tokens.txt", "--data=data", "--frame_seconds=0.04", "--output=out")
    words = textgrid.openTextgrid(folder / "out/a.TextGrid", False).getTier("words").entries
    assert [*map(tuple, words)] == [(0.04, 0.2, "The"), (0.28, 0.48, "cat.")]
    rows = [line.split("\t")[:3] for line in (folder / "out/status.tsv").read_text().splitlines()[1:]]
    assert rows == [["a", "ok", "0.998"], ["b", "failed", ""]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("align --tokens=tokens.txt --model=model", "--model and --tokens"),
        ("decode --tokens=tokens.txt --data=data --mllr", "--mllr needs a --model"),
        ("decode --tokens=tokens.txt --data=data --nbest=2", "greedy decoding has no N-best lists"),
        ("decode --tokens=tokens.txt --data=data --output=tokens.txt", "tokens.txt"),
    ],
)
def test_flags_that_do_not_fit_are_refused(run_jasr, folder, arguments, message):
    assert message in run_jasr(*arguments.split(), status=1).stderr
