"""One odd file in a corpus never spoils a run."""

import json
import shutil

import numpy as np
import pytest
import soundfile

import jasr
from jasr.frontend.cepstra import analysis_for
from jasr.runs import pipeline
from jasr.runs.reading import read_test_set, read_training_data
from jasr.runs.workdir import INHERITED, MANIFEST, Workdir
from tests.tones import tones_config


@pytest.fixture
def corpus(tones, tmp_path):
    return shutil.copytree(tones, tmp_path / "corpus")


@pytest.mark.parametrize(
    ("narrow", "wide", "rate"),
    [(1, 2, 16_000), (1, 30, 16_000), (2, 28, 16_000), (5, 25, 8000), (1, 0, 8000)],
)
def test_a_few_narrow_files_do_not_set_the_sample_rate(narrow, wide, rate):
    rates = [8000] * narrow + [44_100] * wide
    utterances = [jasr.Utterance(str(at), np.ones(999), sample_rate=each) for at, each in enumerate(rates)]
    assert analysis_for(jasr.get_config("custom").features, utterances).options.sample_rate == rate


def test_speech_with_an_empty_transcript_does_not_train_silence(corpus, tones_workdir, tmp_path):
    for path in sorted(corpus.glob("train/s00/*.flac")):
        shutil.copy(path, path.with_stem(f"empty{path.stem}")).with_suffix(".lab").touch()
    model = jasr.train(tones_config(corpus), workdir=tmp_path / "run").model
    assert len((tmp_path / "run/skipped.txt").read_text().splitlines()) == 4
    np.testing.assert_array_equal(model.gmm.means, jasr.load(tones_workdir).model.gmm.means)


def test_a_workdir_that_trained_on_empty_transcripts_is_not_trained_again(corpus, tmp_path, monkeypatch):
    (corpus / "train/s00/u000.lab").write_text("")
    config, workdir = tones_config(corpus, stages=("mono",)), tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr(Workdir, "inherited", {})
        jasr.train(config, workdir=workdir)
    manifest = json.loads((workdir / MANIFEST).read_text())
    del manifest[INHERITED]
    (workdir / MANIFEST).write_text(json.dumps(manifest))
    monkeypatch.setattr(pipeline, "_run", None)
    for _ in range(2):
        jasr.train(config, workdir=workdir)
    assert not (workdir / "superseded").exists()


def test_copies_of_training_files_in_the_test_set_are_named(corpus, caplog):
    config = tones_config(corpus)
    read_test_set(config, data := read_training_data(config))
    assert "trained on too" not in caplog.text
    for suffix in (".flac", ".lab"):
        shutil.copy(corpus / f"train/s00/u000{suffix}", corpus / f"test/s10/copied{suffix}")
    read_test_set(config, data)
    assert "copied are trained on too" in caplog.text


def test_training_keeps_speech_that_is_far_softer_than_a_knock(corpus):
    before = read_training_data(tones_config(corpus)).train.lengths
    for path in corpus.glob("train/*/*.flac"):
        samples, rate = soundfile.read(path)
        knock = np.random.default_rng(0).uniform(-1, 1, rate // 5)
        soundfile.write(path, np.r_[knock, samples / 10], rate)
    np.testing.assert_array_equal(read_training_data(tones_config(corpus)).train.lengths, before + 20)
